"""G, its derivatives and the averages, with their errors, from the series of a measuring run.

The population's total weight Z is unbiased, and its logarithm is not: log <Z> = <log Z> + Var(log Z)/2 + ….
Adding half the long-run variance of the growth is reweighting by Z, expanded in cumulants. Likewise any average
gains its covariance with log Z. That removes the population bias to first order in 1/N_c.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxfa.analysis.correlation import covariances, long_run_variance, relaxation_blocks
from jaxfa.analysis.pooling import TRUST, Pooled, critical, pool
from jaxfa.analysis.series import LADDER, LAGS, Series
from jaxfa.core.measures import FINAL

RELAXED = 5  # relaxation times after which a start is forgotten. A population must last twice as long
HARMLESS = 0.3  # a drift between two lags, in error bars
# The share of its correction that counts towards an average's error. A population small enough to need that correction
# is also too noisy to show a faint slow mode, which would add about as much.
DOUBT = 0.5
MERGERS = 0.25  # the chance that two lineages merge within a stretch, beyond which they say little about it
EXPANDABLE = 5.0  # variance of log Z over the window of its estimate, beyond which two cumulants say nothing


class Average(NamedTuple):
    """An average over the biased trajectories, and its standard error."""

    value: Any
    error: Any


class Estimates(NamedTuple):
    scgf: Pooled
    mean: Pooled
    variance: Pooled
    averages: dict[str, Pooled]
    scgf_raw: float
    mean_raw: float
    time: float  # of all populations together
    needed_time: float  # for error bars that hold
    relaxation_time: float  # 0 if too short to see
    lag: float  # after which the mean is read off the lineages
    growth_variance: float  # of the log of a population's weight, per unit time
    resolution: float  # the error of G that round-off alone causes
    surge: float  # the share of a population's weight that one rare clone's offspring added, beyond normal scatter
    corrected: bool  # if not, the bias was too large to remove, and counts towards the errors instead


def _by_entry(table: np.ndarray) -> np.ndarray:
    return np.moveaxis(table, (0, 1), (-2, -1)).astype(float)


def _settled_rung(table: np.ndarray, lags: Sequence[int], ages: np.ndarray) -> int:
    """The first of the `lags`, along axis 2 of `table`, if no later one contradicts its means.

    Otherwise it is the one after the first that stands, since what is left of the drift may be just too small to see.
    A collapsed genealogy hides a slow mode from the covariances, and not from this.
    """

    def drifts(early: int, late: int) -> bool:
        ends = np.flatnonzero(ages >= lags[late])
        first, second = (_by_entry(table[:, ends - lags[late] + lags[rung], rung]) for rung in (early, late))
        noise, drift = long_run_variance(second - first, lags[late], True), np.abs((second - first).mean(axis=(-2, -1)))
        limit = noise.variance * critical(noise.freedom, drift.size) ** 2
        limit = np.maximum(limit, HARMLESS**2 * long_run_variance(first, lags[early] + 1).variance)
        return bool(np.any(drift > np.sqrt(limit / (len(table) * len(ends))) + 1e-6 * np.abs(first).mean()))

    rung = next(n for n in range(len(lags)) if not any(drifts(n, late) for late in range(n + 1, len(lags))))
    return min(rung + (rung > 0), len(lags) - 1)


class _Reader:
    """Reads averages off a series, once selection has acted on the blocks and while many ancestors remain."""

    def __init__(self, series: Series, remembered: Any) -> None:
        self.remembered = np.broadcast_to(remembered, series.samples.shape[-1])
        self.series, self.longest = series, max(1, min((int(series.ages.max()) + 1) // 2, LAGS - 1))
        self.relaxation = relaxation_blocks(series.means, series.products, series.ages)
        self.lag = max(1, min(math.ceil(RELAXED * self.relaxation), self.longest))
        lags = sorted({min(self.lag * 2**doublings, self.longest) for doublings in range(len(LADDER))})
        if rung := _settled_rung(series.means[..., lags], lags, series.ages):
            self.lag = lags[rung]
            self.relaxation = max(self.relaxation, self.lag / RELAXED)
        self.noise, shape = long_run_variance(series.log_growth, self.lag), series.shape
        self.corrected = bool(self.noise.variance * series.log_growth.size / self.noise.freedom < EXPANDABLE)
        # Single blocks also show the higher cumulants, which rare surges make large.
        centred = series.log_growth - series.log_growth.mean(axis=1, keepdims=True)
        self.higher = float(np.log1p(np.expm1(np.minimum(centred, 30)).mean()) - centred.var() / 2)
        self.correction = self.corrected * (self.noise.variance / 2 + self.higher)
        growth = series.log_growth.mean() + self.correction
        self.step_rate = float(shape.clock.step_rate(shape.clock.scgf(growth / shape.block_steps)))
        self.block_time = shape.block_steps / self.step_rate
        self.needed_blocks = 2 * RELAXED * max(self.relaxation, shape.least_relaxation / self.block_time)
        lasted = 2 * RELAXED * len(series.ages) / max(self.needed_blocks, 1e-9)  # relaxation times
        # The weight that a population may have wrong: what it remembers of its start at its end, and that of a state
        # which none of its clones happened to enter, but which lasts as long as a crossing.
        self.unseen = math.exp(-lasted) + shape.crossing_time / (shape.clones * len(series.ages) * self.block_time)
        # The error of G that visits to underrated states would cause, if the run had its share of them.
        self.visit, exposure = shape.underrated, shape.clones * series.log_growth.size * self.block_time
        self.underrated = math.sqrt(self.visit.variance / exposure)

    def cautious_lag(self, crossings: float) -> int:
        """The lag, or so many crossing times, as far as lineages stay apart. A slow mode can be too faint to see."""
        apart_for = MERGERS / 2 * self.series.log_growth.size / max(self.series.mergers, 1e-9)
        return max(
            self.lag, min(math.ceil(crossings * self.series.shape.crossing_time / self.block_time), int(apart_for))
        )

    def pooled(self, values: np.ndarray, width: int, inflation: float = 1.0, floor: Any = 0.0) -> Pooled:
        """The mean of values[..., population, block], which stay correlated for `width` blocks."""
        own, shared = (long_run_variance(values, width, shared) for shared in (False, True))
        means, n = np.moveaxis(values.mean(axis=-1), -1, 0), values.shape[-1]
        errors = np.broadcast_to(np.hypot(np.sqrt(own.variance * inflation / n), floor), means.shape)
        value, error, apart = pool(means, errors, freedom=own.freedom)
        # Blocks that are taken about their population's own mean miss a mode that is as slow as the run.
        error = np.maximum(error, np.sqrt(shared.variance * inflation / (n * len(means))))
        # An error that is itself noisy is widened, until large misses are as rare as with a known one.
        error = error * critical(shared.freedom + TRUST) / critical(math.inf)
        # Populations that may remember their starts say no more than that the truth is about as far off as they are.
        is_short = len(self.series.ages) < self.needed_blocks
        return Pooled(value, np.maximum(error, is_short * np.abs(means - value).max(axis=0)), apart)

    def average(self, table: np.ndarray, lag: int, width: int, floor: Any = 0.0) -> Pooled:
        """Of values that belong to the block `lag` before their own, and stay correlated for `width` blocks."""
        is_known = np.isfinite(table).reshape(*table.shape[:2], -1).all(axis=(0, 2))
        if (n := len(ends := np.flatnonzero((self.series.ages >= lag) & is_known))) < 4:
            return Pooled(unknown := np.full(table.shape[2:], math.nan), unknown, False)
        values, reach = _by_entry(table[:, ends]), min(2 * width, len(table) * n // 4, n - 1)
        growth = self.series.log_growth[:, ends - lag]
        shift = covariances(growth, values, True)[..., n - 1 - reach : n + reach].sum(axis=-1)
        value, error, apart = self.pooled(values, width + 1, 1 + (2 * reach + 1) * self.noise.variance, floor)
        return Pooled(value + self.corrected * shift, np.hypot(error, shift * (DOUBT if self.corrected else 1)), apart)

    def sampled(self, entries: slice) -> Pooled:
        first = next(rung for rung, lag in enumerate(LADDER) if lag >= self.lag)
        first -= LADDER[first] > self.longest
        lags = [lag for lag in LADDER[first:] if lag <= self.longest]
        table = self.series.samples[:, :, first:, entries]
        rung = _settled_rung(table, lags, self.series.ages)
        table, lag = table[:, :, rung], lags[rung]
        return self.average(table, lag, lag, self.granularity(table, entries, lag))

    def granularity(self, table: np.ndarray, entries: slice, lag: float, lift: float = 1.0) -> np.ndarray:
        """An entry that never changed may still do so, in one of as many independent samples."""
        series, means = self.series, np.nanmean(table, axis=(0, 1), dtype=float)
        ranges = np.maximum(np.broadcast_to(series.ranges, series.samples.shape[-1])[entries], np.ptp(means))
        ancestors = 1 / (1 / series.shape.clones + lag * series.mergers / series.log_growth.size)
        unseen = min(lift, 1e30) * self.unseen + len(series.means) ** 0.5 * self.underrated * self.visit.duration
        share = min(lag / (ancestors * len(series.ages)) + unseen, 1)
        # Populations may share their starts, so pooling must not shrink what they remember of those.
        return (
            ranges * share
            + len(series.means) ** 0.5 * self.remembered[entries]
            + 8 * np.finfo(series.samples.dtype).eps * np.abs(means)
        )

    def spreads(self, blocks: int) -> np.ndarray:
        """For each block, the variance of A along the lineages over this many blocks up to it."""
        sums = self.series.means[..., :blocks].sum(axis=-1)
        centre = sums[:, self.series.ages >= blocks - 1].mean()
        return self.series.squares[..., blocks - 1] - centre * (2 * sums - centre)

    def spread(self) -> Pooled:
        """What one more block adds to that variance, from a stretch and one twice as long. Their ends cancel."""
        most, series = max(1, (self.longest + 1) // 2), self.series
        # A current's correlations are negative, so no relaxation time shows them. Their tail can be too faint to see,
        # and yet exceed the error of a short stretch.
        # Trajectories can end in states that have the usual mean, and another variance.
        rungs = [lag for lag in LADDER if lag <= self.longest]
        settled = rungs[_settled_rung(series.own_squares, rungs, series.ages)]
        least, wanted = (max(settled, self.cautious_lag(crossings)) for crossings in (1, RELAXED))
        lengths = sorted({min(wanted * 2**doublings, most) for doublings in range(len(LADDER))})

        def added(length: int) -> np.ndarray:
            return (self.spreads(2 * length) - self.spreads(length)) / length

        table = np.stack([added(length) for length in lengths], axis=-1)
        lags = [2 * n - 1 for n in lengths]
        length = lengths[_settled_rung(table, lags, series.ages)]
        (value, error, apart), half, quarter, longer = (
            self.average(added(n), 2 * n - 1, 2 * n) for n in np.clip(np.array([4, 2, 1, 8]) * length // 4, 1, most)
        )
        # Shorter stretches show a drift best. It is taken to go on, unless a longer one shows that it has ended.
        steps = np.abs(np.nan_to_num([value - half.value, (half.value - quarter.value) / 2, longer.value - value]))
        if length < most:
            doubt = max(DOUBT * steps[2], np.fmin(steps[:2].max(), steps[2] + 2 * longer.error))
        else:
            # In a glass each doubling adds about as much as the last, up to a crossing time.
            doubt = steps.max() * (1 + max(0, math.log2(least / most)))
        return Pooled(value, math.hypot(error, doubt), apart)

    def averages(self, shapes: Mapping[str, Sequence[int]]) -> dict[str, Pooled]:
        found, entries, finals = {}, slice(0, 0), self.series.finals
        for name, shape in shapes.items():
            found[name] = self.sampled(entries := slice(entries.stop, entries.stop + math.prod(shape)))
            if math.isinf(self.series.shape.lift):
                found[name] = found[name]._replace(error=found[name].error + self.series.ranges[entries] / 2)
            if name == "profile" and finals.size:
                weights, profiles = softmax(finals[..., :1], axis=1), finals[..., 2:]
                centre = np.sum(weights * profiles, axis=1, keepdims=True)
                table = centre + len(self.series.ages) * weights * (profiles - centre)
                # Uneven weights leave fewer samples that count.
                first, second = np.logaddexp.reduce(finals[..., :2].reshape(-1, 2))
                dilution = np.exp(second - 2 * first) * finals[..., 0].size
                floor = self.granularity(profiles, entries, self.lag * dilution, self.series.shape.lift)
                found[FINAL] = self.average(table, 0, self.lag, floor)
        for name, (value, error, apart) in found.items():
            shape = shapes["profile" if name == FINAL else name]
            found[name] = Pooled(np.reshape(value, shape), np.reshape(error, shape), apart)
        return found


def _surge(growth: np.ndarray) -> float:
    """The share by which the best block outgrew all that normal scatter allows."""
    excess = growth - np.median(growth, axis=1, keepdims=True)
    # The median deviation is 0.67 of a standard one, and outliers leave it alone.
    normal = critical(math.inf, growth.size) * np.median(np.abs(excess)) / 0.67
    return float(np.expm1(np.clip(excess.max() - normal, 0, 30)))


def estimate_from(
    series: Series, shapes: Mapping[str, Sequence[int]] | None = None, remembered: Any = 0.0, amount: float = 1.0
) -> Estimates:
    """`shapes` has the names of the measures, in the order of the series' entries.

    See `Lineages.remembered`, and `Scales.amount`.
    """
    reader, shape, (populations, _) = _Reader(series, remembered), series.shape, series.log_growth.shape
    noise, block_time, step_rate = reader.noise, reader.block_time, reader.step_rate
    time, raw = (
        series.log_growth.size * block_time,
        float(shape.clock.scgf(series.log_growth.mean() / shape.block_steps)),
    )
    rate = series.events / (shape.clones * time)
    if not shape.clock.is_random and shape.least_relaxation:
        # An integrator's terms shrink with its step, so their round-off goes by the model's own rates.
        rate = min(rate, rate / shape.interval + 16 / shape.least_relaxation)
    resolution = shape.epsilon / 2 * (abs(raw) + rate)

    growth, growth_error, apart = reader.pooled(series.log_growth, reader.lag, floor=2 * resolution * block_time)
    # The noise in the correction counts towards the error, and so does all of one that cannot be made.
    doubt = noise.variance * math.sqrt(1 / (2 * noise.freedom) + (not reader.corrected) / 4)
    # An outlier stands for a kind of event that is too rare to average.
    doubt = math.hypot(
        doubt, reader.corrected * reader.higher, (surge := _surge(series.log_growth)) / series.log_growth.size
    )
    value = shape.clock.scgf((growth + reader.correction) / shape.block_steps)
    # Clones that never moved have shown only the growth where they began.
    doubt = math.hypot(doubt, raw * block_time / (1 + series.events))
    scgf = Pooled(float(value), max(math.hypot(growth_error, doubt) / block_time, reader.underrated), apart)

    # One event more or less is the least that a count can be off by, even if no clone ever moved.
    least = populations * amount / (shape.clones * time) + 2 * shape.epsilon * abs(series.total) / time
    # So is one excursion that survived selection. Those of the last block have not met it yet, and show their size.
    excursion = math.sqrt(max(0, np.nan_to_num(shape.clones * reader.spreads(1).mean())))
    lag = min(reader.cautious_lag(RELAXED), reader.longest)
    value, error, apart = reader.average(series.means[..., lag], lag, lag, least * block_time)
    per_step = shape.clock.is_random * value / shape.block_steps
    floors = [
        max(reader.underrated * reader.visit.amount**power, excursion**power / (shape.clones * time))
        for power in (1, 2)
    ]
    error = max(math.hypot(error / block_time, per_step * scgf.error), floors[0])
    mean = Pooled(float(value / block_time), error, apart)

    # A block has a fixed number of steps, which need not be a fixed time. The last two terms make up for that.
    spread, excess = reader.spread(), reader.sampled(slice(-1, None)) if shape.has_excess else Pooled(0.0, 0.0, False)
    value = spread.value / block_time + per_step * mean.value - np.sum(excess.value)
    error = math.hypot(spread.error / block_time, 2 * per_step * mean.error, np.sum(excess.error), least * amount)
    error = max(error, floors[1])
    if (lasted := time / populations) < (needed := reader.needed_blocks * block_time):
        # All populations may be on the same side of the slowest mode. G'' gives its size, and has missed its tail.
        size = math.sqrt(abs(np.nan_to_num(value)) * RELAXED / needed)
        mean = mean._replace(error=math.hypot(mean.error, size * min(1, needed / (2 * RELAXED * lasted))))
        error = math.hypot(error, value * needed / (2 * lasted))

    return Estimates(
        scgf=scgf,
        mean=mean,
        variance=Pooled(float(value), error, spread.apart),
        averages=reader.averages(shapes or {}),
        scgf_raw=raw,
        mean_raw=float(series.total / time * shape.clock.step_rate(raw) / step_rate),
        time=time,
        needed_time=populations * needed,
        relaxation_time=reader.relaxation * block_time,
        lag=lag * block_time,
        growth_variance=float(noise.variance / block_time),
        resolution=resolution,
        surge=surge,
        corrected=reader.corrected,
    )
