"""G, its derivatives and the averages, from the sums of a run. There are two estimators, which fail in different ways.

The *lineage* estimator takes the cumulants of the weight and of the amounts over a window of two lags, less those over
one, so that the ends of the windows cancel. The *local* estimator averages the local values of a trial function, and
corrects them by their correlation with the past. `jackknife` gives the errors and the lags.
"""

import bisect
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.batches import Tally
from jaxfa.analysis.jackknife import Jackknife, Reading
from jaxfa.core.clock import Clock
from jaxfa.core.measures import FINAL
from jaxfa.core.tally import ADDED, EXCESS, LAGS, MEASURED, MERGERS, MOST_EXPONENT, ORDER

RELAXED = 5  # relaxation times after which a start is forgotten. A population must last twice as long
MERGING = 0.25  # the chance that two lineages merge within a stretch, beyond which they say little about it
UNEVEN = 1.0  # the variance of a population's log growth over a window, beyond which its weights cannot be averaged
SCALARS = ("scgf", "mean", "variance")


class Yardsticks(NamedTuple):
    """What is known of the model's scales before any sum is taken."""

    sweep_time: float  # in which every part of the system moves once
    crossing_time: float  # in which one phase can invade the other, or the stillest clone moves a few times
    least_relaxation: float  # a floor for the relaxation time, which can be too faint to measure
    amount: float  # the most that one jump adds to A
    epsilon: float  # of the floats in which the clones run
    ranges: np.ndarray  # of the measured entries, over the starts


class Estimates(NamedTuple):
    lineage: list[Reading]  # G, the mean and G''
    local: list[Reading]  # the same, or nothing
    averages: dict[str, Reading]
    scgf_raw: float
    mean_raw: float
    time: float  # of all populations together
    row_time: float
    relaxation_time: float  # of A along the lineages, or 0 if it is too short to see
    growth_variance: float  # of the log of a population's weight, per unit time
    merging_rate: float  # of two lineages
    is_even: bool  # whether the populations' weights can be averaged over the shortest lags
    resolution: float  # the error of G that round-off alone causes
    swing: float  # the standard deviation of b in `local_sums`
    finals_worth: float  # the configurations on which the final profile rests


def last_level(tally: Tally) -> tuple[int, np.ndarray]:
    """The longest lag that fits into a run four times and whose weights are even. Also the variances of their logs."""
    count, mean, square = np.moveaxis(tally.sums.weights.sum(axis=(0, 1)), -1, 0)
    with np.errstate(all="ignore"):
        variances = square / count - (mean / count) ** 2
        is_usable = (tally.rows >= 4 * LAGS) & (variances <= UNEVEN) & (np.abs(mean / count) < 3 / 4 * MOST_EXPONENT)
    return max(1, int(np.argmin(np.append(is_usable, False))) - 1), variances


class Windows(NamedTuple):
    """Cumulants along the lineages. The axes are the subset, the level, two lags or one, and the amount."""

    log_weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray) -> "Windows":
        means, squares = np.split(sums[..., 1:] / sums[..., :1], 2, axis=-1)
        variances = squares - means**2
        # A variance that is so small a part of the square is round-off.
        return cls(np.log(sums[..., :1]), means, np.where(variances < 1e-5 * squares, 0, variances))

    def per_row(self) -> "Windows":
        """What one more row adds to each cumulant, with no axis for the length of the window."""
        return Windows._make((x[:, :, 0] - x[:, :, 1]) / LAGS[: x.shape[1], None] for x in self)

    def relaxation_rows(self, jackknife: Jackknife, amount: int) -> float:
        """Over many rows the variance grows as (rows - τ). This is that τ, at the lag which shows it best."""
        long, short = np.moveaxis(self.variances[..., amount], -1, 0)
        times = LAGS[: long.shape[1]] * (long - 2 * short) / np.maximum(long - short, short / 2)
        certain = np.nan_to_num(times[0] - 3 * jackknife.noise(times))
        return float(times[0, certain.argmax()]) if certain.max() > 0 else 0.0

    def remembered(self, rows: int) -> np.ndarray:
        """For each amount, the part of its spread among the lineages that they keep for a whole run of so many rows."""
        (long, short), lag = self.variances[0, -1], LAGS[self.variances.shape[1] - 1]
        return np.nan_to_num(np.sqrt(short) / lag * np.clip(long / (2 * short) - 1, 0, 1) ** (rows / lag))


