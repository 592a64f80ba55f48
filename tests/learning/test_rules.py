"""The public update rules by themselves, on paths that are drawn from exact distributions."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfa
from jaxfa import exact, feedback
from jaxfa.learning.rules import Rule
from jaxfa.systems import system_of

MODEL, S, D = jaxfa.FredricksonAndersen(8, 0.3), -1.0, 2
ZERO = jaxfa.WindowPotential.zero(D)
# Each takes one more number, so that this is batched too.
RULES = {
    "fixed_point": lambda control, paths, _: feedback.fixed_point_update(MODEL, control, paths),
    "lineage": lambda control, paths, x: feedback.lineage_update(MODEL, control, paths, x),
    "moment": lambda control, paths, x: feedback.moment_update(MODEL, control, paths, x),
    "variance": lambda control, paths, x: feedback.variance_update(MODEL, control, -x, paths, x / 4, x),
}


def random_case(seed, rows=32, clones=50):
    generator, solution = np.random.default_rng(seed), exact.solve(MODEL, S)
    paths = feedback.Paths(
        jnp.asarray(generator.choice(solution.configs, (rows + 1, clones), p=solution.p_end), jnp.int32),
        jnp.asarray(generator.normal(size=(rows, clones))),
        jnp.asarray(np.sort(generator.integers(clones, size=(rows, clones)))),
    )
    control = jaxfa.WindowPotential(jnp.asarray(generator.normal(0, 0.3, ZERO.phi.shape)))
    return control, paths, jnp.asarray(generator.uniform(0.3, 0.9))


def table(phi):
    """u_d, which unlike φ is free of the directions that leave U as it is."""
    return np.asarray(jaxfa.WindowPotential(jnp.asarray(phi)).change_table(MODEL), float)[:, 0]


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@pytest.mark.long
def test_a_batch_of_updates_equals_the_separate_calls(rule):
    cases = [random_case(seed) for seed in range(3)]
    separate = np.array([table(jax.jit(rule)(*case).phi) for case in cases])
    before = np.array([table(control.phi) for control, _, _ in cases])
    assert np.abs(separate - before).max(axis=1).min() > 0.02
    assert np.abs(separate - np.roll(separate, 1, axis=0)).max(axis=1).min() > 0.02

    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *cases)
    together = jax.jit(jax.vmap(rule))(*batch)
    np.testing.assert_allclose([table(phi) for phi in together.phi], separate, atol=2e-4)


def final_paths(solution, control, rows=100, clones=2000):
    """Clones in the exact proportions of p_end under `control`, with no sampling noise."""
    weights = solution.p_end * np.exp(-np.asarray(jax.vmap(control)(jnp.asarray(solution.configs, jnp.int32))) / 2)
    drawn = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(rows * clones) + 0.5) / (rows * clones))
    configs = solution.configs[drawn].reshape(rows, clones, -1)
    return feedback.Paths(
        jnp.asarray(np.concatenate([configs[:1], configs]), jnp.int32),
        jnp.zeros((rows, clones)),
        jnp.tile(jnp.arange(clones), (rows, 1)),
    )


fixed_point = jax.jit(lambda control, paths: feedback.fixed_point_update(MODEL, control, paths))


def test_the_fixed_point_update_is_the_weighted_projection_of_its_table():
    solution, windows = exact.solve(MODEL, S), np.arange(2 ** (2 * D + 1))
    seen = np.bincount(solution.configs[:, : 2 * D + 1] @ 2 ** np.arange(2 * D + 1), solution.p_end)
    down = windows[(windows >> D & 1 == 0) & (windows & (5 << D - 1) > 0)]  # the centre may flip up
    up = down + 2**D
    raw = -np.log(seen[up] / seen[down] * (1 - MODEL.c) / MODEL.c)
    design = np.transpose([table(phi)[down] for phi in np.eye(len(ZERO.phi))])

    def projection(scale):
        return design @ np.linalg.lstsq(design * scale[:, None], raw * scale)[0]

    expected = projection((1 / seen[up] + 1 / seen[down]) ** -0.5)
    miss = np.abs(table(fixed_point(ZERO, final_paths(solution, ZERO)).phi)[down] - expected).max()
    assert miss < np.abs(raw - expected).max() / 10
    assert miss < np.abs(projection(np.ones(len(raw))) - expected).max() / 10


@pytest.mark.long
def test_the_fixed_point_is_near_the_best_control_of_its_range():
    solution, control = exact.solve(MODEL, S), ZERO
    for _ in range(12):
        control = fixed_point(control, final_paths(solution, control))

    def v(phi):
        return exact.bias_coefficient(solution, jaxfa.WindowPotential(np.asarray(phi, float)))

    best = optimize.minimize(v, np.zeros(len(ZERO.phi))).fun
    assert v(control.phi) < 1.2 * best < v(ZERO.phi) / 100


@pytest.mark.parametrize(
    ("control", "update"),
    [("window", "fixed-point"), ("window", "lineage"), ("domain", "lineage"), ("pair", "lineage")],
)
def test_on_an_accelerator_the_rules_keep_their_precision_and_the_order_of_their_sums(control, update):
    system = system_of(jaxfa.FredricksonAndersen(12))
    zero = system.control(control, None)
    rule = Rule(update, 0.5 if update == "lineage" else None, system.own_rule(zero))
    paths = feedback.Paths(np.ones((33, 8, 12), np.int32), np.zeros((32, 8), np.float32), np.zeros((32, 8), np.int32))
    traced = jax.jit(lambda paths: rule._improve(system, zero, 0.1, paths, 1.0, 0.0)).trace(paths)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    scatters = re.findall(r'"stablehlo.scatter"(.*?)stablehlo.return', text, re.DOTALL)
    assert scatters or control == "pair"
    assert not [s for s in scatters if re.search(r"stablehlo.add .*f32", s) and "unique_indices = true" not in s]
    # A TPU would make any other product in bfloat16.
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
