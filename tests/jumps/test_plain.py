"""Plain models get a control, and need no bounds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import SettingError, exact
from jaxfa.cloning import advance, make_population, make_process
from jaxfa.core.control import flatten
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.counts import CountPotential
from jaxfa.jumps.controls.rates import potential_changes
from jaxfa.jumps.exact.states import tilted_generator
from jaxfa.storage.controls import decode, encode
from jaxfa.systems import system_of
from tests.jumps.models.examples import OpenTASEP, Queue, SquareFA
from tests.jumps.models.networks import COUNTED, TIMED, Brusselator, Gene, Schloegl, Server, Walker
from tests.statistics import assert_agrees, assert_mean, assert_within

KEY = jax.random.key(0)


def shaken(control, size=0.2):
    zeros, build = flatten(control)
    return build(jnp.asarray(size * np.random.default_rng(0).normal(size=zeros.shape), zeros.dtype))


@pytest.mark.parametrize(("model", "kind"), [(Queue(), "table"), (TIMED, "counts"), (OpenTASEP(14), "array")])
def test_the_default_control_suits_the_model_and_survives_a_file(model, kind):
    system = system_of(model)
    control, configs = shaken(system.control(None, None)), system.found.typical[:8]
    assert control.kind == kind

    @eqx.filter_jit
    def values(control):
        def one(config):
            rates = model.rates(config)
            return [potential_changes(model, x, config, rates) for x in (control, lambda config: control(config))]

        return jax.vmap(one)(configs)

    shortcut, changes = values(control)
    np.testing.assert_allclose(shortcut, changes, atol=1e-4)
    description, vectors = encode(control)
    restored = decode(description, {name: np.r_[x, np.nan] for name, x in vectors.items()}, None)
    for ours, theirs in zip(*map(jax.tree.leaves, (control, restored)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


class WholeSchloegl(Schloegl):
    def rates(self, config):
        return super().rates(config).at[1].set(jnp.prod(config - jnp.arange(3)) / self.volume**2)


def test_walks_find_both_steady_states_though_a_rate_overflows_far_out():
    found = system_of(WholeSchloegl(100.0)).found
    # The steady states lie at 50 and 300.
    assert found.is_open and np.median(found.typical) < 100 and found.far.min() < 100 < 200 < found.far.max() < 500


def test_walkers_that_are_still_on_their_way_home_set_no_bound():
    # Far out, two fast reactions undo each other, and use up a walker's jumps.
    found = system_of(Brusselator()).found
    assert found.is_open and found.far.max() < 2 * found.typical.max() and found.high.max() < 200


@pytest.mark.long
def test_the_entropy_production_of_the_brusselator():
    model = jaxfa.entropy_production(Brusselator())
    solution, result = exact.solve(model, 0), jaxfa.estimate(model, 0, key=KEY)
    assert (solution.mean, solution.variance) == pytest.approx((21.8033, 216.10), rel=2e-5)
    assert_within(result.mean, result.mean_error, 21.8033)
    # By bisection on the signs of the pivots of G - W, in boxes of 60 × 400 to 120 × 500. One of 60 × 200 is too small.
    assert exact.solve(model, 0.2).scgf == pytest.approx(-0.3093399, abs=1e-7)


class Timer(Walker):
    """The second entry counts the ticks of a clock, and the first flips faster once three have passed."""

    def initial(self, key):
        return jnp.zeros(2, int)

    def rates(self, config):
        return jnp.stack([1.0 + (config[1] > 2), 1.0])

    def apply(self, config, move):
        return jnp.where(move == 0, config ^ jnp.array([1, 0]), config + jnp.array([0, 1]))


def test_a_count_that_drifts_rules_out_finite_times_only_if_it_is_a_clock():
    assert system_of(Walker()).found.drifts.all() and not system_of(Walker()).ages
    with pytest.raises(SettingError, match="times: .* this model has none"):
        jaxfa.estimate(Timer(), 0.5, key=KEY, times=[1.0])


def test_a_process_needs_bounds_from_somewhere():
    with pytest.raises(SettingError, match="bounds: must be given"):
        make_process(TIMED, 0.1)


@pytest.mark.long
@pytest.mark.parametrize("is_misled", [False, True])
def test_the_array_kernel_keeps_the_weights_exact_whatever_it_guesses(is_misled):
    model, s, steps = OpenTASEP(4), -0.4, 40
    control = shaken(ArrayPotential.for_exploration(model, system_of(model).found))
    if is_misled:
        control = eqx.tree_at(lambda x: x.places, control, np.roll(control.places, 1, axis=1))
    process, start = make_process(model, s, control), make_population(model, KEY, 100_000)
    end, record = eqx.filter_jit(advance)(process, start, KEY, steps)
    weights = np.exp(
        end.log_weights + record.log_growth + (jax.vmap(control)(end.configs) - control(start.configs[0])) / 2
    )
    configs, generator = tilted_generator(model, s)
    step = np.eye(len(configs)) + generator.toarray() / float(process.clock_rate)
    assert_mean(weights, np.linalg.matrix_power(step, steps)[(configs == start.configs[0]).all(axis=1)].sum())


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "scgf"),
    [(COUNTED, 1, 10 * np.expm1(-1)), (TIMED, -0.5, 10), (TIMED, 1, -5), (Gene(), -0.05, 1)],
)
def test_networks_match_their_closed_forms(model, s, scgf):
    result = jaxfa.estimate(model, s, key=KEY)
    assert_within(result.scgf, result.scgf_error, scgf)
    assert result.scgf_error < 1e-4 * abs(scgf) and isinstance(result.control, CountPotential)


@pytest.mark.long
def test_a_bistable_network_is_found_in_the_phase_that_wins():
    result, solution = jaxfa.estimate(Schloegl(), -0.02, key=KEY), exact.solve(Schloegl(), -0.02)
    assert_agrees(result, solution.scgf, solution.mean)


@pytest.mark.long
def test_bounds_grow_with_the_counts_and_an_extension_keeps_them():
    result = jaxfa.estimate(COUNTED, -4, key=KEY, time=100)
    assert result.population.min() > system_of(COUNTED).bounds[0] * 0.7
    longer = jaxfa.extend(result, COUNTED, time=100)
    assert longer.series["clock rate"] == result.series["clock rate"]
    assert_agrees(longer, 10 * np.expm1(4), 10 * np.exp(4))


@pytest.mark.long
def test_a_position_that_drifts_gets_no_slope():
    result = jaxfa.estimate(Walker(), 0.4, key=KEY)
    assert_within(result.scgf, result.scgf_error, Walker().scgf(0.4))


@pytest.mark.long
def test_a_queue_that_the_bias_makes_unstable_is_not_biased_by_its_control():
    result = jaxfa.estimate(Server(), -1.0, key=KEY)
    assert_within(result.scgf, result.scgf_error, 0.6 * np.expm1(1) + np.expm1(-0.5))


@pytest.mark.long
def test_a_square_of_spins_matches_the_exact_solver():
    result, solution = (
        jaxfa.estimate(SquareFA(4), -0.2, key=KEY, time=1000),
        exact.solve(jaxfa.LatticeFA(jaxfa.Lattice((4, 4))), -0.2),
    )
    assert_agrees(result, solution.scgf, solution.mean)
    assert not result.control.pair.shape.lattice.open
    assert exact.bias_coefficient(solution, result.control) < exact.bias_coefficient(solution) / 20
