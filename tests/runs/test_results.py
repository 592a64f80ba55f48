"""Whole runs: their answers, their warnings and their failures."""

import threading
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxfa
from jaxfa import exact
from jaxfa.analysis.estimators import estimate_from
from jaxfa.core.dynamics import Workload
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.tally import STEPS
from jaxfa.core.zero import ZeroPotential
from jaxfa.host import sharing
from jaxfa.host.journal import from_entry
from jaxfa.runs import session
from jaxfa.runs.engine import Stream
from jaxfa.runs.groups import advance, new_group
from jaxfa.runs.learning import row_steps
from jaxfa.runs.settings import POPULATIONS, usual_clones
from jaxfa.runs.starts import Starts, find_starts
from jaxfa.runs.state import Run
from tests.commands import MODEL, engine_for, small_scan
from tests.controls import state_numbers
from tests.jumps.models.examples import Queue
from tests.jumps.models.faults import faulty
from tests.statistics import SIGMAS, assert_agrees, assert_frequencies

KEY = jax.random.key(0)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.long
def test_one_clone_under_the_optimal_control_gives_g():
    solution = exact.solve(MODEL, -1)
    result = jaxfa.estimate(MODEL, -1, key=KEY, clones=1, time=300, control=solution.control, iterations=0)
    assert_agrees(result, solution.scgf, solution.mean)
    assert abs(result.scgf - solution.scgf) < 1e-5 and not result.warnings
    # The run cannot know that its control is perfect, and allows for one jump that it has not seen.
    assert result.scgf_error <= 1.01 * result.scgf / result.jumps


@pytest.mark.long
def test_the_raw_bias_of_standard_cloning_falls_as_one_over_the_clones_and_is_removed():
    s, scgf = -0.5, exact.solve(MODEL, -0.5).scgf
    runs = {n: jaxfa.estimate(MODEL, s, key=KEY, control="off", clones=n, time=6000) for n in (25, 100)}
    bias = {n: scgf - run.scgf_raw for n, run in runs.items()}
    # The bias that was removed is half the variance of the growth. `scgf_error` also holds the noise of that removal.
    raw_error = {n: np.sqrt(2 * (run.scgf - run.scgf_raw) / 6000) for n, run in runs.items()}
    assert bias[100] > SIGMAS * raw_error[100]
    assert abs(bias[25] - 4 * bias[100]) < SIGMAS * np.hypot(raw_error[25], 4 * raw_error[100])
    assert abs(runs[100].scgf - scgf) < SIGMAS * runs[100].scgf_error


@pytest.mark.long
@pytest.mark.parametrize("control", ["zero", None])
def test_a_time_integral_is_biased_and_measured(control):
    model = Queue(up=1.1, down=0.4, per_jump=0.0, per_time=1.0)
    solution = exact.solve(model, -0.3)
    result = jaxfa.estimate(model, -0.3, key=KEY, clones=100, time=1000, control=control)
    assert isinstance(result.control, ZeroPotential) == (control == "zero")
    assert_agrees(result, solution.scgf, solution.mean)


def test_a_scan_does_not_depend_on_its_direction_and_compiles_nothing_new(caplog):
    fields = [-0.5, 0.1, 0.1, 0.3]
    forward = small_scan(fields)
    with jax.log_compiles():
        backward = small_scan([0.7, *fields[::-1]])[1:]
        jax.jit(lambda: 0)()
    assert caplog.text.count("Compiling") == 1
    assert [r.s for r in forward] == fields and forward[1].scgf != forward[2].scgf
    assert sorted((r.s, r.scgf, r.mean) for r in forward) == sorted((r.s, r.scgf, r.mean) for r in backward)


def test_a_scan_starts_each_point_from_its_neighbour_s_control():
    first, second = small_scan([-0.5, -0.51], iterations=6)
    assert second.history.variance[0] < first.history.variance[0] / 20


