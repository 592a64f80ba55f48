"""The estimators and the rules for errors, lags and tails, on series whose answers are known."""

import jax
import numpy as np
import pytest

from jaxfa.analysis.estimators import estimate_from
from jaxfa.analysis.jackknife import Jackknife
from jaxfa.analysis.tails import VISITS, through_the_lag, unseen
from jaxfa.core.trial import Probes
from tests.analysis.synthetic import CLOCK, KNOWN, autoregressive, estimates, tally_of
from tests.statistics import assert_mean


@pytest.mark.parametrize(("time", "covered"), [(0.1, 0.94), (4, 0.94), (25, 0.9)])
def test_error_bars_cover_the_mean_of_a_correlated_series_and_are_not_inflated(time, covered):
    # The last is the shortest run that passes its checks.
    batches = autoregressive(np.random.default_rng(0), time, (2000, 4, 256)).reshape(2000, 4, 16, 16).mean(axis=-1)
    jackknife = Jackknife(4, 16)
    sums = jackknife.sums(np.stack([batches.transpose(1, 2, 0), np.ones((4, 16, 2000))], axis=-1))
    value, error, *_ = jackknife.read(sums[..., 0] / sums[..., 1])
    assert np.mean(np.abs(value) < 2 * error) > covered and np.mean(np.abs(value) < error) < 0.8


@pytest.mark.parametrize("time", [1.5, 8])
def test_the_relaxation_time_is_measured(time):
    found = estimates(5 + autoregressive(np.random.default_rng(0), time, (4, 200, 1024)))
    assert found.relaxation_time == pytest.approx(time, rel=0.3)


def test_the_bias_of_the_logarithm_is_removed():
    # For normal log growth with long-run variance σ², the weight grows at the mean plus σ²/2.
    rng, variance = np.random.default_rng(0), 0.1**2 / np.tanh(1 / 2)
    runs = [estimates(np.ones((4, 2, 512)), 0.1 * each) for each in autoregressive(rng, 1, (60, 4, 512))]
    assert_mean([run.scgf_raw for run in runs], 0)
    assert np.mean([run.lineage[0].value - run.scgf_raw for run in runs]) == pytest.approx(variance / 2, rel=0.2)
    assert np.mean([abs(run.lineage[0].value - variance / 2) < 2 * run.lineage[0].error for run in runs]) > 0.9


def test_errors_stay_finite_and_positive_with_no_variance():
    still = tally_of(np.zeros((4, 2, 64)), np.full((4, 64), -0.5))
    assert estimate_from(still._replace(events=0), CLOCK, KNOWN).lineage[0].error == pytest.approx(0.5)
    found = estimate_from(still, CLOCK, KNOWN._replace(amount=1.0))
    assert np.isfinite(jax.tree.leaves(found.lineage)).all() and found.lineage[1].value == found.relaxation_time == 0
    assert 0 < found.lineage[0].error < 1e-8 and found.lineage[1].error == pytest.approx(4 / (4 * 2 * 64))


@pytest.mark.parametrize("time", [0.3, 3])
def test_the_variance_is_the_long_run_one_along_the_lineages(time):
    value, error, *_ = estimates(autoregressive(np.random.default_rng(0), time, (4, 200, 1024))).lineage[2]
    assert abs(value - 1 / np.tanh(1 / (2 * time))) < 4 * error < 0.2 * value


def test_a_value_that_drifts_with_the_lag_is_read_later():
    jackknife, noise = Jackknife(4, 16), np.random.default_rng(0).normal(size=(4, 16, 1)) / 100
    values = jackknife.sums(noise) / jackknife.sums(np.ones((4, 16, 1))) + np.zeros(8)
    assert jackknife.settled(values, 0, 1e-9).level == 1 and jackknife.settled(values, 3, 1e-9).level == 4
    found = jackknife.settled(values + np.exp(-(2 ** np.arange(8)) / 3), 0)
    assert abs(found.value) < 4 * found.error < 0.02 and found.level > 4 and not found.is_drifting
    assert jackknife.settled(values + np.arange(8), 0).is_drifting


