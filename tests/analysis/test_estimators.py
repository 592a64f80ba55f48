"""The estimators, on series whose answers are known."""

import jax
import numpy as np
import pytest

from jaxfa.analysis.correlation import long_run_variance, relaxation_blocks
from jaxfa.analysis.estimators import estimate_from
from jaxfa.analysis.series import LADDER, Lineages
from tests.analysis.synthetic import autoregressive, series_of
from tests.statistics import assert_mean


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
    runs = [estimate_from(series._replace(log_growth=0.2 * g[None])) for g in autoregressive(rng, 1, (200, 256))]
    assert_mean([run.scgf_raw for run in runs], 0)
    assert np.mean([run.scgf.value for run in runs]) == pytest.approx(variance / 2, rel=0.2)
    assert np.mean([abs(run.scgf.value - variance / 2) < 2 * run.scgf.error for run in runs]) > 0.9


def test_errors_stay_finite_and_positive_with_no_variance():
    still = series_of(np.zeros((4, 256)), np.full(256, -0.5), 1000, 10.0, 1e-7)
    assert estimate_from(still).scgf.error == pytest.approx(-estimate_from(still).scgf.value)
    found = estimate_from(still._replace(events=10**6, shape=still.shape._replace(epsilon=1e-12)))
    assert np.isfinite(jax.tree.leaves(found)).all() and found.mean.value == found.relaxation_time == 0
    assert 0 < found.scgf.error < 1e-8 and 0 < found.mean.error < 1e-4


def test_lineages_follow_their_ancestors():
    added, ancestors = np.array([[1.0, 2, 3], [10, 20, 30]]), np.array([[0, 1, 2], [0, 2, 2]])
    lineages, (means, products, squares, own_squares, samples) = Lineages.start(3, 2).close(
        ancestors, added, added[..., None] * [1, -2], np.full((2, 3), 1 / 3)
    )
    assert lineages.totals.tolist() == [11, 23, 33] and lineages.age == 2
    np.testing.assert_allclose(means[1, :2], [20, 7 / 3])
    np.testing.assert_allclose([products[1, 1], squares[1, 1]], [160 / 3, (11**2 + 23**2 + 33**2) / 3])
    np.testing.assert_allclose(own_squares[1, 0], (1 + 9 + 9) / 3)
    np.testing.assert_allclose(samples[1, 0], [7 / 3, -14 / 3], rtol=1e-6)


def test_clones_count_by_their_shares_of_the_weight():
    added, ancestors = np.array([[1.0, 2, 3], [10, 20, 30]]), np.array([[0, 1, 2], [0, 2, 2]])
    shares = np.array([[1 / 3] * 3, [0.9, 0.1, 0]])
    means, products, _, _, samples = Lineages.start(3, 1).close(ancestors, added, added[..., None], shares)[1]
    np.testing.assert_allclose([*means[1, :2], products[1, 1], samples[1, 0, 0]], [11, 1.2, 15, 1.2], rtol=1e-6)


def test_blocks_do_not_depend_on_how_their_rows_arrive():
    rng, blocks = np.random.default_rng(0), 80
    ancestors, added = np.sort(rng.integers(0, 50, (blocks, 2, 50))), rng.normal(size=(blocks, 2, 50))
    lineages, found, values = Lineages.start(50, 3), [], rng.normal(size=(blocks, 50, 3)).astype(np.float32)
    shares = rng.dirichlet(np.ones(50), blocks)
    for a, x, y, share in zip(ancestors, added, values, shares, strict=True):
        lineages, tables = lineages.extend(a[:1], x[:1]).close(a[1:], x[1:], y[None], share[None])
        found.append(tables)
    block, later = np.arange(blocks)[:, None], ancestors[:, 1]
    whole = Lineages.start(50, 3).close(
        ancestors[block, 0, later], added[block, 0, later] + added[:, 1], values, shares
    )
    for parts, table in zip(zip(*found, strict=True), whole[1], strict=True):
        np.testing.assert_allclose(np.concatenate(parts), table, atol=1e-12)
    np.testing.assert_allclose(lineages.totals, whole[0].totals, atol=1e-12)


@pytest.mark.parametrize("time", [0.3, 3])
def test_the_variance_is_the_long_run_one_along_the_lineages(time):
    found = estimate_from(series_of(autoregressive(np.random.default_rng(0), time, (400, 2048))))
    assert (
        abs(found.variance.value - 1 / np.tanh(1 / (2 * time))) < 4 * found.variance.error < 0.2 * found.variance.value
    )


def test_a_mean_that_drifts_with_the_lag_is_read_later_though_no_covariance_shows_it():
    series = series_of(np.random.default_rng(0).normal(size=(600, 256)))
    drift = np.exp(-np.arange(64) / 3)
    assert estimate_from(series).lag == pytest.approx(1)
    series = series._replace(means=series.means + drift, products=series.products + drift[0] * drift)
    found = estimate_from(series)
    assert abs(found.mean.value) < 4 * found.mean.error < 0.02 and found.relaxation_time > 3
    series = series_of(np.random.default_rng(0).normal(size=(600, 256)))
    value, error, _ = estimate_from(series._replace(samples=series.samples + drift[LADDER, None]), {"x": ()}).averages[
        "x"
    ]
    assert abs(value) < 4 * error < 0.02


def test_a_bias_too_large_to_remove_is_left_in_the_errors():
    growth = np.linspace(-3, 0, 256)
    found = estimate_from(series_of(np.tile(1 - growth, (2, 1)), growth, 10**6, 1e6))
    assert not found.corrected and found.scgf.value == found.scgf_raw and 1 < found.mean.value < 4
    assert found.scgf.error > 1 and found.mean.error > 1


def test_four_populations_halve_the_errors():
    rng = np.random.default_rng(0)
    parts = [(5 + autoregressive(rng, 1, (20, 1024)), 0.02 * rng.normal(size=1024)) for _ in range(4)]
    singles = [estimate_from(series_of(*part, 1000, 1000.0)) for part in parts]
    together = estimate_from(series_of(*map(np.array, zip(*parts, strict=True)), 1000, 1000.0))
    assert abs(together.mean.value - 5) < 4 * together.mean.error
    assert together.time == pytest.approx(sum(single.time for single in singles))
    errors = np.mean([(single.scgf.error, single.mean.error) for single in singles], axis=0)
    assert (together.scgf.error, together.mean.error) == pytest.approx(errors / 2, rel=0.2)


def test_the_variance_takes_in_a_faint_negative_tail_within_the_crossing_time():
    rng = np.random.default_rng(0)
    # The steps of a bounded quantity add to the variance over a short stretch, and nothing in the long run.
    series = series_of(rng.normal(size=(400, 256)) + 0.6 * np.diff(autoregressive(rng, 10, (400, 257))))
    found = estimate_from(series._replace(shape=series.shape._replace(crossing_time=16)))
    assert abs(found.variance.value - 1) < 4 * found.variance.error and found.variance.error > 0.02
