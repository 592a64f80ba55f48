"""The estimators, on series whose answers are known."""

import functools

import numpy as np
import pytest
from scipy import signal

from jaxfa.analysis.correlation import long_run_variance, relaxation_blocks
from jaxfa.analysis.estimators import averages_from, estimate_from
from jaxfa.analysis.series import LADDER, Lineages, Series, Shape
from tests.statistics import assert_mean


def autoregressive(rng, time, shape):
    """Unit variance, and correlation exp(-k/time) along the last axis."""
    keep = np.exp(-1 / time)
    start = keep * rng.normal(size=(*shape[:-1], 1))
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), zi=start)[0]


def series_of(blocks, growth=None, steps=1, clock_rate=1.0, epsilon=0.0):
    """Independent clones, with a row of `blocks` each, which is also what is sampled."""
    clones, count = blocks.shape
    ancestors = np.tile(np.arange(clones), (count, 1))
    lineages, tables = Lineages.start(clones, 1).close(ancestors, blocks.T, blocks.T[..., None])
    tables = np.zeros(count) if growth is None else growth, *tables, np.zeros((count, 0)), lineages.totals.mean()
    return Series(*tables, 0, 0.0, Shape(clones, steps, steps, clock_rate, epsilon, False))


@pytest.mark.parametrize("time", [0.1, 1, 4])
def test_two_error_bars_cover_the_mean_of_a_correlated_series(time):
    series = autoregressive(np.random.default_rng(0), time, (1000, 256))
    errors = np.sqrt([long_run_variance(row, int(5 * time) + 1).variance / 256 for row in series])
    assert np.mean(np.abs(series.mean(axis=1)) < 2 * errors) > 0.92
    assert errors.mean() < 1.2 * series.mean(axis=1).std()


@pytest.mark.parametrize("time", [0.3, 3])
def test_the_relaxation_time_is_measured_above_and_below_one_block(time):
    fine = autoregressive(np.random.default_rng(0), 20 * time, (300, 256 * 20))
    series = series_of(5 + fine.reshape(300, 256, 20).sum(axis=2))
    assert relaxation_blocks(series.means, series.products, series.ages) == pytest.approx(time, rel=0.15)


def test_the_bias_of_the_logarithm_is_removed():
    # For normal log growth with long-run variance σ², the weight grows at the mean plus σ²/2.
    rng, steps, variance = np.random.default_rng(0), 10**6, 0.2**2 / np.tanh(1 / 2)
    series = series_of(np.ones((2, 256)), None, steps, steps)
    runs = [estimate_from(series._replace(log_growth=0.2 * g)) for g in autoregressive(rng, 1, (200, 256))]
    assert_mean([run.scgf_raw for run in runs], 0)
    assert np.mean([run.scgf for run in runs]) == pytest.approx(variance / 2, rel=0.2)
    assert np.mean([abs(run.scgf - variance / 2) < 2 * run.scgf_error for run in runs]) > 0.9


def test_errors_stay_finite_and_positive_with_no_variance():
    found = estimate_from(series_of(np.zeros((4, 256)), np.full(256, -0.5), 1000, 10.0, 1e-7))
    assert np.isfinite(found).all() and found.mean == found.relaxation_time == 0
    assert 0 < found.scgf_error < 1e-8 and 0 < found.mean_error < 1e-4


def test_lineages_follow_their_ancestors():
    added, ancestors = np.array([[1.0, 2, 3], [10, 20, 30]]), np.array([[0, 1, 2], [0, 2, 2]])
    lineages, (ages, means, products, squares, samples) = Lineages.start(3, 2).close(
        ancestors, added, added[..., None] * [1, -2]
    )
    assert lineages.totals.tolist() == [11, 23, 33] and ages.tolist() == [0, 1]
    np.testing.assert_allclose(means[1, :2], [20, 7 / 3])
    np.testing.assert_allclose([products[1, 1], squares[1, 1]], [160 / 3, (11**2 + 23**2 + 33**2) / 3])
    np.testing.assert_allclose(samples[1, 0], [7 / 3, -14 / 3], rtol=1e-6)


