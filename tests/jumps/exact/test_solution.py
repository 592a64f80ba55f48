"""Against a dense solver, and the invariants of the optimal control."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

from jaxfa import exact
from jaxfa.jumps.controls.table import TabulatedPotential
from jaxfa.jumps.exact import spectrum
from jaxfa.jumps.exact.states import states_of, tilted_generator
from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from jaxfa.jumps.models.fa import FredricksonAndersen
from tests.jumps.exact.oracle import dense_solution, moves
from tests.jumps.models.examples import OpenTASEP, Queue, SquareFA, TableRing

LEFT, CENTRE, RIGHT = (np.arange(8) >> np.arange(3)[:, None]) & 1


def table_ring(start, kinds, rates, increments=None, integrand=0.0):
    rates = np.stack(rates, axis=1).astype(float)
    increments = np.ones_like(rates) if increments is None else increments
    return TableRing(len(start), start, kinds, rates, increments, integrand * np.ones(8))


def random_ring(seed, mirror):
    """Spin flips with no detailed balance, and an observable with both jumps and an integrand."""
    tables = np.random.default_rng(seed).uniform(0.1, 2, (3, 8))
    if mirror:
        tables = tables + tables[:, RIGHT + 2 * CENTRE + 4 * LEFT]
    return table_ring((1, 0, 0, 0, 0, 0), ((0,),), [tables[0]], tables[1, :, None] - 1, tables[2] - 1)


FLIP = 0.4 + CENTRE
# Each model, and the number of symmetry operations that the solver should find.
MODELS = {
    "fa": (FredricksonAndersen(6), 12),
    "east": (East(6, 0.7), 6),
    "ssep-activity": (Exclusion(8, 3), 16),
    "ssep-current": (Exclusion(6, 3, observable="current"), 6),
    "tasep": (Exclusion(8, 4, 1.0, 0.0, "current"), 8),
    "bond-integrand": (table_ring((1, 0, 0, 0, 0, 0), ((0,),), [FLIP], integrand=CENTRE * RIGHT), 12),
    "paired-kinds": (table_ring((1, 0, 0, 0, 0), ((0,), (0,)), [FLIP * LEFT, FLIP * RIGHT]), 10),
    # Hops over one site conserve the number on each sublattice, which an odd rotation would exchange.
    "sublattices": (table_ring((1, 1, 1, 0, 0, 0, 0, 0), ((-1, 1),), [(LEFT != RIGHT) * FLIP]), 8),
    "square": (SquareFA(2), 1),
    "open": (OpenTASEP(4), 1),
    "queue": (Queue(per_time=0.7), 1),
}


def assert_matches_dense(model, s, operations, symmetry=True):
    solution = exact.solve(model, s, symmetry=symmetry)
    group = getattr(states_of(model, symmetry=symmetry).space, "group", None)
    assert (len(group.elements) if group else 1) == operations
    dense = dense_solution(model, s, np.asarray(model.initial(jax.random.key(0))))
    assert_array_equal(solution.configs, dense.configs)
    for name in ("scgf", "mean", "variance", "gap", "p_end", "p_ave"):
        assert_allclose(getattr(solution, name), getattr(dense, name), rtol=1e-8, atol=1e-13, err_msg=name)
    assert_allclose(solution.potential, -2 * np.log(dense.p_ave / dense.p_end), atol=1e-7)
    assert solution.symmetric_gap >= solution.gap * (1 - 1e-9)
    return dense


@pytest.mark.parametrize("name", MODELS)
def test_everything_matches_a_dense_solver(name):
    model, operations = MODELS[name]
    for s in (-0.6, 0.4):
        dense = assert_matches_dense(model, s, operations)
    configs, generator = tilted_generator(model, 0.4)
    assert_array_equal(configs, dense.configs)
    assert_allclose(generator.toarray(), dense.generator, atol=1e-13)


@pytest.mark.parametrize("seed", range(8))
def test_random_rules_match_a_dense_solver(seed):
    mirror = seed % 2
    assert_matches_dense(random_ring(seed, mirror), 0.3 * (seed - 3.5), 6 * (1 + mirror))


def test_a_sector_with_no_symmetry_left():
    # Only a spin between two up spins can flip, so the down pairs never move.
    start = (1, 1, 1, 1, 0, 0, 1, 1, 0, 0, 1, 0, 0)
    assert_matches_dense(table_ring(start, ((0,),), [FLIP * LEFT * RIGHT]), 0.4, 1)


@pytest.mark.parametrize("model", [FredricksonAndersen(12), Exclusion(12, 5, 0.8, 0.2, "current")], ids=type)
def test_symmetric_and_full_solutions_agree(model, monkeypatch):
    # With a low limit the sectors go to ARPACK too, as they do on larger rings.
    monkeypatch.setattr(spectrum, "_MAX_DENSE", 50)
    reduced, full = exact.solve(model, 0.3), exact.solve(model, 0.3, symmetry=False)
    for name in ("scgf", "mean", "variance", "gap", "configs", "p_end", "p_ave"):
        assert_allclose(getattr(reduced, name), getattr(full, name), rtol=1e-8, err_msg=name)
    assert full.symmetric_gap == full.gap < reduced.symmetric_gap


def test_symmetric_gap_is_the_relaxation_rate_of_symmetric_functions():
    model, s = FredricksonAndersen(6), 1.0
    configs, generator = tilted_generator(model, s)
    values, vectors = np.linalg.eig(generator.toarray())
    weights = np.linalg.solve(vectors, configs.sum(axis=1))
    second, top = np.sort(values.real[np.abs(weights) > 1e-8])[-2:]
    assert exact.solve(model, s).symmetric_gap == pytest.approx(top - second)


@pytest.mark.parametrize(("name", "s"), [("fa", -50), ("fa", 50), ("tasep", 50), ("square", 1), ("queue", -1)])
def test_optimal_control_makes_the_weight_rate_constant(name, s):
    model = MODELS[name][0]
    solution = exact.solve(model, s)

    def weight_rate(config):
        rates, increments, ends, integrand = moves(model, config)
        change = jnp.where(rates > 0, jax.vmap(solution.control)(ends) - solution.control(config), 0)
        return (rates * jnp.exp(-s * increments - change / 2) - rates).sum() - s * integrand

    with jax.enable_x64():
        values = jax.jit(jax.vmap(weight_rate))(solution.configs.astype(np.int64))
    assert_allclose(values, solution.scgf, rtol=1e-10)


def test_table_lookup_over_several_words_in_float32():
    rng = np.random.default_rng(0)
    configs = np.unique(rng.choice([-2, 0, 3], (300, 5, 5), p=[0.05, 0.9, 0.05]), axis=0)
    values = rng.normal(size=len(configs))
    potential = TabulatedPotential(configs[::2], values[::2])
    values[1::2] = 0
    looked_up = jax.jit(lambda control, batch: jax.vmap(control)(batch))(potential, configs)
    assert_array_equal(looked_up, values.astype(np.float32))


def test_bias_coefficient_under_an_asymmetric_control():
    model, s = MODELS["tasep"][0], -0.5
    field = np.random.default_rng(0).normal(size=model.L)
    dense = dense_solution(model, s, np.asarray(model.initial(jax.random.key(0))))
    factor = np.exp(-dense.configs @ field / 2)
    rates = dense.generator * factor / factor[:, None]
    p_end = dense.p_end * factor / (dense.p_end @ factor)
    h = dense.p_ave / p_end
    v = (p_end[:, None] * rates * (h - h[:, None]) ** 2).sum()
    assert exact.bias_coefficient(exact.solve(model, s), lambda n: n @ field) == pytest.approx(v, rel=1e-9)


@pytest.mark.parametrize("model", [East(12), FredricksonAndersen(12, 0.9), Exclusion(10, 5, 1.0, 0.0)], ids=type)
def test_peak_is_a_maximum_of_the_variance(model):
    peak = exact.transition(model)
    best = minimize_scalar(
        lambda s: -exact.solve(model, s).variance, bracket=peak.s_c * np.array([0.99, 1.001, 1.01]), tol=1e-7
    )
    assert peak.s_c == pytest.approx(best.x, rel=1e-5)
    assert peak.kappa == pytest.approx(-best.fun / model.L**2, rel=1e-7)
