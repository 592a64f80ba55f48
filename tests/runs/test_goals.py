"""Running to an error or a deadline, carrying on, and merging."""

import dataclasses
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.analysis.pooling import pool
from jaxfa.runs.settings import POPULATIONS
from tests.commands import MODEL, RUN, call, small_scan
from tests.statistics import assert_agrees, assert_within

S, RELEASED = -0.3, Path(__file__).parents[1] / "files" / "896e1e2"


def codes(result):
    return [warning.code for warning in result.warnings]


def short(seed=0, **changes):
    return small_scan([S], **{"key": jax.random.key(seed), "time": 300} | changes)[0]


@pytest.fixture(scope="module")
def truth():
    return exact.solve(MODEL, S)


@pytest.mark.parametrize("factor", [2, 10])
def test_a_run_goes_on_until_it_has_the_error(truth, factor):
    goal = short().scgf_error / factor
    result = short(error=goal)
    assert goal / 2 < result.scgf_error <= goal and not result.warnings
    assert_agrees(result, truth.scgf, truth.mean)


@pytest.mark.long
def test_a_population_that_is_too_small_is_enlarged():
    result, solution = small_scan([-2], iterations=0, error=0.05)[0], exact.solve(MODEL, -2)
    assert result.settings["clones"] == len(result.population) / POPULATIONS > 100 and not result.warnings
    assert_agrees(result, solution.scgf, solution.mean)


def test_an_error_below_round_off_is_given_up():
    (warning,) = short(error=1e-12).warnings
    assert warning.code == "target-missed" and "round-off" in warning.message


@pytest.mark.parametrize("goal", [{"time": 1e9}, pytest.param({"error": 1e-6}, marks=pytest.mark.long)])
def test_a_run_stops_when_its_seconds_are_up(truth, goal, monkeypatch):
    # On this clock a second passes whenever it is read.
    clock = itertools.count()
    monkeypatch.setattr("jaxfa.host.deadline.now", lambda: float(next(clock)))
    monkeypatch.setattr("jaxfa.runs.engine.CALL_WORK", 3e7)
    result = short(max_seconds=300, **goal)
    assert codes(result) == ["target-missed"] and 150 < next(clock) < 340 and result.settings["time"] < 1e8
    assert_agrees(result, truth.scgf, truth.mean)


def test_an_extension_keeps_the_sums_and_learns_nothing(truth, tmp_path, monkeypatch):
    first = short(measure="profile", time=600)  # long enough for the lag that both runs read
    jaxfa.save(tmp_path / "run.nc", first)
    for stage in ("learning.learning_round", "measuring.after_burn_in", "scouts.move_on"):
        monkeypatch.setattr(f"jaxfa.runs.{stage}", None)
    longer = jaxfa.extend(first, time=1800)
    before, after = (each.series["measuring.tally.sums.rows"] for each in (first, longer))
    np.testing.assert_allclose(after[:, 0], before[:, :4].sum(axis=1))
    assert longer.settings["time"] == 2400 and longer.jumps == pytest.approx(4 * first.jumps, rel=0.02)
    assert_agrees(longer, truth.scgf, truth.mean)
    assert_within(*longer.averages["profile"], truth.averages("profile")["profile"])
    assert longer.averages["profile"].error.mean() == pytest.approx(
        first.averages["profile"].error.mean() / 2, rel=0.25
    )
    (row,) = call(f"extend {tmp_path}/run.nc --time 1800 --json --out {tmp_path}/run.nc --overwrite").rows
    assert row["scgf"] == longer.scgf == jaxfa.load(tmp_path / "run.nc")[0].scgf
    assert jaxfa.extend(longer, error=longer.scgf_error / 2).scgf_error <= longer.scgf_error / 2


def test_merged_runs_pool_their_errors_and_can_go_on(truth):
    runs = [short(seed) for seed in range(4)]
    merged = jaxfa.merge(*runs)
    assert merged.mean == pytest.approx(np.mean([run.mean for run in runs])) and not merged.warnings
    means, errors = np.transpose([(run.mean, run.mean_error) for run in runs])
    assert merged.mean_error == pytest.approx(pool(means, errors).error)
    longer = jaxfa.extend(merged, time=1200)
    assert longer.settings["time"] == 2400 and longer.scgf_error < merged.scgf_error
    assert_agrees(longer, truth.scgf, truth.mean)
    with pytest.raises(jaxfa.SettingError, match="seed 2"):
        jaxfa.merge(longer, runs[2])


def test_runs_that_disagree_warn_and_other_models_are_refused():
    first, second = short(0), short(1)
    merged = jaxfa.merge(first, dataclasses.replace(second, mean=first.mean + 20 * first.mean_error))
    assert codes(merged) == ["runs-disagree"] and merged.mean_error > 5 * first.mean_error
    with pytest.raises(jaxfa.SettingError, match="different models.*c = 0.3"):
        jaxfa.merge(first, dataclasses.replace(second, settings=second.settings | {"c": 0.4}))


def test_the_command_merges_scans_field_by_field(tmp_path):
    for seed, fields in enumerate(["-0.3 0.1", "0.1 0.2"]):
        assert call(f"{RUN} --s {fields} --seed {seed} --out {tmp_path}/{seed}.nc").status == 0
    rows = call(f"merge {tmp_path}/0.nc {tmp_path}/1.nc --json --out {tmp_path}/all.nc").rows
    assert [(row["s"], row["settings"]["time"]) for row in rows] == [(-0.3, 50), (0.1, 100), (0.2, 50)]
    done = call(f"merge {tmp_path}/all.nc {tmp_path}/1.nc")
    assert done.status == 2 and "seed 1" in done.err


@pytest.mark.parametrize("options", ["", "--time 10 --error 0.1", "--time -1", "--error 0", "--time 9 --model fa"])
def test_an_extension_needs_one_goal(options, tmp_path):
    jaxfa.save(tmp_path / "run.nc", short())
    assert call(f"extend {tmp_path}/run.nc {options}").status == 2


@pytest.mark.long
def test_a_released_file_is_extended_from_its_control_and_merged():
    old = jaxfa.load(next(RELEASED.glob("*.nc")))[0]
    model = jaxfa.FredricksonAndersen(old.settings["L"], old.settings["c"])
    longer, solution = jaxfa.extend(old, time=15 * old.settings["time"]), exact.solve(model, old.s)
    assert longer.scgf_error < 1.5 * old.scgf_error / 4
    assert_agrees(longer, solution.scgf, solution.mean)
    assert_within(longer.variance, longer.variance_error, solution.variance)
    new = jaxfa.estimate(model, old.s, key=jax.random.key(99), control=old.control, iterations=0, time=500)
    assert_agrees(jaxfa.merge(old, new), solution.scgf, solution.mean)
