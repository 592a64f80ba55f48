"""Checks on whether a run can be trusted. Each gives a `Caution` or None."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.coexistence import mixing
from jaxfa.analysis.correlation import long_run_variance
from jaxfa.analysis.estimators import Estimates, effective_finals
from jaxfa.analysis.series import Series

RELAXATION_TIMES = 25  # that a run must last
MERGERS = 0.25  # per relaxation time, above which the genealogy has collapsed
SURGE = 0.7  # an outlier in the log growth that more than doubles the population's weight
SKEWED = 1.5  # beyond which such outliers rule the scatter of the growth, and half of that surge is too much
FEW_CLONES = 10
FEW_EVENTS = 30  # of a kind, below which their effect cannot be averaged
FEW_FINALS = 200  # equally weighted configurations, below which uneven weights hide their own error
UNSETTLED = 0.4  # change in U/2 during the last round, above which learning has not converged
BOUNDING_ROUNDS = 3
APART = 0.3  # `mixing`, below which the two phases count as separate
NEGLIGIBLE = 1e-3  # share of the time that the biased trajectories spend in a phase
TAKEOVER = 1.6  # log of the advantage with which one clone from another phase upsets the population


class Caution(NamedTuple):
    """A reason to doubt a result. `code` names a section of docs/warnings.md, and `message` says what to change."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"warning [{self.code}]: {self.message}"


