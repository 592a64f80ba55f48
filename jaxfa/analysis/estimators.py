"""G, its derivatives and the averages, with their errors, from the series of a measuring run.

The population's total weight Z is unbiased, and its logarithm is not: log <Z> = <log Z> + Var(log Z)/2 + ….
Adding half the long-run variance of the growth is reweighting by Z, expanded in cumulants. Likewise any average
gains its covariance with log Z. That removes the population bias to first order in 1/N_c.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtrit

from jaxfa.analysis.correlation import covariances, long_run_variance, relaxation_blocks
from jaxfa.analysis.series import LADDER, LAGS, Series
from jaxfa.jumps.models.measures import FINAL

LAG_IN_RELAXATION_TIMES = 5
FALSE_DRIFT = 0.005  # the chance that noise alone makes two lags differ
HARMLESS = 0.3  # a drift between two lags, in error bars
# The share of its correction that counts towards an average's error. A population small enough to need that correction
# is also too noisy to show a faint slow mode, which would add about as much.
DOUBT = 0.5
SHARED = 0.1  # the chance that two lineages merge, beyond which a longer stretch is mostly noise
EXPANDABLE = 5.0  # variance of log Z over the window of its estimate, beyond which two cumulants say nothing


class Average(NamedTuple):
    """An average over the biased trajectories, and its standard error."""

    value: Any
    error: Any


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
    variance: float
    variance_error: float
    skewness: float  # of the blocks' log growth
    corrected: bool  # if not, the bias was too large to remove, and counts towards the errors instead


def _settled_rung(table: np.ndarray, lags: Sequence[int], ages: np.ndarray) -> int:
    """The first of the `lags`, along axis 1 of `table`, if no later one contradicts its means.

    Otherwise it is the one after the first that stands, since what is left of the drift may be just too small to see.
    A collapsed genealogy hides a slow mode from the covariances, and not from this.
    """

    def drifts(early: int, late: int) -> bool:
        ends = np.flatnonzero(ages >= lags[late])
        first, second = (table[ends - lags[late] + lags[rung], rung].T.astype(float) for rung in (early, late))
        noise, drift = long_run_variance(second - first, lags[late]), np.abs((second - first).mean(axis=-1))
        limit = noise.variance * stdtrit(noise.freedom, FALSE_DRIFT / 2 / drift.size) ** 2
        limit = np.maximum(limit, HARMLESS**2 * long_run_variance(first, lags[early] + 1).variance)
        return bool(np.any(drift > np.sqrt(limit / len(ends)) + 1e-6 * np.abs(first).mean()))

    rung = next(n for n in range(len(lags)) if not any(drifts(n, late) for late in range(n + 1, len(lags))))
    return min(rung + (rung > 0), len(lags) - 1)


class _Reader:
    """Reads averages off a series, once selection has acted on the blocks and while many ancestors remain."""

    def __init__(self, series: Series) -> None:
        self.series, self.longest = series, max(1, min((int(series.ages.max()) + 1) // 4, LAGS - 1))
        self.relaxation = relaxation_blocks(series.means, series.products, series.ages)
        self.lag = max(1, min(math.ceil(LAG_IN_RELAXATION_TIMES * self.relaxation), self.longest))
        lags = sorted({min(self.lag * 2**doublings, self.longest) for doublings in range(len(LADDER))})
        if rung := _settled_rung(series.means[:, lags], lags, series.ages):
            self.lag = lags[rung]
            self.relaxation = max(self.relaxation, self.lag / LAG_IN_RELAXATION_TIMES)
        self.noise = long_run_variance(series.log_growth, self.lag)
        self.corrected = bool(self.noise.variance * len(series.ages) / self.noise.freedom < EXPANDABLE)

    def average(self, table: np.ndarray, lag: int, width: int) -> Average:
        """Of values along axis 0 that belong to the block `lag` before, and stay correlated for `width` blocks."""
        ends = np.flatnonzero((self.series.ages >= lag) & np.isfinite(table).reshape(len(table), -1).all(axis=1))
        if len(ends) < 8:
            return Average(math.nan, math.nan)
        values, n = table[ends].T.astype(float), len(ends)
        reach = min(2 * width, n // 4)
        shift = covariances(self.series.log_growth[ends - lag], values)[..., n - 1 - reach : n + reach].sum(axis=-1)
        variance = long_run_variance(values, width + 1).variance / n * (1 + (2 * reach + 1) * self.noise.variance)
        if self.corrected:
            return Average(values.mean(axis=-1) + shift, np.sqrt(variance + (DOUBT * shift) ** 2))
        return Average(values.mean(axis=-1), np.sqrt(variance + shift**2))

    def sampled(self, entries: slice) -> Average:
        first = next(rung for rung, lag in enumerate(LADDER) if lag >= self.lag)
        lags = [LADDER[first], *(lag for lag in LADDER[first + 1 :] if lag <= self.longest)]
        table = self.series.samples[:, first:, entries]
        rung = _settled_rung(table, lags, self.series.ages)
        return self.average(table[:, rung], lags[rung], lags[rung])

    def _spreads(self, blocks: int) -> np.ndarray:
        """For each block, the variance of A along the lineages over this many blocks up to it."""
        sums = self.series.means[:, :blocks].sum(axis=1)
        centre = sums[self.series.ages >= blocks - 1].mean()
        return self.series.squares[:, blocks - 1] - centre * (2 * sums - centre)

    def spread(self) -> Average:
        """What one more block adds to that variance, from a stretch and one twice as long. Their ends cancel."""
        most = max(1, (self.longest + 1) // 2)
        # A current's correlations are negative, so no relaxation time shows them. Their tail can be too faint to see,
        # and yet exceed the error of a short stretch.
        shape, mergers = self.series.shape, self.series.mergers / len(self.series.ages)
        least = max(self.lag, math.ceil(min(shape.crossing / shape.block_steps, SHARED / max(mergers, 1e-9))))
        lengths = sorted({min(least * 2**doublings, most) for doublings in range(len(LADDER))})
        table = np.column_stack([(self._spreads(2 * n) - self._spreads(n)) / n for n in lengths])
        lags = [2 * n - 1 for n in lengths]
        rung = _settled_rung(table, lags, self.series.ages)
        value, error = self.average(table[:, rung], lags[rung], lags[rung] + 1)
        before = self.average(table[:, rung - 1], lags[rung - 1], lags[rung - 1] + 1).value if rung else value
        return Average(value, math.hypot(error, DOUBT * (value - before)))


def estimate_from(series: Series) -> Estimates:
    reader, growth, blocks = _Reader(series), series.log_growth, len(series.log_growth)
    (clones, _, block_steps, clock_rate, epsilon, integrated, _), noise = series.shape, reader.noise

    def rate(log_growth: float) -> float:
        return clock_rate * math.expm1(log_growth / block_steps)

    scgf, scgf_raw = rate(growth.mean() + reader.corrected * noise.variance / 2), rate(growth.mean())
    block_time = block_steps / (clock_rate + scgf)
    time = blocks * block_time
    # The noise in the correction counts towards the error.
    growth_error = math.sqrt(noise.variance / blocks + noise.variance**2 / (2 * noise.freedom))
    growth_error = math.hypot(growth_error, 0 if reader.corrected else noise.variance / 2)
    resolution = epsilon / 2 * (abs(scgf) + series.jumps / (clones * time))

    mean, mean_error = (x / block_time for x in reader.average(series.means[:, reader.lag], reader.lag, reader.lag))
    # One jump more or less is the least that the count can be off by, even if no clone ever jumped.
    granularity = 1 / (clones * time) + epsilon * abs(mean)
    mean_error = math.hypot(mean_error, mean * growth_error / block_steps, granularity)

    # A block has a fixed number of steps, and not a fixed time. The last two terms make up for that.
    spread, idle = reader.spread(), reader.sampled(slice(-1, None)) if integrated else Average(0.0, 0.0)
    variance = spread.value / block_time + mean**2 / (clock_rate + scgf) - np.sum(idle.value)
    variance_errors = spread.error / block_time, 2 * mean * mean_error / (clock_rate + scgf), np.sum(idle.error)

    scatter = 1.4826 * np.median(np.abs(growth - np.median(growth)))  # a standard deviation that outliers leave alone
    return Estimates(
        scgf=scgf,
        scgf_error=math.hypot(growth_error / block_time, resolution),
        scgf_raw=scgf_raw,
        mean=float(mean),
        mean_error=mean_error,
        mean_raw=float(series.total * (clock_rate + scgf_raw) / (blocks * block_steps)),
        time=time,
        relaxation_time=reader.relaxation * block_time,
        lag=reader.lag * block_time,
        growth_variance=float(noise.variance / block_time),
        surge=float(growth.max() - np.median(growth) - 5 * scatter),
        merger_rate=series.mergers / time,
        resolution=resolution,
        variance=float(variance),
        variance_error=math.hypot(*variance_errors, granularity),
        skewness=float(np.mean((growth - growth.mean()) ** 3) / (growth.std() ** 3 or 1)),
        corrected=reader.corrected,
    )


def effective_finals(series: Series) -> float:
    """The number of equally weighted configurations that the final profile is worth."""
    first, second = (logsumexp(column) for column in series.finals[:, :2].T)
    return series.shape.clones * float(np.exp(2 * np.asarray(first) - second))


def averages_from(series: Series, shapes: Mapping[str, Sequence[int]]) -> dict[str, Average]:
    """The average of each measure. `shapes` has their names, in the order of the series' entries."""
    if not shapes:
        return {}
    reader, found, start = _Reader(series), {}, 0
    for name, shape in shapes.items():
        found[name], start = reader.sampled(slice(start, start + math.prod(shape))), start + math.prod(shape)
    if series.finals.size:
        weights, profiles = np.exp(series.finals[:, :1] - series.finals[:, 0].max()), series.finals[:, 2:]
        centre = np.sum(weights * profiles, axis=0) / weights.sum()
        found[FINAL] = reader.average(centre + weights / weights.mean() * (profiles - centre), 0, reader.lag)
    samples = series.shape.clones * len(series.ages)

    def finished(name: str, value: np.ndarray, error: np.ndarray) -> Average:
        # An entry that never changed may still do so once in as many samples again.
        error = np.hypot(error, np.ptp(value) / samples + 4 * np.finfo(np.float32).eps * np.abs(value))
        return Average(*(np.reshape(part, shapes["profile" if name == FINAL else name]) for part in (value, error)))

    return {name: finished(name, *average) for name, average in found.items()}
