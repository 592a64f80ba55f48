"""Checks on whether a run can be trusted. Each gives a `Caution` or None."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.estimators import Estimates

RELAXATION_TIMES = 25  # that a run must last
MERGERS = 0.25  # per relaxation time, above which the genealogy has collapsed
SURGE = 0.7  # an outlier in the log growth that more than doubles the population's weight
FEW_CLONES = 10
UNSETTLED = 0.4  # change in U/2 during the last round, above which learning has not converged
TAKEOVER = 1.6  # log of the advantage with which one clone from another phase upsets the population


class Caution(NamedTuple):
    """A reason to doubt a result. `code` names a section of docs/warnings.md, and `message` says what to change."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"warning [{self.code}]: {self.message}"


class Probe(NamedTuple):
    """A short run of a population that starts in one phase."""

    log_growth: np.ndarray  # per row, less what the measuring run grew by in as many steps
    row_time: float
    log_handicap: float  # log of the factor that the control adds to the weight of this start


def check_length(estimates: Estimates, sweep_time: float) -> Caution | None:
    """Whether the run outlasts its relaxation time, which is at least the time for each site to move once."""
    relaxation = max(estimates.relaxation_time, sweep_time)
    if estimates.time >= RELAXATION_TIMES * relaxation:
        return None
    return Caution(
        "run-too-short",
        f"the run lasts only {estimates.time / relaxation:.2g} relaxation times, and the error bars need "
        f"{RELAXATION_TIMES}; raise the time to {4 * RELAXATION_TIMES * relaxation:.0e} or more",
    )


def check_population(estimates: Estimates, clones: int, sweep_time: float) -> Caution | None:
    """Whether lineages stay apart for longer than they take to relax, as the removal of the bias assumes."""
    mergers = max(estimates.merger_rate, estimates.growth_variance) * max(estimates.relaxation_time, sweep_time)
    if mergers > MERGERS:
        cause = f"the clones descend from one ancestor within {1 / mergers:.2g} relaxation times"
        needed = 4 * clones * mergers / MERGERS
    elif estimates.surge > SURGE:
        cause, needed = (
            "a rare clone outweighed all the others, and such events were too few to average",
            10 * clones,
        )
    elif clones < FEW_CLONES and estimates.growth_variance / 2 > estimates.resolution:
        cause, needed = f"{clones} clones are too few for weights that fluctuate", 10 * FEW_CLONES
    else:
        return None
    return Caution("population-too-small", f"{cause}; use {needed:.0e} clones or more, or a better control")


def check_learning(changes: np.ndarray) -> Caution | None:
    """Whether the last round of learning left the control nearly as it was."""
    if len(changes) == 0 or changes[-1] <= UNSETTLED:
        return None
    return Caution(
        "learning-not-converged",
        f"the last of {len(changes)} rounds still changed the clones' log weights by {changes[-1]:.2g}; "
        "use more iterations or another update",
    )


def check_phase(estimates: Estimates, probes: list[Probe]) -> Caution | None:
    """Whether a population that starts in another phase does better than the one that was measured.

    It may grow faster for good. Or it may gain so much weight before it leaves that phase that a rare visit there,
    which the measuring run can have missed, would change the result.
    """
    for probe in probes:
        gain = np.cumsum(probe.log_growth)
        times = probe.row_time * np.arange(1, len(gain) + 1)
        noise = np.sqrt(estimates.growth_variance * times) + estimates.scgf_error * times
        # The run's noise may come from the very visits in question, so only large noise counts in full against it.
        # A start that the control merely penalises too much is no danger, so the gain must hold without that too.
        advantage = np.max(gain - noise - noise**2) - max(probe.log_handicap, 0)
        late = probe.log_growth[len(gain) // 2 :]
        late_noise = max(noise[len(late) - 1], late.std() * math.sqrt(len(late)))
        if advantage > TAKEOVER or late.sum() > 6 * late_noise + 0.2:
            return Caution(
                "wrong-phase",
                f"clones that start in another phase outgrow the measured ones by a factor exp({gain.max():.2g}), "
                "so the population may be stuck in the wrong phase; use a control that sees the size of the "
                "inactive region (domain, for FA and East), and compare with ten times as many clones",
            )
    return None