def test_a_scan_uses_its_cores_and_neither_its_results_nor_its_checkpoint_depend_on_them(monkeypatch, tmp_path):
    fields, run_point, found = [0.3, -0.5, 0.1, 0.1, 0.2, 0.4, -0.1], session.run_point, {}

    def noting_threads(*arguments):
        threads.add(threading.get_ident())
        return run_point(*arguments)

    def stop_at_the_second(result):
        reported.append(result.s)
        if len(reported) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(session, "run_point", noting_threads)
    for cores, later in ((1, 3), (3, 1)):
        threads, reported = set(), []
        monkeypatch.setattr(session, "count_cores", lambda cores=cores: cores)
        found[cores] = [(r.s, r.scgf, r.mean) for r in small_scan(fields)]
        assert len(threads) == cores
        with pytest.raises(KeyboardInterrupt):
            small_scan(fields, checkpoint=tmp_path / str(cores), on_result=stop_at_the_second)
        monkeypatch.setattr(session, "count_cores", lambda later=later: later)
        resumed = small_scan(fields, checkpoint=tmp_path / str(cores))
        assert reported == [0.1, 0.1] and [(r.s, r.scgf, r.mean) for r in resumed] == found[1] == found[cores]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-40, 40), max_size=100))
def test_each_field_learns_from_one_nearer_to_zero_through_a_short_chain(fields):
    teachers = sharing.teachers(fields)
    for i in range(len(fields)):
        chain = [fields[i]]
        while (i := teachers[i]) is not None:
            assert abs(fields[i]) < abs(chain[-1]) and (fields[i] < 0) == (chain[-1] < 0)
            chain.append(fields[i])
        assert 2 ** (len(chain) - 1) <= len(fields)


@pytest.mark.parametrize(("size", "clones"), [(10, 16384), (144, 4096), (10**4, 400)])
def test_the_default_population_fills_an_accelerator(size, clones):
    assert tuple(usual_clones(platform, size, Workload(1, 1, 1, 1, 1)) for platform in ("cpu", "gpu")) == (400, clones)


@pytest.mark.long
def test_the_default_population_is_the_device_s_unless_a_checkpoint_began_with_400(monkeypatch, tmp_path):
    def clones(**options):
        options |= {"key": KEY, "control": "window", "d": 2, "iterations": 0, "time": 10}
        return jaxfa.estimate(MODEL, 0.0, **options).settings["clones"]  # with no weights, no repair adds clones

    assert clones(checkpoint=tmp_path / "old") == 400
    monkeypatch.setattr("jaxfa.runs.settings.usual_clones", lambda *_: 100)
    assert [clones(), clones(clones=400), clones(checkpoint=tmp_path / "old")] == [100, 400, 400]


def test_a_rough_job_on_a_long_ring_gets_short_rounds_and_a_precise_one_does_not():
    model, starts = jaxfa.FredricksonAndersen(400), Starts(None, None, 0.0, sweep_time=1.5, crossing_time=10.0)
    goals = {"time": 20}, {"time": 20_000}, {"time": 20, "error": 1e-4}
    engines = [engine_for(model, -1, None, 50, **goal) for goal in goals]
    rough, long, precise = (row_steps(engine, starts) / (1.5 * engine.clock.rate) for engine in engines)
    assert rough < 0.9 * long and long == precise == pytest.approx(1 / 8, rel=0.01)


def test_the_run_lasts_the_time_asked_for_and_counts_its_jumps():
    (result,) = small_scan([-1], time=400, iterations=6)
    assert result.jumps == pytest.approx(100 * 400 * result.mean, rel=0.02)
    assert result.mean_raw == pytest.approx(result.mean, rel=0.05)


def test_no_iterations_leave_the_control_at_zero():
    (result,) = small_scan([-0.2], iterations=0)
    assert not np.any(result.control.phi) and len(result.history.change) == 0


