"""Finite trajectories and periodic driving by cloning, against exact values."""

import math
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import jaxfa
from jaxfa import Lattice, exact
from jaxfa.analysis.finite_time import moments_from
from jaxfa.finite.sampling import Sampler
from tests.commands import call
from tests.diffusions.hard import Protocol
from tests.finite.models import PUMP, Pulse, Pump, Quench, Ramp, Shaken, Step, Wave
from tests.jumps.models.networks import COUNTED
from tests.statistics import SIGMAS, assert_agrees, assert_within

KEY = jax.random.key(0)
MODELS = Path(__file__).with_name("models.py")


def assert_moments(found, truth):
    for value, error, expected in zip(*found.table, truth, strict=True):
        assert_within(value, error, expected)


def test_the_jackknife_leaves_out_one_replica_at_a_time():
    parts = np.random.default_rng(0).random((3, 12))
    left_out = np.array([moments_from(*np.delete(parts, n, axis=1))[0] for n in range(12)])
    np.testing.assert_allclose(moments_from(*parts)[1], left_out.std(axis=0) * 11 / 3)


def test_a_short_pulse_is_not_missed_and_a_key_fixes_the_bits(tmp_path, monkeypatch):
    def run(**more):
        return jaxfa.finite_time(Pulse(0.5), -0.8, [1.0], key=KEY, clones=128, error=0.01, **more).finite_time

    assert_moments((whole := run())[0], 2.5 * (math.exp(0.8) - np.eye(3)[0]))

    def interrupted(sampler, field, passes, measured=Sampler.measured):
        if field.replicas:
            raise KeyboardInterrupt
        return measured(sampler, field, passes)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sampler, "measured", interrupted)
        run(checkpoint=tmp_path)
    chex.assert_trees_all_equal(run(checkpoint=tmp_path, devices=1), whole)


def test_the_commands_save_merge_show_and_plot_a_distribution(tmp_path):
    line = f"distribution --model {MODELS}:Step --set L=6 --duration 2 --start initial --clones 128 --error 0.1 --json"
    files, truth = [tmp_path / f"{seed}.nc" for seed in (1, 2)], exact.distribution(Step(6), 2, (0, 3), start="initial")
    for seed, file in enumerate(files):
        assert (found := call(f"{line} --between 0 3 --seed {seed} --out {file}")).status == 0, found.err
    assert call(f"show {files[1]} --json").rows == found.rows
    merged = call(f"merge {files[0]} {files[1]} --json").rows
    assert [row["amount"] for row in merged] == [0, 1, 2, 3] and merged[0]["warnings"] == []
    values, errors = np.array([[row["log_probability"], row["log_probability_error"]] for row in merged]).T
    assert_within(values, errors, truth.log_probability)
    assert call(f"plot {files[0]} --out {tmp_path}/a.png").status == 0
    assert "merge" in call(f"extend {files[0]} --time 5 --model {MODELS}:Step").err
    assert "no rate function" in call(f"rate-function {files[0]}").err
    beyond = call(f"{line} --between 5 8")
    assert beyond.status == 2 and "--between: cannot be reached" in beyond.err


def test_the_command_says_which_start_it_used(tmp_path):
    line = f"finite-time --model {MODELS}:Step --set L=6 --s -0.5 --times 2 --start initial --json"
    (truth,), (found,) = call(f"{line} --method exact").rows, call(f"{line} --clones 128 --out {tmp_path}/a.nc").rows
    assert truth["start"] == found["start"] == "initial" and truth.keys() == found.keys()
    for name in ("scgf", "mean", "variance"):
        assert_within(found[name], found[f"{name}_error"], truth[name])
    assert call(f"show {tmp_path}/a.nc --json").rows == [found]
    assert call(f"plot {tmp_path}/a.nc --out {tmp_path}/a.png").status == 0


@pytest.mark.long
def test_the_tasep_from_a_step_is_right_or_withheld():
    truth = np.loadtxt(MODELS.parents[1] / "reference" / "tasep_step.csv", delimiter=",", skiprows=1)[:18, 2]
    law = jaxfa.distribution(Step(), 20, (0, 17), key=KEY, start="initial")
    assert np.all(law.log_probability_error[:14] < 0.1)
    assert not np.any(np.abs(law.log_probability - truth) > SIGMAS * law.log_probability_error)


@pytest.mark.long
@pytest.mark.parametrize("duration", [0.1, 1.0])
def test_jarzynskis_equality(duration):
    (found,) = jaxfa.finite_time(Ramp(duration), 1.0, [duration], key=KEY).finite_time
    assert_within(found.scgf, found.scgf_error, -math.log(2) / duration)
    assert found.scgf_error * duration < 0.002


