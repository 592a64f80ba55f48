"""The kernels and the step, against the exact operator T and against each other."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa import (
    DomainPotential,
    East,
    Exclusion,
    FredricksonAndersen,
    Ising,
    Lattice,
    LatticeExclusion,
    LatticeFA,
    WindowPotential,
    ZeroRange,
    exact,
)
from jaxfa.cloning import Population, advance, make_population, make_process
from jaxfa.jumps.controls.edge import EdgePotential
from jaxfa.jumps.controls.pair import PairPotential
from jaxfa.jumps.controls.rates import controlled_rates
from jaxfa.jumps.exact.states import tilted_generator
from jaxfa.jumps.kernels.kernel import GeneralKernel
from jaxfa.jumps.kernels.ring.window import WindowKernel
from jaxfa.jumps.kernels.step import log1p
from tests.controls import energies, scrambled, state_numbers
from tests.jumps.models.examples import Cyclic, Queue, TableRing
from tests.statistics import assert_frequencies, assert_mean

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
TABLES = (jnp.asarray(RANDOM.uniform(low, 1, shape)) for low, shape in ((0.1, (8, 2)), (-1, (8, 2)), (-1, 8)))
MIXED = TableRing(7, (1, 0, 0, 1, 0, 0, 0), ((0,), (-1, 1)), *TABLES)
RESERVOIRS = 0.7, 0.1, 0.2, 0.4


def with_pair(model, s):
    return model, s, scrambled(PairPotential.for_model(model, None), 0.1)


CASES = {
    "standard": (FredricksonAndersen(7, 0.3), -1.0, None),
    "window": (FredricksonAndersen(7, 0.3), -1.0, scrambled(WindowPotential.zero(2))),
    "domain": (East(8, 0.35), 0.4, scrambled(DomainPotential.zero(8, 1))),
    "current": (Exclusion(7, 3, 0.8, 0.2, "current"), 0.6, scrambled(WindowPotential.zero(2))),
    "two kinds and an integrand": (MIXED, 0.5, scrambled(WindowPotential.zero(1))),
    "pair, hops and reservoirs": with_pair(
        LatticeExclusion(Lattice((3, 2), open=True), None, 1, 0.3, "current", RESERVOIRS), 0.4
    ),
    "pair, an integrand": with_pair(Ising(Lattice(6), 0.4, 0.2, "energy"), -0.3),
    "pair, labels": with_pair(Cyclic(Lattice(4, open=True), np.linspace(0.2, 1, 4)), -0.4),
    "lattice, standard": (ZeroRange(Lattice(4), 4, 2.0, left=0.0), -1.0, None),
    "general": (Queue(per_time=0.3), -0.7, lambda config: 0.2 * config[0] ** 2),
}


SLOW = ("pair, an integrand", "pair, labels", "lattice, standard")


@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.long] * (case in SLOW)) for case in CASES])
def test_steps_follow_the_exact_operator(case):
    model, s, control = CASES[case]
    states, generator = tilted_generator(model, s)
    process = eqx.filter_jit(make_process)(model, s, control)
    gauge = np.ones(len(states)) if control is None else np.exp(-energies(control, states) / 2)
    operator = np.eye(len(states)) + generator.toarray() * gauge / gauge[:, None] / float(process.clock_rate)
    first, clones = len(states) // 2, 30000
    start = Population(jnp.repeat(jnp.asarray(states[first, None], jnp.int32), clones, 0), jnp.zeros(clones))

    def after(steps):
        population, record = eqx.filter_jit(advance)(process, start, KEY, jnp.asarray(steps))
        weights = np.exp(np.asarray(population.log_weights + record.log_growth, float))
        return state_numbers(states, population.configs), weights, np.asarray(record.observable)

    reached, weights, _ = after(1)
    if control is None:
        plain = np.eye(len(states)) + tilted_generator(model, 0.0)[1].toarray() / float(process.clock_rate)
        assert_frequencies(reached, plain[first])
        np.testing.assert_allclose(weights, np.where(reached == first, 1, np.exp(-s)), rtol=1e-5)
    else:
        assert_frequencies(reached, operator[first] / operator[first].sum())
        np.testing.assert_allclose(weights, operator[first].sum(), rtol=1e-5)

    # Over many steps, idle ones are skipped. The total weight must still be that of the power of T.
    reached, weights, observable = after(25)
    power = np.linalg.matrix_power(operator, 25)[first]
    assert_mean(weights, power.sum())
    assert_mean(weights * (reached % 2), power[1::2].sum())

    def total_weight(s):
        tilted = tilted_generator(model, s)[1].toarray() * gauge / gauge[:, None]
        return np.linalg.matrix_power(np.eye(len(states)) + tilted / float(process.clock_rate), 25)[first].sum()

    assert_mean(weights * observable, (total_weight(s - 1e-5) - total_weight(s + 1e-5)) / 2e-5)


@pytest.mark.parametrize(
    ("model", "control"),
    [
        pytest.param(FredricksonAndersen(3, 0.3), DomainPotential.zero(3, 1), marks=pytest.mark.long),
        pytest.param(FredricksonAndersen(13, 0.2), DomainPotential.zero(13, 6), marks=pytest.mark.long),
        (FredricksonAndersen(67, 0.1), DomainPotential.zero(67, 4)),
        pytest.param(East(24, 0.3), DomainPotential.zero(24, 2), marks=pytest.mark.long),
        (FredricksonAndersen(43, 0.1), EdgePotential.zero(43, 4)),
        pytest.param(FredricksonAndersen(16, 0.1), EdgePotential.zero(16, 4), marks=pytest.mark.long),
        pytest.param(FredricksonAndersen(97, 0.1), EdgePotential.zero(97, 5), marks=pytest.mark.long),
        pytest.param(East(24, 0.2), EdgePotential.zero(24, 6), marks=pytest.mark.long),
        (FredricksonAndersen(1025, 0.3), WindowPotential.zero(4)),
        pytest.param(Exclusion(129, 50, 0.8, 0.2, "current"), WindowPotential.zero(6), marks=pytest.mark.long),
        (Exclusion(23, 9, 0.8, 0.2, "current"), WindowPotential.zero(6)),
    ],
    ids=lambda value: f"{type(value).__name__}{getattr(value, 'L', '')}",
)
@pytest.mark.long
def test_a_fast_kernel_keeps_agreeing_with_the_general_one_and_moves_only_as_allowed(model, control):
    control, s, clones = scrambled(control), jnp.asarray(0.3), 16

    @eqx.filter_jit
    def walk(control):
        fast, general = make_process(model, s, control).kernel, GeneralKernel(model, control, s, s, None)
        assert not isinstance(fast, GeneralKernel)

        def step(state, uniforms):
            configs, survey = fast.decode(state), fast.survey(state)
            expected = general.survey(general.encode(configs))
            state = fast.apply(state, fast.choose(state, survey.menu, uniforms)[0], jnp.ones(clones, bool))

            def is_allowed(before, after):
                changed = jnp.argmax((before != after) & (jnp.roll(before, 1) == jnp.roll(after, 1)))
                return (model.rates(before)[changed] > 0) & (model.apply(before, changed) == after).all()

            return state, (
                survey[:2],
                expected[:2],
                jax.vmap(is_allowed)(configs, fast.decode(state)),
                configs.sum(1),
            )

        configs = make_population(model, KEY, clones, jnp.linspace(0, 1, clones)).configs
        return jax.lax.scan(step, fast.encode(configs), jax.random.uniform(KEY, (300, clones)))[1]

    found, expected, allowed, ups = walk(control)
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-6 * model.L)
    assert allowed.all() and (ups > 0).all()


@pytest.mark.parametrize("kind", [DomainPotential, EdgePotential])
def test_each_flip_beside_long_runs_takes_its_share_of_the_uniform_numbers(kind):
    model, control, draws = FredricksonAndersen(43, 0.3), scrambled(kind.zero(43, 4)), 2**12

    @eqx.filter_jit
    def shares(config):
        kernel = make_process(model, 0.3, control).kernel
        state = kernel.encode(jnp.tile(config, (draws, 1)))
        move = kernel.choose(state, kernel.survey(state).menu, (jnp.arange(draws) + 0.5) / draws)[0]
        flipped = kernel.decode(kernel.apply(state, move, jnp.ones(draws, bool))) != config
        return flipped.mean(axis=0), controlled_rates(model, control, 0.3, config)

    for ups in ([0], [41, 42, 1], [7, 8, 10, 11, 27], [2, 15, 16, 30, 32]):
        found, rates = shares(np.isin(np.arange(43), ups).astype(np.int32))
        np.testing.assert_allclose(found, rates / rates.sum(), atol=1.01 / draws)


@pytest.mark.long
def test_the_field_of_the_pair_control_does_not_drift():
    model, s, control = with_pair(LatticeFA(Lattice((5, 6))), 0.1)
    kernel = eqx.filter_jit(make_process)(model, s, control).kernel

    def step(state, uniforms):
        return kernel.apply(state, kernel.choose(state, kernel.survey(state).menu, uniforms)[0], uniforms > 0), None

    start = kernel.encode(make_population(model, KEY, 8).configs)
    end, _ = jax.lax.scan(step, start, jax.random.uniform(KEY, (5000, 8)))
    assert (end.spins != start.spins).any()
    chex.assert_trees_all_equal(end, kernel.encode(kernel.decode(end)))


@pytest.mark.long
def test_the_kernel_for_long_rings_makes_the_same_moves_as_the_one_for_short_rings():
    model = TableRing(
        131, (1, 0, 0) * 43 + (1, 1), MIXED.kinds, MIXED.rate_table, MIXED.increment_table, MIXED.integrand_table
    )
    control = scrambled(WindowPotential.zero(5))
    long = make_process(model, 0.2, control)
    short = eqx.tree_at(lambda process: process.kernel, long, WindowKernel(model, control, 0.2, 0.2))
    start = make_population(model, KEY, 8)
    assert type(long.kernel) is not WindowKernel
    runs = [eqx.filter_jit(advance)(process, start, KEY, 4000) for process in (long, short)]
    assert runs[0][1].jumps.min() > 500
    chex.assert_trees_all_close(*runs, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("s", [-1.0, 0.5])
@pytest.mark.long
def test_under_the_optimal_control_every_clone_has_the_same_weight(s):
    model, steps = FredricksonAndersen(8, 0.3), 500
    solution = exact.solve(model, s)
    process = make_process(model, s, solution.control)
    population, record = eqx.filter_jit(advance)(process, make_population(model, KEY, 50), KEY, steps)
    assert record.jumps.sum() > 0 and np.abs(population.log_weights).max() < 1e-4
    assert process.clock_rate * np.expm1(record.log_growth / steps) == pytest.approx(solution.scgf, rel=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_the_quick_log1p_keeps_its_digits_at_every_size(x64):
    with jax.enable_x64(x64):
        x = jnp.asarray(np.r_[0, np.geomspace(1e-30, 1e30, 5000), -np.geomspace(1e-30, 0.999, 5000)])
        found = np.asarray(jax.jit(log1p)(x))
    np.testing.assert_allclose(found, np.log1p(np.asarray(x, float)), rtol=4 * np.finfo(found.dtype).eps)