def test_blocks_do_not_depend_on_how_their_rows_arrive():
    rng, blocks = np.random.default_rng(0), 80
    ancestors, added = np.sort(rng.integers(0, 50, (blocks, 2, 50))), rng.normal(size=(blocks, 2, 50))
    lineages, found, values = Lineages.start(50, 3), [], rng.normal(size=(blocks, 50, 3)).astype(np.float32)
    for a, x, y in zip(ancestors, added, values, strict=True):
        lineages, tables = lineages.extend(a[:1], x[:1]).close(a[1:], x[1:], y[None])
        found.append(tables)
    block, later = np.arange(blocks)[:, None], ancestors[:, 1]
    whole = Lineages.start(50, 3).close(ancestors[block, 0, later], added[block, 0, later] + added[:, 1], values)
    for parts, table in zip(zip(*found, strict=True), whole[1], strict=True):
        np.testing.assert_allclose(np.concatenate(parts), table, atol=1e-12)
    np.testing.assert_allclose(lineages.totals, whole[0].totals, atol=1e-12)


@pytest.mark.parametrize("time", [0.3, 3])
def test_the_variance_is_the_long_run_one_along_the_lineages(time):
    found = estimate_from(series_of(autoregressive(np.random.default_rng(0), time, (400, 512))))
    assert abs(found.variance - 1 / np.tanh(1 / (2 * time))) < 4 * found.variance_error < 0.2 * found.variance


def test_a_mean_that_drifts_with_the_lag_is_read_later_though_no_covariance_shows_it():
    series = series_of(np.random.default_rng(0).normal(size=(400, 256)))
    drift = np.exp(-np.arange(64) / 3)
    assert estimate_from(series).lag == pytest.approx(1)
    series = series._replace(means=series.means + drift, products=series.products + drift[0] * drift)
    found = estimate_from(series)
    assert abs(found.mean) < 4 * found.mean_error < 0.02 and found.relaxation_time > 3
    series = series_of(np.random.default_rng(0).normal(size=(400, 256)))
    value, error = averages_from(series._replace(samples=series.samples + drift[LADDER, None]), {"x": ()})["x"]
    assert abs(value) < 4 * error < 0.02


def test_a_bias_too_large_to_remove_is_left_in_the_errors():
    growth = np.linspace(-3, 0, 256)
    found = estimate_from(series_of(np.tile(1 - growth, (2, 1)), growth, 10**6, 1e6))
    assert not found.corrected and found.scgf == found.scgf_raw and 1 < found.mean < 4
    assert found.scgf_error > 1 and found.mean_error > 1


def test_joining_four_series_halves_the_errors():
    rng = np.random.default_rng(0)
    parts = [
        series_of(5 + autoregressive(rng, 1, (20, 1024)), 0.02 * rng.normal(size=1024), 1000, 1000.0) for _ in range(4)
    ]
    singles, joined = (
        np.array([estimate_from(part) for part in parts]),
        estimate_from(functools.reduce(Series.join, parts)),
    )
    single = type(joined)(*singles.mean(axis=0))
    assert abs(joined.mean - 5) < 4 * joined.mean_error and joined.time == pytest.approx(4 * single.time)
    assert (joined.scgf_error, joined.mean_error) == pytest.approx(
        (single.scgf_error / 2, single.mean_error / 2), rel=0.2
    )
    with pytest.raises(ValueError, match="cannot be joined"):
        parts[0].join(parts[1]._replace(shape=parts[1].shape._replace(block_steps=7)))


def test_the_variance_takes_in_a_faint_negative_tail_within_the_crossing_time():
    rng = np.random.default_rng(0)
    # The steps of a bounded quantity add to the variance over a short stretch, and nothing in the long run.
    series = series_of(rng.normal(size=(400, 256)) + 0.6 * np.diff(autoregressive(rng, 10, (400, 257))))
    found = estimate_from(series._replace(shape=series.shape._replace(crossing=16)))
    assert abs(found.variance - 1) < 4 * found.variance_error and found.variance_error > 0.02