@pytest.mark.parametrize(
    ("s", "changes", "code"),
    [
        (0.01, {"time": 100}, "run-too-short"),
        (-2, {"iterations": 0}, "population-too-small"),
        (-2, {"iterations": 1}, "learning-not-converged"),
    ],
)
def test_a_bad_run_warns_and_a_sound_one_does_not(s, changes, code):
    assert code in codes(small_scan([s], **changes)[0])
    assert not small_scan([s], time=12_000, iterations=8)[0].warnings


@pytest.mark.long
def test_a_population_that_misses_the_inactive_phase_warns():
    model = jaxfa.FredricksonAndersen(48, 0.3)
    stuck, sound = jaxfa.scan(model, [0.085 / 48, 0.02 / 48], key=KEY, control="off", clones=100, time=10000)
    assert "wrong-phase" in codes(stuck) and not sound.warnings


@pytest.mark.parametrize(
    "name",
    [
        "Negative",
        "Frozen",
        "Unbalanced",
        "NegativeWindow",
        "NotANumber",
        "TooFast",
    ],
)
@pytest.mark.long
def test_a_faulty_model_is_named_and_gives_no_number(name):
    model, cause = faulty(name)
    with pytest.raises(jaxfa.ModelError, match=f"{name}.*{cause}"):
        jaxfa.estimate(model, 0.1, key=KEY, clones=20, time=100)


class CountsUpFlips(jaxfa.FredricksonAndersen):
    seed: jax.Array = eqx.field(default_factory=lambda: jax.random.key(3))
    d: float = 0.5
    weights: tuple = (1.0, 0.0)

    def local_increments(self, window):
        return jnp.array(self.weights)[window[1]]

    def log_equilibrium(self, config):
        return None


@pytest.mark.long
def test_a_subclass_keeps_its_own_observable_its_fields_and_its_checkpoint(tmp_path):
    model, options = CountsUpFlips(L=7), {"key": KEY, "clones": 100, "time": 500, "checkpoint": tmp_path / "run"}
    options |= {"control": jaxfa.DomainPotential.zero(7, 1), "iterations": 0}
    solution, result = exact.solve(CountsUpFlips(L=7, seed=None), -0.2), jaxfa.estimate(model, -0.2, **options)
    assert_agrees(result, solution.scgf, solution.mean)
    assert (result.settings["model_d"], result.settings["d"]) == (0.5, 1)
    with pytest.raises(jaxfa.FileError, match="another CountsUpFlips"):
        jaxfa.estimate(CountsUpFlips(L=7, weights=(1.0, 0.5)), -0.2, **options)


def test_a_ring_model_may_not_override_what_the_fast_kernel_does_not_read():
    class Defect(jaxfa.FredricksonAndersen):
        def rates(self, config):
            return super().rates(config).at[0].mul(0.5)

    with pytest.raises(jaxfa.ModelError, match="Defect.*overriding rates"):
        Defect(L=8)


class Wall(eqx.Module):
    height: float

    def __call__(self, config):
        return jnp.where(config[0] == 0, 0.0, self.height)


@pytest.mark.parametrize("height", [np.nan, np.inf, -1e4])
@pytest.mark.long
def test_weights_that_vanish_or_are_not_numbers_stop_the_run(height):
    with pytest.raises(jaxfa.RunError, match="invalid-weights"):
        jaxfa.estimate(Queue(), 0.1, key=KEY, clones=20, time=100, control=Wall(height))


@pytest.mark.parametrize("preset", [2**24, 2**31, 2**32, 2**45])
def test_counters_and_sums_stay_exact_past_the_range_of_32_bits(preset):
    engine = engine_for(MODEL, -0.2, jaxfa.WindowPotential.zero(2))
    population = Population(engine.starts((Stream.START, 0, 0), np.ones(100))[None], np.zeros((1, 100)))
    fresh = new_group(engine, population, Schedule(1, 101, 101))
    sums = fresh.tally.sums._replace(rows=fresh.tally.sums.rows + preset)
    late = fresh._replace(tally=fresh.tally._replace(sums=sums, events=preset, total=float(preset)))
    small, large = (advance(engine, group, (0, preset))[0] for group in (fresh, late))
    assert large.tally.events - preset == small.tally.events > 0 and large.tally.sums.rows[0, 0, STEPS] == preset + 101
    assert large.tally.total - preset == pytest.approx(small.tally.total, abs=preset * 1e-15)
    # The random numbers must not come round again either.
    assert (advance(engine, fresh, (0, 0))[0].clones.configs != small.clones.configs).any()


