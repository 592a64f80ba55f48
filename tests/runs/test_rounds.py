"""The loop of rounds: when it stops, what it shows, and what it gives if it is interrupted."""

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.runs import measuring
from jaxfa.runs.engine import Engine
from tests.commands import MODEL, RUN, call, small_scan
from tests.statistics import assert_agrees, assert_within

S = -0.3


@pytest.fixture(scope="module")
def truth():
    return exact.solve(MODEL, S)


def test_a_default_run_stops_when_it_is_good_enough_to_plot(truth):
    (result,) = small_scan([S], time=None, iterations=6)
    assert_agrees(result, truth.scgf, truth.mean)
    assert_within(result.variance, result.variance_error, truth.variance)
    shares = np.divide(
        (result.scgf_error, result.mean_error, result.variance_error), (truth.scgf, truth.mean, truth.variance)
    )
    assert np.all(shares < [1e-3, 1e-3, 1e-2]) and not result.warnings and result.jumps < 100 * 250_000 / 2


def test_the_local_estimator_gains_on_the_lineages(truth, monkeypatch):
    (local,) = small_scan([S], time=500, iterations=6, control="domain", d=4)
    monkeypatch.setattr("jaxfa.runs.settings.Settings.has_trial", False)
    (lineage,) = small_scan([S], time=500, iterations=6, control="domain", d=4)
    assert local.mean_error < lineage.mean_error / 2 and local.variance_error < lineage.variance_error / 5
    for result in (local, lineage):
        assert_within(result.variance, result.variance_error, truth.variance)


def test_the_display_shows_the_values_after_each_round(monkeypatch):
    shown = []
    monkeypatch.setattr("jaxfa.runs.session.reporter", lambda *_: lambda text, done: shown.append(text))
    small_scan([S], time=100_000)
    assert len({text for text in shown if text.startswith("G = ") and "mean = " in text and "±" in text}) > 1


def test_ctrl_c_prints_and_saves_the_last_sound_answer(truth, monkeypatch, tmp_path):
    move_on = measuring.move_on

    def interrupted(engine, run):
        if not run.is_burning_in and run.main.tally.rows > run.main.round_rows:
            raise KeyboardInterrupt
        return move_on(engine, run)

    monkeypatch.setattr(measuring, "move_on", interrupted)
    done = call(f"{RUN} --s {S} --json --out {tmp_path}/run.nc".replace("--time 50", "--time 1e7"))
    (result,), (row,) = jaxfa.load(tmp_path / "run.nc"), done.rows
    assert done.status == 130 and row["scgf"] == result.scgf and "target-missed" in dict(result.warnings)
    assert_agrees(result, truth.scgf, truth.mean)
    monkeypatch.undo()
    assert jaxfa.extend(result, time=result.settings["time"], progress=False).jumps > 1.9 * result.jumps


@pytest.mark.long
def test_all_populations_in_one_call_give_the_same_run(monkeypatch):
    (apart,) = small_scan([S], measure="profile", time=500)
    monkeypatch.setattr(Engine, "runs_all_at_once", True)
    (together,) = small_scan([S], measure="profile", time=500)
    for name in ("scgf", "mean", "variance"):
        error = np.hypot(getattr(apart, f"{name}_error"), getattr(together, f"{name}_error"))
        assert_within(getattr(together, name), error, getattr(apart, name))
    assert together.jumps == pytest.approx(apart.jumps, rel=0.01)


@pytest.mark.long
def test_a_transition_stops_when_its_seconds_are_up(monkeypatch):
    clock = iter(range(10**9))
    monkeypatch.setattr("jaxfa.host.deadline.now", lambda: float(next(clock)))
    found = jaxfa.transition(jaxfa.LatticeFA(jaxfa.Lattice((8, 8))), key=jax.random.key(0), error=1e-3, max_seconds=40)
    assert "target-missed" in dict(found.warnings) and next(clock) < 60
    assert abs(found.s_c * 64 - 0.693) < 4 * np.hypot(found.s_c_error * 64, 0.003)
