"""The avoided crossing, from replicas of two states whose answers are known."""

import numpy as np
import pytest
from scipy import linalg

from jaxfa.analysis.coexistence import Replicas, Span, alone, beside, crossing, errors_of, jackknife, mixing
from jaxfa.core.clock import Clock
from jaxfa.runs.transitions.replicas import plateau

S_C, MEANS, CLOCK, STEPS = 0.002, np.array([3.0, 20.0]), 100.0, 50_000
SPAN = Span(1, 5, STEPS, Clock(CLOCK, is_random=True))


def z(s, coupling, row, spill=0.0):
    """A control makes the two couplings unequal, and some of one phase may be counted as the other."""
    generator = np.diag(-0.02 - MEANS * (s - S_C)) + coupling * np.array([[0, 30], [1 / 30, 0]])
    ends = np.array([[2, spill], [0, 0.5 - spill]])
    return ends @ linalg.expm((row + 1) * STEPS * linalg.logm(np.eye(2) + generator / CLOCK)) @ np.diag([0.7, 4])


def replicas(coupling, pairs=1, spill=0.0, s=S_C + 4e-6, h=2e-6):
    logs = np.log([[z(s + shift, coupling, row, spill) for row in range(6)] for shift in (-h, 0, h)])
    arrays = logs[1], (logs[0] - logs[2]) / (2 * h), np.diff(logs, 2, axis=0)[0] / h**2
    return Replicas(np.full(pairs, s), *(np.repeat(array[None], pairs, axis=0) for array in arrays))


@pytest.mark.parametrize(("coupling", "spill"), [(2e-4, 0.0), (1e-8, 0.0), (2e-4, 0.05)])
def test_the_crossing_is_found_from_a_nearby_field(coupling, spill):
    found = crossing(replicas(coupling, spill=spill), SPAN)
    assert found.s_c == pytest.approx(S_C, abs=1e-7)
    assert found[1:] == pytest.approx((17**2 / (4 * coupling), 17, coupling), rel=0.01)


def test_a_coupling_whose_square_is_beyond_float64_is_found():
    clean = replicas(1e-6)
    found = crossing(clean._replace(log_weights=clean.log_weights + [[0, np.log(1e-200) * 2], [0, 0]]), SPAN)
    assert np.divide(found, (S_C, 17**2 / 4e-206, 17, 1e-206)) == pytest.approx(1, rel=0.01)


def test_mixing_does_not_depend_on_the_control():
    assert mixing(np.log(z(S_C, 2e-4, 5))) == pytest.approx(np.tanh(2e-4 * 6 * STEPS / CLOCK) ** 2, rel=1e-3)


def test_the_jackknife_covers_the_truth():
    rng, clean, misses = np.random.default_rng(0), replicas(1e-6, pairs=40), []
    for _ in range(30):
        sigma = np.where(np.eye(2), 0.05, 0.3)
        noisy = clean._replace(log_weights=clean.log_weights + sigma * rng.normal(size=(40, 6, 2, 2)) - sigma**2 / 2)
        miss = np.array(crossing(noisy, SPAN)) - [S_C, 17**2 / 4e-6, 17, 1e-6]
        misses.append(miss / errors_of(jackknife(noisy, SPAN)))
    # The rms of 30 standard normal numbers lies within four of its own errors of 1.
    assert np.sqrt(np.mean(np.square(misses), axis=0))[[0, 1, 3]] == pytest.approx(1, abs=4 / np.sqrt(60))


@pytest.mark.parametrize("shift", [-4e-5, 4e-5])
def test_beside_the_crossing_the_larger_rate_and_its_slope_are_found(shift):
    root = np.hypot(17 * shift, 2 * 2e-4)
    expected = -0.02 - MEANS.mean() * shift + root / 2, MEANS.mean() - 17**2 * shift / (2 * root)
    assert beside(replicas(2e-4, s=S_C + shift), SPAN, S_C + shift) == pytest.approx(expected, rel=1e-3)


def test_one_phase_on_its_own_has_its_own_rate_and_slope():
    assert alone(replicas(1e-8), SPAN)[:2] == pytest.approx([-0.02 - 3 * 4e-6, 3], rel=1e-5)


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_a_peak_that_drifts_with_the_time_allowed_for_crossing_is_seen(power):
    clean, spans = replicas(1e-6, pairs=32), [SPAN._replace(early=early) for early in (1, 2, 3)]
    # Crossings that are slow to get going make the weight in the other phase grow faster than the time.
    late = power * np.log(np.arange(1, 7))[:, None, None] * (1 - np.eye(2))
    chosen, values, _, drift = plateau(spans, clean._replace(log_weights=clean.log_weights + late))
    assert (chosen, drift is not None and abs(drift.peak) > 0.025 * values.peak) == (2 * power, bool(power))