class Contest(NamedTuple):
    """Two stratified populations, which started in the least active phase and in the typical one."""

    log_z: np.ndarray  # [start, row, phase reached]: the log weight there, over the total a row before
    growth: np.ndarray  # [start, row]: the log growth of the total
    steps: np.ndarray  # [start, row]
    clock_rate: float

    @property
    def mixed(self) -> float:
        return float(mixing(self.log_z[:, -1]))

    def lead(self) -> tuple[float, float]:
        """By how much the second outgrew the first, each in its own phase, in the later half; and the error."""
        own = self.log_z[[0, 1], :, [0, 1]]
        half = own.shape[1] // 2
        with np.errstate(invalid="ignore"):
            rates = (np.diff(own, axis=1) + self.growth[:, :-1])[:, -half:] / self.steps[:, -half:]
            gains = (rates[1] - rates[0]) * self.steps[:, -half:].mean()
        if not np.isfinite(gains).all():
            return 0.0, math.inf
        return gains.sum(), math.sqrt(half * long_run_variance(gains, half // 8).variance)

    @property
    def winner(self) -> int | None:
        """The phase that grows faster, if the two have stayed apart and the difference is clear."""
        if self.mixed > APART:
            return None
        lead, error = self.lead()
        return int(lead > 0) if abs(lead) > 4 * error + 0.2 else None

    @property
    def is_open(self) -> bool:
        return self.mixed <= APART and self.winner is None


def check_length(estimates: Estimates, least_relaxation: float) -> Caution | None:
    """Whether the run outlasts its relaxation time, which can be too faint to measure and so has a floor."""
    relaxation = max(estimates.relaxation_time, least_relaxation)
    if estimates.time >= RELAXATION_TIMES * relaxation:
        return None
    return Caution(
        "run-too-short",
        f"the run lasts only {estimates.time / relaxation:.2g} relaxation times, and the error bars need "
        f"{RELAXATION_TIMES}; raise the time to {4 * RELAXATION_TIMES * relaxation:.0e} or more",
    )


def check_population(estimates: Estimates, clones: int, least_relaxation: float) -> Caution | None:
    """Whether lineages stay apart for longer than they take to relax, as the removal of the bias assumes."""
    mergers = max(estimates.merger_rate, estimates.growth_variance) * max(estimates.relaxation_time, least_relaxation)
    if mergers > MERGERS:
        cause = f"the clones descend from one ancestor within {1 / mergers:.2g} relaxation times"
        needed = 4 * clones * mergers / MERGERS
    elif not estimates.corrected:
        cause, needed = "the population's weight fluctuates too much for its bias to be removed", 10 * clones
    elif estimates.surge > SURGE / (1 + (estimates.skewness > SKEWED)):
        cause, needed = (
            "a rare clone rivalled all the others together, and such events were too few to average",
            10 * clones,
        )
    elif clones < FEW_CLONES and estimates.growth_variance / 2 > estimates.resolution:
        cause, needed = f"{clones} clones are too few for weights that fluctuate", 10 * FEW_CLONES
    else:
        return None
    if not estimates.corrected:
        cause += ", so the values are the raw ones"
    return Caution("population-too-small", f"{cause}; use {needed:.0e} clones or more, or a better control")


def check_jumps(
    estimates: Estimates, clones: int, rates: np.ndarray, increments: np.ndarray, s: float
) -> Caution | None:
    """Whether standard cloning can average the weights exp(-sa) of its jumps. The arrays are [clone, move]."""
    gains = np.expm1(np.minimum(-s * increments, 600))
    levels = np.unique(gains[gains > 0])[::-1][:4096]
    for level in levels[np.unique(np.geomspace(1, len(levels), 16).astype(int)) - 1] if len(levels) else ():
        heavy = np.where(gains >= level, rates, 0)
        events, growth = heavy.sum(axis=1).mean() * clones * estimates.time, (heavy * gains).sum(axis=1).mean()
        if (events < FEW_EVENTS or level > clones) and growth > 2 * estimates.scgf_error:
            return Caution(
                "rare-move",
                f"a move multiplies a clone's weight by {1 + level:.2g}, and {clones} clones make about {events:.2g} "
                f"such moves in this run. They add {growth:.2g} to G, and cannot be averaged; use a control, or "
                "`control=lambda config: 0.0` from Python, which makes them as often as they matter",
            )
    return None


def check_finals(series: Series) -> Caution | None:
    """Whether the weights that take the control out of the final profile are even enough to average."""
    if not series.finals.size:
        return None
    if (worth := effective_finals(series)) > min(FEW_FINALS, len(series.ages) * series.shape.clones / 10):
        return None
    return Caution(
        "uneven-weights",
        f"final_profile rests on about {worth:.0f} configurations, because the control differs so much among the "
        "clones; raise the time, or measure it with no control. The other values are not affected",
    )


def check_starts(energies: np.ndarray, replicas: int) -> Caution | None:
    """The same for the weights with which finite times begin, given U of one replica's starts."""
    if math.log(len(energies) * replicas / FEW_FINALS) > (energies / 2).var() or not energies.any():
        return None
    cause = f"the control gives the starts weights that differ by factors of exp({energies.std() / 2:.2g})"
    return Caution("uneven-weights", f"{cause}, so a few decide the result; use more clones, or no control")


def check_target(estimates: Estimates, error: float | None, time: float | None) -> Caution | None:
    """Whether the run reached the error that was asked for, or else was not cut short of this time."""
    if error is not None and estimates.scgf_error > error:
        floor = f"round-off alone causes {estimates.resolution:.1g}, so set JAX_ENABLE_X64=1"
        remedy = floor if estimates.resolution >= error else "extend the run, or allow it more seconds"
        cause = f"the error is {estimates.scgf_error:.2g}, and {error:g} was asked for; {remedy}"
    elif error is None and time is not None:
        cause = f"the seconds ran out at time {estimates.time:.3g} of {time:g}; extend the run, or allow it more"
    else:
        return None
    return Caution("target-missed", cause)


def check_learning(changes: np.ndarray) -> Caution | None:
    """Whether the last round of learning left the control nearly as it was."""
    if len(changes) == 0 or changes[-1] <= UNSETTLED:
        return None
    return Caution(
        "learning-not-converged",
        f"the last of {len(changes)} rounds still changed the clones' log weights by {changes[-1]:.2g}; "
        "use more iterations or another update",
    )


def check_bound(estimates: Estimates, history: np.ndarray, round_time: float) -> Caution | None:
    """Whether G reaches the mean of V in the last rounds of learning, which is a lower bound under any control."""
    if len(history) < BOUNDING_ROUNDS:
        return None
    growth, variance, _ = history[-BOUNDING_ROUNDS:].T
    # The clones of a round may share one lineage, and may have missed a jump of great weight.
    bound = np.median(growth) - 3 * math.sqrt(variance.max() / round_time) - 3 / round_time
    if estimates.scgf + 3 * estimates.scgf_error * estimates.corrected >= bound:
        return None
    return Caution(
        "below-bound",
        f"the population grows more slowly than the clones did while they learned, by {bound - estimates.scgf:.2g} or "
        "more, so the control has led it astray; try another seed, another update or no control",
    )


def check_staying(estimates: Estimates, staying: float) -> Caution | None:
    """Whether G reaches the growth rate of a trajectory that never jumps, which is a lower bound too."""
    if estimates.scgf + 3 * estimates.scgf_error >= staying:
        return None
    return Caution(
        "below-bound",
        f"a trajectory that stays in one configuration gives G ≥ {staying:.6g}, so the population has missed a phase; "
        "compare with other seeds, more clones and another control",
    )


def check_phase(estimates: Estimates, contest: Contest, handicaps: np.ndarray, dilution: float) -> Caution | None:
    """Whether a phase that matters can have been missed.

    `handicaps` are the logs of the factors that the control adds to the weight of each start. The measured population
    has `dilution` times as many clones as each of the contest's.
    """
    times = np.cumsum(contest.steps, axis=1) / (contest.clock_rate + estimates.scgf)
    remedy = "use a control that sees the size of the inactive region, and compare with ten times as many clones"
    if contest.is_open and estimates.relaxation_time < times.max() / 4:
        cause = "two long-lived phases grow about equally fast here, and the run did not see them take turns"
        return Caution("wrong-phase", f"{cause}; `transition` measures this point, and otherwise {remedy}")
    for start, growth in enumerate(contest.growth - contest.steps * math.log1p(estimates.scgf / contest.clock_rate)):
        # For two states, a loser's share of the time is the mixing over 4 sinh² of the lead.
        if (
            contest.winner == 1 - start
            and contest.mixed < 4 * NEGLIGIBLE * math.sinh(min(abs(contest.lead()[0]), 20)) ** 2
        ):
            continue
        # A population may grow faster for good. Or it may gain so much weight before it leaves its phase that a rare
        # visit there, which the measuring run can have missed, would change the result.
        gain, late = np.cumsum(growth), growth[len(growth) // 2 :]
        own = late.std() * np.sqrt(np.arange(1, len(gain) + 1))
        noise = np.maximum(np.sqrt(dilution * estimates.growth_variance * times[start]), own)
        noise += estimates.scgf_error * times[start]
        # The run's noise may come from the very visits in question, so only large noise counts in full against it.
        # A start that the control merely penalises too much is no danger, so the gain must hold without that too.
        advantage = np.max(gain - noise - noise**2) - max(handicaps[start], 0)
        if advantage > TAKEOVER or late.sum() > 6 * noise[len(late) - 1] + 0.2:
            cause = f"clones that start in another phase outgrow the measured ones by a factor exp({gain.max():.2g})"
            cause += ", so the population may be stuck in the wrong phase"
            hidden = ". A control can also hide a phase, so compare with none" if handicaps.any() else ""
            return Caution("wrong-phase", f"{cause}; {remedy}{hidden}")
    return None