def _lineage_values(tally: Tally, clock: Clock, windows: Windows) -> list[np.ndarray]:
    (growth, means, variances), row = windows.per_row(), tally.steps / (tally.populations * tally.rows)
    scgf = clock.scgf(tally.centres.growth + growth[..., 0] / row)
    per_step, step_rate = (tally.centres.amounts[ADDED] + means[..., ADDED]) / row, clock.step_rate(scgf)
    # A row has a fixed number of steps, which need not be a fixed time. The last two terms make up for that.
    variance = step_rate * (variances[..., ADDED] / row + clock.is_random * per_step**2)
    return [scgf, per_step * step_rate, variance - (tally.centres.amounts[EXCESS] + means[..., EXCESS])]


def _local_values(sums: np.ndarray, centres: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The weighted mean of E at the field s + σ, and its first two derivatives. Also the variance of b.

    The local values are e = E, k = -∂E/∂s and x = ∂²E/∂s². b and c are minus the first and the second derivative of a
    lineage's log weight by s. So the mean of A, for one, is <k> + cov(e, b).
    """
    _, e, k, x, b, eb, kb, bb, ebb, c, ec = np.moveaxis(sums / sums[..., :1], -1, 0)
    cov_eb = eb - e * b
    values = e, k + cov_eb, x + 2 * (kb - k * b) + (ebb - e * bb - 2 * b * cov_eb) - (ec - e * c)
    return [centre + value for centre, value in zip(centres, values, strict=True)], bb[0] - b[0] ** 2


@np.errstate(all="ignore")
def estimate_from(
    tally: Tally, clock: Clock, known: Yardsticks, shapes: Mapping[str, Sequence[int]] | None = None, slowest: float = 0
) -> Estimates:
    """`shapes` has the names of the measures, in the order of their entries. No lag is shorter than `slowest`."""
    sums, (last, weight_variances) = tally.filled, last_level(tally)
    jackknife = Jackknife(*sums.rows.shape[:2])
    windows = Windows.of(jackknife.sums(sums.windows[:, :, : last + 1]))
    plain_values, raw = _lineage_values(tally, clock, windows), float(clock.scgf(tally.growth))
    time = tally.steps / float(clock.step_rate(plain_values[0][0, 0]))
    row_time, exposure = time / (tally.populations * tally.rows), tally.clones * time
    relaxation, merging_rate = windows.relaxation_rows(jackknife, ADDED), sums.rows[..., MERGERS].sum() / time
    slowest = max(slowest, row_time * max(relaxation, windows.relaxation_rows(jackknife, ORDER)))
    # A slow mode can be too faint to see. So the cautious lag is two crossing times, or less if by then two lineages
    # would have merged with a chance of MERGING / 4.
    cautious_lag = max(slowest, min(2 * known.crossing_time, MERGING / 4 / (merging_rate + 1e-300)))
    level_of = functools.partial(bisect.bisect_left, LAGS * row_time)
    first, cautious = level_of(slowest), level_of(cautious_lag)

    # Round-off goes by the size of the terms that cancel. Those of an integrator shrink with its step.
    rate = tally.events / exposure if clock.is_random else 16 / known.sweep_time
    rounding = known.epsilon * np.array([1 / 2, 2, 8])
    rounding *= np.abs([x[0, 0] for x in plain_values]) + rate * np.array([1, known.amount, known.amount**2])
    remembered = windows.remembered(tally.rows)
    # Errors from differences between lineages that do not relax within the run. A rate that a lineage keeps for so long
    # shifts the mean, and adds twice its square times that time to G''.
    frozen_rate = remembered[ADDED] / row_time
    frozen_errors = 0, frozen_rate, 2 * frozen_rate**2 * tally.rows * row_time

    def read_scalars(values: list[np.ndarray], later_level: int, floors: np.ndarray, is_fixed: bool) -> list[Reading]:
        """The derivatives start from `later_level`. A slow mode shows best in G'', so the mean has at least its lag."""
        (scgf, mean, variance), floors = values, np.nan_to_num(floors)
        variance = jackknife.settled(variance, later_level, floors[2], is_fixed)
        # `settled` starts one level above the one that it is given.
        mean = jackknife.settled(mean, max(later_level, variance.level - 1), floors[1], is_fixed)
        found = jackknife.settled(scgf, first, floors[0], is_fixed), mean, variance
        return [x._replace(error=math.hypot(x.error, more)) for x, more in zip(found, frozen_errors, strict=True)]

    # One event more or less is the least that a count can be off by, even if no clone ever moved.
    one_event = [abs(raw) / (1 + tally.events), *(tally.populations * known.amount**n / exposure for n in (1, 2))]
    lineage, local, swing = read_scalars(plain_values, cautious, rounding + one_event, is_fixed=True), [], 0.0
    if not (is_even := bool(weight_variances[1] <= UNEVEN)):
        lineage[0] = lineage[0]._replace(error=math.hypot(lineage[0].error, lineage[0].value - raw))
    if sums.local.any():
        values, swings = _local_values(jackknife.sums(sums.local[:, :, : last + 1]), tally.centres.local)
        # From a lag of one row to two, the local G'' changes by some share of what the lineages' G'' does. The trial
        # function may have left that share of the slow modes too, so it needs that share of the cautious lag.
        changes = (x[2][:, 1] - x[2][:, 0] for x in (values, plain_values))
        residual = np.fmin(1, np.divide(*(change[0] ** 2 + jackknife.noise(change) ** 2 for change in changes)))
        local = read_scalars(values, level_of(max(slowest, residual * cautious_lag)), rounding, is_fixed=False)
        if first > last:
            # With too short a lag its values may stand still, and yet be as far off as the trial function is.
            local = [x._replace(error=max(x.error, y.error)) for x, y in zip(local, lineage, strict=True)]
        if first > last + 1:
            # The trial function shows a mode that outlasts the run. The lineages cannot see what it does to them.
            lineage = [x._replace(error=max(x.error, y.error)) for x, y in zip(lineage, local, strict=True)]
        swing = float(np.sqrt(np.abs(swings[local[1].level])))

    def average(values: np.ndarray, entries: np.ndarray, samples: float) -> Reading:
        """An entry that never changed may still do so, in one more of the independent samples."""
        values = tally.centres.amounts[MEASURED + entries] + values
        floor = known.ranges[entries] / samples + 8 * known.epsilon * np.abs(values[0, 0])
        # Unlike G'', an average adds up nothing over the lag, so it needs one doubling less.
        found = jackknife.settled(values, max(first, cautious - 1), floor)
        return found._replace(error=np.hypot(found.error, remembered[MEASURED + entries]))

    lasting = max(LAGS[min(cautious, last)] * row_time, known.crossing_time)
    samples, averages, start, worth = time / lasting / (1 / tally.clones + lasting * merging_rate), {}, 0, math.inf
    for name, shape in (shapes or {}).items():
        entries = np.arange(start, start := start + math.prod(shape)).reshape(shape)
        averages[name] = average(windows.per_row().means[..., MEASURED + entries], entries, samples / 2)
        if name == "profile" and sums.finals.size:
            finals = jackknife.sums(sums.finals[:, :, : last + 1])
            evenness = finals[0, 0, 0] ** 2 / (finals[0, 0, 1] * sums.windows[:, :, 0, 0, 0].sum())
            profile = (finals[..., 2:] / finals[..., :1]).reshape(*finals.shape[:2], *shape)
            averages[FINAL] = average(profile, entries, samples / 2 * evenness)
            worth = float(evenness * tally.clones * tally.populations * tally.rows)

    level, added = min(first + 1, last), tally.centres.amounts[ADDED] + tally.total / tally.rows
    return Estimates(
        lineage=lineage,
        local=local,
        averages=averages,
        scgf_raw=raw,
        mean_raw=float(added * tally.populations * tally.rows / tally.steps * clock.step_rate(raw)),
        time=time,
        row_time=row_time,
        relaxation_time=relaxation * row_time,
        growth_variance=float(weight_variances[level] / (2 * LAGS[level] * row_time)),
        merging_rate=float(merging_rate),
        is_even=is_even,
        resolution=float(rounding[0]),
        swing=swing,
        finals_worth=worth,
    )