def test_a_result_keeps_its_population_and_a_series_that_gives_its_numbers():
    (result,) = small_scan([-0.2])
    assert result.population.shape == (POPULATIONS * 100, MODEL.L) and result.population.any(axis=1).all()
    run, clock = from_entry(Run, result.series), engine_for(MODEL, -0.2, "off").clock
    found = estimate_from(run.main.tally, clock, run.known, slowest=run.trial.slowest)
    assert result.scgf in (found.lineage[0].value, found.local[0].value) and result.scgf_raw == found.scgf_raw


@pytest.mark.long
def test_a_long_run_keeps_no_more_sums_and_the_error_of_g_keeps_falling():
    short, long = (small_scan([-0.5], iterations=0, time=time)[0] for time in (2000, 200_000))
    assert jax.tree.map(np.shape, long.series) == jax.tree.map(np.shape, short.series)
    # The short run's error bar rests on a few dozen batches, so it is itself uncertain by a seventh.
    assert short.scgf_error / long.scgf_error == pytest.approx(10, rel=0.3)


def test_a_trajectory_samples_p_ave():
    (result,), solution = small_scan([-0.5], time=500, iterations=6), exact.solve(MODEL, -0.5)
    times, configs = jaxfa.trajectory(MODEL, result, key=KEY, time=8000, frames=1000)
    assert times[-1] == pytest.approx(8000, rel=0.01)
    # Frames are many relaxation times apart, so they are independent.
    assert np.diff(times).min() * solution.symmetric_gap > 5
    ups = solution.configs.sum(axis=1)
    assert_frequencies(ups[state_numbers(solution.configs, configs)], np.bincount(ups, solution.p_ave))


@pytest.mark.long
def test_the_transition_by_cloning_is_the_exact_one():
    model = jaxfa.East(14, 0.3)
    found, peak = jaxfa.transition(model, key=KEY, time=20000), exact.transition(model)
    assert abs(found.kappa - peak.kappa) < SIGMAS * found.kappa_error < 0.3 * peak.kappa
    assert abs(found.s_c - peak.s_c) < SIGMAS * found.s_c_error < 0.3 * peak.s_c


def test_the_resampling_interval_grows_from_any_start_while_the_weights_stay_even():
    engine = engine_for(MODEL, 0.0, jaxfa.WindowPotential.zero(2))
    configs = np.asarray(engine.starts((Stream.START, 0, 0), np.ones(100)))
    for length in (100, 101, 997):
        for interval in (1.0, 1.5, 2.0, 3.0, 7.9):
            rows = engine.run(configs, (Stream.START, 0, 0), Schedule(1, length, interval, tune=True))
            assert rows.interval > 1.5 * interval


@pytest.mark.long
def test_the_crossing_time_is_measured_and_grows_with_the_ring():
    small, large = (find_starts(engine_for(jaxfa.FredricksonAndersen(L), 0.0, "off")) for L in (48, 192))
    # The fronts of the FA model move at a constant speed.
    assert large.crossing_time / small.crossing_time == pytest.approx(4, rel=0.3)


def test_a_run_that_would_not_fit_its_device_is_refused():
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**6, "bytes_in_use": 0})
    with pytest.raises(jaxfa.SettingError, match="^clones: .*0.001 GB is free"):
        engine_for(MODEL, 0.1, "off", clones=10**4).settings.room(device)
