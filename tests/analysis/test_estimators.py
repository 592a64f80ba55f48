"""The estimators, on series whose answers are known."""

import numpy as np
import pytest
from scipy import signal

from jaxfa.analysis.correlation import long_run_variance, relaxation_blocks
from jaxfa.analysis.estimators import Series, estimate_from
from jaxfa.analysis.lineages import Lineages
from tests.statistics import assert_mean


def autoregressive(rng, time, shape):
    """Unit variance, and correlation exp(-k/time) along the last axis."""
    keep = np.exp(-1 / time)
    start = keep * rng.normal(size=(*shape[:-1], 1))
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), zi=start)[0]


def lineages_of(blocks):
    lineages = Lineages.start(len(blocks))
    for block in blocks.T:
        lineages = lineages.extend(np.arange(len(blocks)), block).close_block()
    return lineages


@pytest.mark.parametrize("time", [0.1, 1, 4])
def test_two_error_bars_cover_the_mean_of_a_correlated_series(time):
    series = autoregressive(np.random.default_rng(0), time, (1000, 256))
    errors = np.sqrt([long_run_variance(row, int(5 * time) + 1).variance / 256 for row in series])
    assert np.mean(np.abs(series.mean(axis=1)) < 2 * errors) > 0.92
    assert errors.mean() < 1.2 * series.mean(axis=1).std()


@pytest.mark.parametrize("time", [0.3, 3])
def test_the_relaxation_time_is_measured_above_and_below_one_block(time):
    fine = autoregressive(np.random.default_rng(0), 20 * time, (300, 256 * 20))
    lineages = lineages_of(5 + fine.reshape(300, 256, 20).sum(axis=2))
    assert relaxation_blocks(lineages.means, lineages.products) == pytest.approx(time, rel=0.15)


def test_the_bias_of_the_logarithm_is_removed():
    # For normal log growth with long-run variance σ², the weight grows at the mean plus σ²/2.
    rng, steps, variance = np.random.default_rng(0), 10**6, 0.2**2 / np.tanh(1 / 2)
    lineages = lineages_of(np.ones((2, 256)))
    runs = [estimate_from(Series(0.2 * g, lineages, steps, steps, 0, 0, 0)) for g in autoregressive(rng, 1, (200, 256))]
    assert_mean([run.scgf_raw for run in runs], 0)
    assert np.mean([run.scgf for run in runs]) == pytest.approx(variance / 2, rel=0.2)
    assert np.mean([abs(run.scgf - variance / 2) < 2 * run.scgf_error for run in runs]) > 0.9


def test_errors_stay_finite_and_positive_with_no_variance():
    found = estimate_from(Series(np.full(256, -0.5), lineages_of(np.zeros((4, 256))), 1000, 10.0, 0, 0.0, 1e-7))
    assert np.isfinite(found).all() and found.mean == found.relaxation_time == 0
    assert 0 < found.scgf_error < 1e-8 and 0 < found.mean_error < 1e-4


def test_lineages_follow_their_ancestors():
    lineages = Lineages.start(3).extend(np.arange(3), np.array([1.0, 2, 3])).close_block()
    lineages = lineages.extend(np.array([0, 2, 2]), np.array([10.0, 20, 30])).close_block()
    assert lineages.totals.tolist() == [11, 23, 33]
    assert lineages.means[1, :2] == pytest.approx([20, 7 / 3])
