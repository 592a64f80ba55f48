"""Runs with open settings are right, or give no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import Lattice, exact
from jaxfa.core import population
from jaxfa.core.propagator import Clones
from jaxfa.core.zero import ZeroPotential
from jaxfa.jumps.exact.states import tilted_generator
from jaxfa.jumps.kernels.process import make_process
from jaxfa.runs import measuring
from tests.commands import call
from tests.jumps.models.examples import Queue
from tests.jumps.models.networks import TIMED, Births, Gene
from tests.statistics import assert_agrees, assert_mean, assert_within

KEY = jax.random.key(0)


@pytest.mark.long
def test_clones_that_pause_to_be_copied_leave_the_weight_unbiased(monkeypatch):
    monkeypatch.setattr(population, "CEILING", 0.3)
    model, s, clones, steps = Queue(per_jump=0.0, per_time=1.0), -0.6, 30, 60
    process = make_process(model, s, ZeroPotential())
    configs, generator = tilted_generator(model, s)
    step = np.eye(len(configs)) + generator.toarray() / float(process.clock_rate)
    start = population.Population(jnp.zeros((clones, 1), int), jnp.zeros(clones))
    records = jax.jit(jax.vmap(lambda key: population.evolve(process, start, key, steps, 3)[1]))(
        jax.random.split(KEY, 4000)
    )
    assert records.mergers.min() > 0
    assert_mean(np.exp(records.log_growth), np.linalg.matrix_power(step, 3 * steps)[0].sum())


def test_a_few_fast_clones_that_lose_weight_do_not_make_the_others_pause():
    model = jaxfa.Chain(np.array([[0, 1e-9, 0], [1e-9, 0, 5], [0, 5, 0]]), integrand=np.array([0, 10, 10]))
    process, zeros = make_process(model, 1.0, ZeroPotential(), np.array([10, 10])), jnp.zeros(100)
    clones = Clones(process.encode(jnp.zeros((100, 1), int).at[0].set(1)), zeros, zeros, jnp.array(population.CEILING))
    steps = 100 * process.clock_rate
    moved = jax.jit(lambda clones: process.propagate(KEY, clones, steps, None))(clones)
    assert not moved.clones.state.owed.any() and moved.clones.log_weights[0] < -900
    assert np.abs(steps * moved.clones.state.growth).max() < 0.02  # the one in a hundred that was lost


class Contact(jaxfa.RingModel):
    """It stays empty for long, and at s > 0 the few long outbreaks make a quarter of the mean."""

    L: int = 8

    def initial(self, key):
        return jax.random.randint(key, (self.L,), 0, 2)

    def local_rates(self, window):
        return jnp.where(window[1] == 1, 1, 3.7554 * (window[0] + window[2]) + 3.8566e-4)


@pytest.mark.long
def test_long_outbreaks_in_a_quiet_phase_are_not_missed():
    solution = exact.solve(Contact(), 0.014535)
    result = jaxfa.estimate(Contact(), 0.014535, key=jax.random.key(795), time=1.6e6)
    assert_agrees(result, solution.scgf, solution.mean)


@pytest.mark.long
def test_rare_clones_of_great_weight_are_not_missed():
    model, s = jaxfa.LatticeEast(Lattice((2, 4), open=True), 0.03912276402115822), -0.2299131351835133
    results = [jaxfa.estimate(model, s, key=jax.random.key(seed)) for seed in range(20)]
    misses = np.array([abs(result.scgf - exact.solve(model, s).scgf) / result.scgf_error for result in results])
    assert misses.max() < 4 and np.sum(misses < 2) >= 17


@pytest.mark.long
def test_a_built_in_magnet_is_averaged_over_both_of_its_phases():
    (row,) = call("ground-state --hamiltonian ising --shape 4 4 --field 0.5 --measure profile --error 1e-3 --json").rows
    assert_within(np.array(row["profile"]), np.array(row["profile_error"]), np.full((4, 4), 0.5))


@pytest.mark.long
def test_so_is_its_structure_factor():
    hamiltonian = jaxfa.TransverseIsing(Lattice(8), 0.3)
    truth = exact.ground_state(hamiltonian).averages("structure-factor")["structure_factor"]
    assert truth[0] == pytest.approx(3.959, abs=5e-4)
    assert_within(
        *jaxfa.ground_state(hamiltonian, key=KEY, measure="structure-factor").averages["structure_factor"], truth
    )


class AllUp(jaxfa.Hamiltonian):
    """The same magnet, which starts on one side and declares no symmetry."""

    def initial(self, key):
        return jnp.ones(self.lattice.shape, int)

    def diagonal(self, site):
        return -(2 * site.state - 1) * (2 * site.neighbours - 1).sum() / 2

    def off_diagonal(self, site):
        return [jaxfa.Element(-0.5, 1 - site.state)]


@pytest.mark.long
def test_the_bar_of_a_magnet_of_the_user_covers_both_of_its_phases():
    result = jaxfa.ground_state(AllUp(Lattice((4, 4))), key=KEY, measure="profile", error=1e-3)
    value, error = result.averages["profile"]
    assert np.all(np.abs(value - 0.5) < error) and "runs-disagree" in [warning.code for warning in result.warnings]
    assert_within(result.energy, result.energy_error, exact.ground_state(AllUp(Lattice((4, 4)))).energy)


class BoundedBirths(Births):
    max_rate: float = 1e4
    max_integrand: float = 1e4


@pytest.mark.parametrize("model", [TIMED, BoundedBirths(TIMED.per_birth, TIMED.per_time)])
def test_an_infinite_g_is_withheld(model, tmp_path):
    jaxfa.save(tmp_path / "run.nc", jaxfa.estimate(model, -1.2, key=KEY, measure="profile"))
    result = jaxfa.load(tmp_path / "run.nc")
    assert np.isnan([result.scgf, result.scgf_error, result.mean, *result.averages["profile"].value]).all()
    assert "scgf" in result.withheld and [warning.code for warning in result.warnings] == ["infinite-scgf"]


@pytest.mark.long
def test_so_is_one_that_only_a_run_can_show():
    result = jaxfa.estimate(Gene(), -0.2, key=KEY)
    assert np.isnan(result.scgf) and any("infinite" in warning.message for warning in result.warnings)


class Crystal(jaxfa.RingModel):
    """Its spins alternate, and the two ways of doing so take turns only seldom."""

    L: int = 8

    def initial(self, key):
        return jnp.arange(self.L) % 2

    def local_rates(self, window):
        return jnp.array([[[70, 6], [0.1, 90]], [[6, 0.1], [90, 70]]])[*window]


@pytest.mark.long
def test_a_profile_that_the_lineages_remember_has_a_bar_that_covers_the_truth():
    value, error = jaxfa.estimate(Crystal(), 0.02, key=KEY, time=40, measure="profile").averages["profile"]
    assert np.all(np.abs(value - exact.solve(Crystal(), 0.02).averages("profile")["profile"]) < 2 * error)


@pytest.mark.long
def test_a_lasting_state_that_no_clone_entered_is_within_the_bars_of_both_profiles():
    model, s = jaxfa.LatticeEast(Lattice((2, 4), open=True), 0.0215), -0.188
    result = jaxfa.estimate(model, s, key=KEY, time=13_000, measure="profile")
    for name, truth in exact.solve(model, s).averages("profile").items():
        assert np.all(np.abs(result.averages[name].value - truth) < 4 * result.averages[name].error)


@pytest.mark.long
def test_a_short_sound_run_does_not_warn():
    model = jaxfa.FredricksonAndersen(12)
    assert not [x for seed in range(30) for x in jaxfa.estimate(model, -1, key=jax.random.key(seed), time=100).warnings]


@pytest.mark.long
def test_a_run_that_makes_no_jump_spends_little_on_its_burn_in(monkeypatch):
    intervals, move_on = [], measuring.move_on

    def counting(engine, run):
        intervals.append(run.is_burning_in * run.main.due * run.main.schedule.steps / engine.clock.rate)
        return move_on(engine, run)

    monkeypatch.setattr(measuring, "move_on", counting)
    model = jaxfa.FredricksonAndersen(12, 1e-9)
    result = jaxfa.estimate(model, 0.1, key=KEY, clones=50, time=500)
    assert 0 < 4 * sum(intervals) < 500 and abs(result.scgf - exact.solve(model, 0.1).scgf) < 4 * result.scgf_error


@pytest.mark.long
@pytest.mark.parametrize(("c", "s", "time"), [(0.0121, 0.119, 110_000), (0.0642, -0.7, 16_000)])
def test_learning_hides_no_state_whose_sites_move_far_faster_than_typical_ones(c, s, time):
    model = jaxfa.LatticeEast(Lattice((2, 4), open=True), jnp.asarray(c))
    result, solution = jaxfa.estimate(model, s, key=jax.random.key(1), time=time), exact.solve(model, s)
    assert_agrees(result, solution.scgf, solution.mean)
    assert exact.bias_coefficient(solution, result.control) < exact.bias_coefficient(solution) / 5


@pytest.mark.long
def test_a_lasting_state_that_loses_within_strata_withholds_nothing():
    model = jaxfa.LatticeExclusion(Lattice(7, open=True), None, 1.0, 0.0152, "activity", (1.14, 27.7, 37.7, 0.0335))
    result, solution = jaxfa.estimate(model, 0.808, key=KEY, time=680), exact.solve(model, 0.808)
    assert_agrees(result, solution.scgf, solution.mean)
    assert result.settings["clones"] <= 1600


@pytest.mark.long
def test_the_variance_of_a_current_allows_for_a_tail_beyond_its_longest_stretch():
    model = jaxfa.LatticeExclusion(Lattice(7, open=True), None, 1.0, 0.354, "current", (0.0356, 20.5, 18.5, 2.2))
    result = jaxfa.estimate(model, -0.045, key=KEY, time=260)
    assert abs(result.variance - exact.solve(model, -0.045).variance) < 3 * result.variance_error < 0.6
