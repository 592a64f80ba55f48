"""Each finding on estimates that have just that fault, and what a result then withholds."""

import functools

import numpy as np
import pytest

from jaxfa.analysis import diagnosis
from jaxfa.analysis.estimators import SCALARS
from jaxfa.core.system import Events
from jaxfa.runs.report import Report, withheld
from tests.analysis.synthetic import autoregressive, estimates

CLONES, ROWS = 200, 128
RNG = np.random.default_rng(0)
ADDED, GROWTH = 5 + RNG.normal(size=(4, CLONES, ROWS)), 0.01 * RNG.normal(size=(4, ROWS))
LAST = np.array([0, 0, 0, 1])[:, None]  # picks one population


@functools.cache
def sound():
    return estimates(ADDED, GROWTH)


def apart(*given):
    return diagnosis.disagreement(dict(zip(SCALARS, estimates(*given).lineage, strict=True)))


def short(found, least=0.0, is_drifting=False):
    return diagnosis.too_short(found, least, 4, is_drifting)


def few(found, clones=CLONES):
    return diagnosis.too_few_clones(found, 1.0, clones, False)


def one_move(rate, log_gain):
    events = Events(np.full((CLONES, 1), rate), np.full((CLONES, 1), log_gain), np.zeros(CLONES))
    return diagnosis.rare_move(events, CLONES, 4 * ROWS, 5e-4)


# How it is found; then the code, a phrase of its message, and the last remedy.
FAULTS = {
    "slower growth": (lambda: apart(ADDED, GROWTH - 0.02 * LAST), "runs-disagree", "in G", "clones"),
    "another mean": (lambda: apart(ADDED + 0.1 * LAST[..., None], GROWTH), "runs-disagree", "in the mean", "time"),
    "bound": (lambda: diagnosis.below_bound(0.01, ("clones",)), "below-bound", "G ≥ 0.01", "clones"),
    "slow moves": (lambda: short(sound(), 32.0), "run-too-short", "only 4 relaxation", "time"),
    "slow mode": (lambda: short(estimates(autoregressive(RNG, 40, ADDED.shape))), "run-too-short", "only", "time"),
    "drift": (lambda: short(sound(), is_drifting=True), "run-too-short", "still change", "time"),
    "mergers": (lambda: few(sound()._replace(merging_rate=1.0)), "population-too-small", "one ancestor", "clones"),
    "wild weight": (lambda: few(estimates(ADDED, 200 * GROWTH)), "population-too-small", "", "clones"),
    "few clones": (lambda: few(estimates(ADDED, 20 * GROWTH), 10), "population-too-small", "10 clones", "clones"),
    "rare move": (lambda: one_move(1e-4, 4.0), "rare-move", "by 55", None),
    "heavy move": (lambda: one_move(1.0, 6.0), "rare-move", "by 4e+02", None),
    "finals": (lambda: diagnosis.uneven_finals(100, 10**5), "uneven-weights", "final_profile", None),
    "learning": (lambda: diagnosis.unsettled(np.array([2.0, 0.5])), "learning-not-converged", "2 rounds", None),
    "drifting U": (lambda: diagnosis.runaway(20 + RNG.normal(size=99), GROWTH), "runaway", "slope", "control"),
    "rising G": (lambda: diagnosis.runaway(np.full(9, 20), GROWTH + np.arange(ROWS)), "runaway", "rising", "time"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_with_its_remedy(fault):
    find, code, phrase, remedy = FAULTS[fault]
    assert (finding := find()).caution.code == code and phrase in finding.caution.message
    assert (None, *finding.remedies)[-1] == remedy


def test_sound_estimates_have_no_finding():
    findings = apart(ADDED, GROWTH), short(sound(), 1.0), few(sound()._replace(merging_rate=0.1)), one_move(1.0, 1.0)
    others = diagnosis.unsettled(np.array([2.0, 0.1])), diagnosis.runaway(RNG.normal(size=99), GROWTH)
    assert not any((*findings, *others, diagnosis.uneven_finals(1000, 10**5)))


@pytest.mark.parametrize(("spread", "warns"), [(0.0, False), (1.0, False), (6.0, True)])
def test_finite_times_need_starts_of_even_weight(spread, warns):
    assert (diagnosis.uneven_starts(spread * np.random.default_rng(0).normal(size=100), 32) is not None) == warns


ALL = [*SCALARS, "profile", "final_profile"]


@pytest.mark.parametrize(
    ("fault", "left_open", "expected"),
    [
        ("mergers", ("clones",), ALL),
        ("mergers", ("time", "control"), []),
        ("bound", ("clones",), ALL),
        ("bound", ("time", "control"), []),
        ("slow moves", ("time",), ["variance"]),
        ("slow moves", ("clones", "control"), []),
        ("another mean", ("time",), ["variance"]),
        ("slower growth", ("time", "clones", "control"), []),
        ("finals", ("control",), ["final_profile"]),
        ("finals", ("time", "clones"), []),
    ],
)
def test_a_quantity_is_withheld_only_if_its_last_remedy_was_left_open(fault, left_open, expected):
    assert withheld(Report(dict.fromkeys(ALL), {}, None, None, [FAULTS[fault][0]()]), left_open) == expected
