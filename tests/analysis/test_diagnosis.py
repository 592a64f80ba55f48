"""Each finding on a series that has just that fault, and what a result then withholds."""

import json

import numpy as np
import pytest

from jaxfa.analysis.diagnosis import diagnose, uneven_starts
from jaxfa.analysis.estimators import estimate_from
from jaxfa.core.population import Population
from jaxfa.core.strata import Strata
from jaxfa.core.system import Events
from jaxfa.runs.learning import Learned
from jaxfa.runs.measuring import Attempt, begin_measuring
from jaxfa.runs.point import outcome_of
from tests.analysis.synthetic import autoregressive, series_of
from tests.commands import MODEL, engine_for

CLONES, BLOCKS = 100, 128
RNG = np.random.default_rng(0)
ADDED, GROWTH = 5 + RNG.normal(size=(4, CLONES, BLOCKS)), 0.01 * RNG.normal(size=(4, BLOCKS))
LAST = np.array([0, 0, 0, 1])[:, None]  # picks one population


def series(added=ADDED, growth=GROWTH, mergers=0.0, **shape):
    """A block lasts a unit of time, and G is 0."""
    made = series_of(added, growth, 10**6, 1e6, 1e-7)
    return made._replace(mergers=mergers, events=added.size, shape=made.shape._replace(**shape))


def with_finals(spread):
    """The control gives the clones log weights with this spread."""
    weights = np.exp(spread * np.random.default_rng(0).normal(size=(4, BLOCKS, CLONES)))
    logs = [np.log(np.mean(weights**power, axis=-1)) for power in (1, 2)]
    return series()._replace(finals=np.stack([*logs, np.ones((4, BLOCKS))], axis=-1))


def with_surge(log_growth):
    """One block in which a rare clone's offspring added much weight."""
    return series(growth=GROWTH + log_growth * LAST * (np.arange(BLOCKS) == 50))


def findings(series, **known):
    return diagnose(series, estimate_from(series), **known)


def one_move(rate, log_gain):
    return Events(np.full((CLONES, 1), rate), np.full((CLONES, 1), log_gain), np.zeros(CLONES))