@pytest.mark.long
def test_a_protocol_with_a_clock_of_its_own_starts_at_its_beginning():
    (found,) = jaxfa.finite_time(Protocol(), 1.0, [1.0], key=KEY, start="initial").finite_time
    assert_within(found.scgf, found.scgf_error, -math.log(2))


@pytest.mark.long
def test_crookss_relation_over_six_decades():
    forward = jaxfa.distribution(Ramp(), 1.0, (0.2, 14.6), key=KEY, bins=72)
    reverse = jaxfa.distribution(Ramp(1.0, 4.0, 1.0), 1.0, (-14.6, -0.2), key=KEY, bins=72)
    ratios = forward.log_probability - reverse.log_probability[::-1]
    errors = np.hypot(forward.log_probability_error, reverse.log_probability_error[::-1])
    # Within a bin exp(W) varies, by an amount that the slope of the density gives.
    slopes = np.gradient(forward.log_probability + reverse.log_probability[::-1], forward.width) / 2
    assert_within(ratios, errors, forward.amount - math.log(2) + slopes * forward.width**2 / 12)
    assert np.ptp(ratios) > 6 * math.log(10)


class Dying(Step):
    absorbing = True


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "time"),
    [(Quench(Lattice(10)), 0.05, 150.0), (Quench(Lattice((3, 3))), -0.3, 2.0), (Dying(8), 0.3, 25.0), (Shaken(), 1, 3)],
    ids=["into the inactive phase", "square", "survivors", "built-in model that varies"],
)
def test_a_given_start_matches_the_exact_solver(model, s, time):
    (truth,) = exact.finite_moments(model, s, [time], start="initial")
    (found,) = jaxfa.finite_time(model, s, [time], key=KEY, start="initial").finite_time
    assert_within(found.table[0], np.hypot(found.table[1], truth.table[1]), truth.table[0])


@pytest.mark.long
def test_unbounded_counts_follow_poissons_law():
    law = jaxfa.distribution(COUNTED, 1.0, (0, 30), key=KEY, start="initial")
    assert_within(law.log_probability, law.log_probability_error, stats.poisson.logpmf(law.amount, 10))


@pytest.mark.long
@pytest.mark.parametrize("observable", ["activity", "magnetisation"])
def test_the_stationary_start_has_a_mean_and_a_variance(observable):
    model = jaxfa.Ising(Lattice(5), 0.4, 0.2, observable)
    found = jaxfa.finite_time(model, -0.3, [0.3, 4.0], key=KEY).finite_time
    for each, truth in zip(found, exact.finite_moments(model, -0.3, [0.3, 4.0]), strict=True):
        assert_moments(each, truth.table[0])


@pytest.mark.long
def test_a_distribution_from_the_stationary_state():
    model = jaxfa.FredricksonAndersen(6)
    law, truth = jaxfa.distribution(model, 3.0, (0, 25), key=KEY), exact.distribution(model, 3.0, (0, 25))
    assert_within(law.log_probability, law.log_probability_error, truth.log_probability)


@pytest.mark.long
def test_the_pump_runs_is_saved_and_goes_on(tmp_path):
    jaxfa.save(tmp_path / "pump.nc", result := jaxfa.estimate(Pump(), -0.5, key=KEY))
    longer = jaxfa.extend(jaxfa.load(tmp_path / "pump.nc"), Pump(), time=result.settings["time"] / 2)
    for each in (result, longer):
        assert_agrees(each, *PUMP[:2])
        assert_within(each.variance, each.variance_error, PUMP[2])
    assert result.scgf_error < 1e-3 * PUMP[0] and longer.jumps > result.jumps


@pytest.mark.long
@pytest.mark.parametrize(("model", "control"), [(Shaken(), None), (Pump(), "off"), (Wave(), None)])
def test_periodic_driving_matches_the_exact_solver(model, control):
    truth = exact.solve(model, -0.5)
    assert_agrees(jaxfa.estimate(model, -0.5, key=KEY, control=control, time=2000), truth.scgf, truth.mean)


@pytest.mark.long
def test_particles_may_be_quenched():
    model = jaxfa.ActiveDiscs(10)
    found, plain = (
        jaxfa.finite_time(model, -0.1, [0.5], key=KEY, start="initial", control=x, clones=64, error=0.01)
        for x in (None, "off")
    )
    (found,), (plain,) = found.finite_time, plain.finite_time
    assert_within(found.scgf, math.hypot(found.scgf_error, plain.scgf_error), plain.scgf)
