"""G and the mean, with their errors, from the summary series of a measuring run."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.correlation import covariances, long_run_variance, relaxation_blocks
from jaxfa.analysis.series import LAGS, Series

LAG_IN_RELAXATION_TIMES = 5


class Estimates(NamedTuple):
    scgf: float
    scgf_error: float
    scgf_raw: float
    mean: float
    mean_error: float
    mean_raw: float
    time: float  # that the run lasted
    relaxation_time: float  # 0 if too short to see
    lag: float  # after which the mean is read off the lineages
    growth_variance: float  # of the log of the population's weight, per unit time
    surge: float  # the largest log growth of a block above the median, less what normal scatter would give
    merger_rate: float  # at which two lineages merge
    resolution: float  # the error of G that round-off alone causes


def estimate_from(series: Series) -> Estimates:
    """Remove the population bias to first order in 1/N_c, and find the errors.

    The population's total weight Z is unbiased, and its logarithm is not: log <Z> = <log Z> + Var(log Z)/2 + ….
    Adding half the long-run variance of the growth is reweighting by Z, expanded in cumulants. Likewise the mean
    gains its covariance with log Z.
    """
    growth, clock_rate, clones, blocks = series.log_growth, series.clock_rate, series.clones, len(series.log_growth)
    relaxation = relaxation_blocks(series.means[..., 0], series.products[..., 0], series.ages)
    lag = max(1, min(math.ceil(LAG_IN_RELAXATION_TIMES * relaxation), (int(series.ages.max()) + 1) // 4, LAGS - 1))

    def rate(log_growth: float) -> float:
        return clock_rate * math.expm1(log_growth / series.block_steps)

    noise = long_run_variance(growth, lag)
    scgf = rate(growth.mean() + noise.variance / 2)
    block_time = series.block_steps / (clock_rate + scgf)
    time = blocks * block_time
    # The noise in the correction counts towards the error.
    growth_error = math.sqrt(noise.variance / blocks + noise.variance**2 / (2 * noise.freedom))
    resolution = series.epsilon / 2 * (abs(scgf) + series.jumps / (clones * time))

    # Each block is read off when it is `lag` blocks old: selection has acted on it, and many ancestors remain.
    readings = np.flatnonzero(series.ages >= lag)
    lagged = series.means[readings, lag, 0]
    scatter, n = long_run_variance(lagged, lag + 1), len(lagged)
    reach = min(2 * lag, n // 4)
    shift = covariances(growth[readings - lag], lagged)[n - 1 - reach : n + reach].sum()
    mean = (lagged.mean() + shift) / block_time
    mean_error = math.sqrt(scatter.variance / n * (1 + (2 * reach + 1) * noise.variance)) / block_time
    # One jump more or less is the least that the count can be off by, even if no clone ever jumped.
    granularity = 1 / (clones * time) + series.epsilon * abs(mean)

    spread = 1.4826 * np.median(np.abs(growth - np.median(growth)))  # a standard deviation that outliers leave alone
    scgf_raw = rate(growth.mean())
    return Estimates(
        scgf=scgf,
        scgf_error=math.hypot(growth_error / block_time, resolution),
        scgf_raw=scgf_raw,
        mean=float(mean),
        mean_error=math.hypot(mean_error, mean * growth_error / series.block_steps, granularity),
        mean_raw=float(series.totals[0] * (clock_rate + scgf_raw) / (blocks * series.block_steps)),
        time=time,
        relaxation_time=relaxation * block_time,
        lag=lag * block_time,
        growth_variance=noise.variance / block_time,
        surge=float(growth.max() - np.median(growth) - 5 * spread),
        merger_rate=series.mergers / time,
        resolution=resolution,
    )