# The series and what else is known; then the code, a phrase of its message, and the last remedy.
FAULTS = {
    "slower growth": (lambda: series(growth=GROWTH - 0.02 * LAST), {}, "runs-disagree", "in G", "clones"),
    "another mean": (lambda: series(ADDED + 0.1 * LAST[..., None]), {}, "runs-disagree", "in the mean", "time"),
    "bound": (lambda: series(bound=0.01), {}, "below-bound", "G ≥ 0.01", "clones"),
    "coexistence": (lambda: series(coexisting=50.0), {}, "wrong-phase", "take turns", "clones"),
    "slow moves": (lambda: series(least_relaxation=32.0), {}, "run-too-short", "only 4 relaxation", "time"),
    "slow mode": (
        lambda: series(autoregressive(np.random.default_rng(0), 40, ADDED.shape)),
        {},
        "run-too-short",
        "",
        "time",
    ),
    "mergers": (
        lambda: series(mergers=4 * BLOCKS, least_relaxation=1.0),
        {},
        "population-too-small",
        "one ancestor",
        "clones",
    ),
    "wild weight": (lambda: series(growth=200 * GROWTH), {}, "population-too-small", "fluctuates", "clones"),
    "surge": (lambda: with_surge(0.8), {}, "population-too-small", "rare clone", "clones"),
    "few clones": (lambda: series(growth=20 * GROWTH, clones=10), {}, "population-too-small", "10 clones", "clones"),
    "rare move": (series, {"uncontrolled": one_move(1e-4, 4.0)}, "rare-move", "by 55", None),
    "heavy move": (series, {"uncontrolled": one_move(1.0, 6.0)}, "rare-move", "by 4e+02", None),
    "finals": (lambda: with_finals(4.0), {}, "uneven-weights", "final_profile", None),
    "learning": (series, {"changes": np.array([2.0, 0.5])}, "learning-not-converged", "2 rounds", None),
    "error": (series, {"error": 1e-4}, "target-missed", "extend the run", "time"),
    "round-off": (series, {"error": 1e-12}, "target-missed", "round-off", None),
    "seconds": (series, {"unfinished": 1e4}, "target-missed", "seconds ran out", None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_with_its_remedy(fault):
    make, known, code, phrase, remedy = FAULTS[fault]
    (finding,) = findings(make(), **known)
    assert finding.caution.code == code and phrase in finding.caution.message
    assert (None, *finding.remedies)[-1] == remedy


def test_a_sound_series_has_no_finding():
    sound = with_finals(1.0)._replace(mergers=BLOCKS / 10, log_growth=with_surge(0.1).log_growth)
    sound = sound._replace(shape=sound.shape._replace(bound=0.0, least_relaxation=1.0))
    assert findings(sound, changes=np.array([2.0, 0.1]), uncontrolled=one_move(1.0, 1.0), error=1e-3) == []


def test_phases_that_take_turns_in_the_run_are_not_lost():
    assert findings(series(autoregressive(np.random.default_rng(0), 3, ADDED.shape), coexisting=10.0)) == []


def test_the_error_covers_populations_that_disagree():
    found = estimate_from(series(ADDED + LAST[..., None]))
    assert max(found.mean.value - 5, 6 - found.mean.value) < found.mean.error


def test_a_shortfall_says_by_how_much():
    (short,), (rough,) = findings(series(least_relaxation=32.0)), findings(series(), error=1e-4)
    assert short.factor * BLOCKS >= 10 * 32
    assert rough.factor == pytest.approx((estimate_from(series()).scgf.error / 1e-4) ** 2, rel=1e-3)


def test_a_losing_phase_is_cured_before_the_time_and_the_time_before_the_clones():
    found = findings(series(growth=GROWTH - 0.02 * LAST, mergers=4 * BLOCKS, least_relaxation=32.0))
    assert [each.caution.code for each in found] == ["runs-disagree", "run-too-short", "population-too-small"]


@pytest.mark.parametrize(("spread", "warns"), [(0.0, False), (1.0, False), (6.0, True)])
def test_finite_times_need_starts_of_even_weight(spread, warns):
    assert (uneven_starts(spread * np.random.default_rng(0).normal(size=CLONES), 32) is not None) == warns


ALL = ["scgf", "mean", "variance", "profile"]


@pytest.mark.parametrize(
    ("fault", "left_open", "withheld"),
    [
        ("mergers", ("clones",), ALL),
        ("mergers", ("time", "control"), []),
        ("bound", ("clones",), ALL),
        ("bound", ("time", "control"), []),
        ("coexistence", ("clones",), ALL),
        ("coexistence", ("time", "control"), []),
        ("slow moves", ("time",), ["variance"]),
        ("slow moves", ("clones", "control"), []),
        ("another mean", ("time",), ["variance"]),
        ("slower growth", ("time", "clones", "control"), []),
        ("finals", ("control",), ["final_profile"]),
        ("finals", ("time", "clones"), []),
    ],
)
def test_a_quantity_is_withheld_only_if_its_last_remedy_was_left_open(fault, left_open, withheld):
    engine, made = engine_for(MODEL, 0.1, "window", d=2, measure="profile").at(open=left_open), FAULTS[fault][0]()
    made = made._replace(samples=np.repeat(made.samples, MODEL.L, axis=-1))
    if made.finals.size:
        made = made._replace(finals=made.finals[..., np.minimum(np.arange(2 + MODEL.L), 2)])
    attempt = Attempt(0, CLONES, None, engine.parameters, Strata(), -np.inf, 0.0)
    population = Population(np.ones((4, CLONES, MODEL.L), np.int32), np.zeros((4, CLONES)))
    state = begin_measuring(engine, attempt, population, made, BLOCKS, 0.0)
    summary = json.loads(outcome_of(engine, Learned(engine.parameters), state).summary)
    shown = {name: summary[name] for name in ALL[:3]} | summary["averages"]
    assert [name for name, pair in shown.items() if not np.isfinite(pair).all()] == withheld
    assert summary["settings"]["withheld values"] == withheld
    assert [code for code, _ in summary["warnings"]] == [FAULTS[fault][2]]