def test_a_bias_too_large_to_remove_is_left_in_the_errors():
    growth = np.tile(np.linspace(-3, 0, 256), (4, 1))
    found = estimates(np.repeat(1 - growth[:, None], 2, axis=1), growth)
    assert not found.is_even and found.lineage[0].error > abs(found.lineage[0].value - found.scgf_raw) > 1


def test_the_error_covers_populations_that_disagree():
    added = 5 + np.random.default_rng(0).normal(size=(4, 200, 128)) + np.array([0, 0, 0, 1])[:, None, None]
    mean = estimates(added).lineage[1]
    assert mean.apart and max(mean.value - 5, 6 - mean.value) < mean.error


def test_what_the_lineages_never_forget_counts_in_full():
    rng = np.random.default_rng(0)
    frozen = np.arange(200)[:, None] % 2 + 0.1 * rng.normal(size=(4, 200, 128))
    assert estimates(frozen).averages["x"].error == pytest.approx(0.5, rel=0.05)
    assert estimates(autoregressive(rng, 2, (4, 200, 128))).averages["x"].error < 0.02


def test_the_variance_takes_in_a_faint_negative_tail_within_the_crossing_time():
    rng = np.random.default_rng(0)
    # The steps of a bounded quantity add to the variance over a short stretch, and nothing in the long run.
    added = rng.normal(size=(4, 200, 512)) + 0.6 * np.diff(autoregressive(rng, 10, (4, 200, 513)))
    value, error, *_ = estimates(added, crossing_time=16.0).lineage[2]
    assert abs(value - 1) < 4 * error and error > 0.01


def test_the_variance_allows_for_correlations_that_outlast_its_longest_lag():
    rng, times = np.random.default_rng(0), 4.0 ** np.arange(5)
    # Every mode adds about 1 to the long-run variance.
    added = sum(autoregressive(rng, time, (4, 200, 64)) / np.sqrt(2 * time) for time in times)
    truth, (value, error, *_) = (
        np.sum(1 / np.tanh(1 / (2 * times)) / (2 * times)),
        estimates(added, crossing_time=times[-1]).lineage[2],
    )
    assert 1 < truth - value < 2 * error


@pytest.mark.parametrize(("inflow", "expected"), [(1e-9, 1e-9 * 7), (1.0, VISITS * 7 / 1e6)])
def test_an_unseen_state_counts_in_full_and_a_common_one_by_a_few_visits(inflow, expected):
    probes = Probes(None, np.full((1, 50), inflow), np.ones((1, 50)), -np.ones((1, 50)))
    assert unseen(probes, np.full((1, 50, 3), 7.0), 0.0, (0.5, 100, 1e6)) == pytest.approx([expected] * 3)


def test_a_state_that_the_control_underrates_has_fewer_and_larger_visits():
    def effect(outflow):
        return unseen(
            Probes(None, np.ones((1, 50)), np.full((1, 50), outflow), -np.ones((1, 50))),
            np.ones((1, 50, 3)),
            0.0,
            (0, 100, 1e6),
        )

    assert effect(10.0) == pytest.approx(10 * effect(1.0))
    assert through_the_lag(np.array([0.1, 0, 0]), 3.0) == pytest.approx([0.1, 0.3, 0.9])


def test_a_trend_that_all_populations_share_counts_in_full():
    growth = 0.01 * np.random.default_rng(0).normal(size=(4, 256)) + 0.05 * np.exp(-np.arange(256) / 200)
    scgf = estimates(np.ones((4, 2, 256)), growth).lineage[0]
    assert scgf.error < scgf.value < 2 * scgf.error


def test_a_long_lag_that_is_quiet_by_chance_keeps_the_noise_of_a_shorter_one():
    jackknife, batches = Jackknife(4, 16), np.random.default_rng(0).normal(size=(4, 16, 5))
    batches[..., -1] /= 10
    values = jackknife.sums(batches) / jackknife.sums(np.ones_like(batches))
    assert jackknife.settled(values, 3).error >= jackknife.noise(values[:, 2]) > 5 * jackknife.noise(values[:, 4])
