"""What is short in a measuring run. The run grows that, and the result reports what is left."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxfa.analysis.estimators import DOUBT, HARMLESS, MERGERS, RELAXED, Estimates
from jaxfa.analysis.pooling import critical
from jaxfa.analysis.series import Series
from jaxfa.core.measures import FINAL
from jaxfa.core.system import Events

FEW = 30  # events of a kind, below which their effect cannot be averaged
UNSETTLED = 0.4  # change in U/2 during the last round, above which learning has not converged
EVERYTHING = ("scgf", "mean", "variance", "averages")


class Caution(NamedTuple):
    """A reason to doubt a result. `code` names a section of docs/warnings.md, and `message` says what to change."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"warning [{self.code}]: {self.message}"


class Finding(NamedTuple):
    """Something that is short, what would cure it, and what cannot be given until it is cured."""

    caution: Caution
    remedies: tuple[str, ...] = ()  # among "starts", "strata", "control", "clones" and "time", the mildest first
    factor: float = 1.0  # by which the time or the clones fall short, if that is known
    voids: tuple[str, ...] = ()

    def withheld(self, left_open: tuple[str, ...]) -> tuple[str, ...]:
        """The last remedy is the one that works in the end. If the user has ruled that out, the numbers stay."""
        return self.voids * ((self.remedies or ("control",))[-1] in left_open)


def _disagreement(found: Estimates) -> Finding | None:
    quantities = {"G": found.scgf, "the mean": found.mean} | found.averages
    if not (apart := [name for name, each in quantities.items() if each.apart]):
        return None
    message = (
        f"independent populations disagree in {', '.join(apart)}, so they are in different phases, and the errors "
        "cover them all; run for longer, or at a transition use `transition`"
    )
    # One that grows more slowly is in a losing phase. Those that grow alike need time to take turns.
    remedies = ("starts", "strata", "clones") if found.scgf.apart else ("time",)
    return Finding(Caution("runs-disagree", message), remedies, voids=("variance",) * found.mean.apart)


def _hidden_twin(series: Series) -> Finding | None:
    message = (
        "with no control, populations stayed in two phases that grow alike, and the control keeps only one. The errors "
        "of the averages cover both; if a symmetry relates them, declare it with `images`"
    )
    return Finding(Caution("runs-disagree", message)) if math.isinf(series.shape.lift) else None


def _drifting(series: Series, moved: np.ndarray) -> Finding | None:
    """The weights leave out the change in U, which is no longer negligible if it goes on for ever."""
    if not abs(moved.mean()) > 1 + critical(math.inf) * moved.std():
        return None
    early, late = np.array_split(series.log_growth, 2, axis=1)
    if late.mean() - early.mean() > late.std():
        message = "the clones keep moving outwards, and G keeps rising; it may be infinite, or else needs more time"
        return Finding(Caution("runaway", message), ("time",), voids=EVERYTHING)
    message = (
        "the clones drift along the control's slope and have no steady state, so it biases G; use the zero control"
    )
    return Finding(Caution("runaway", message), ("control",), voids=EVERYTHING)


def _below_bound(series: Series, found: Estimates) -> Finding | None:
    if found.scgf.value + critical(FEW) * found.scgf.error >= series.shape.bound:
        return None
    message = (
        f"other clones have shown that G ≥ {series.shape.bound:.6g}, so the populations miss a phase or a rare state; "
        "use more clones, or another control"
    )
    return Finding(Caution("below-bound", message), ("strata", "control", "clones"), voids=EVERYTHING)


def _lost_phase(series: Series, found: Estimates) -> Finding | None:
    # Strata lose no phase, so one that has left no trace in them has grown more slowly.
    if RELAXED * found.relaxation_time >= series.shape.coexisting or found.mean.apart or series.shape.strata.count > 1:
        return None
    message = (
        "two long-lived phases grow about equally fast here, and the run did not see them take turns; `transition` "
        "measures this point, and otherwise use more clones, or a control that sees the size of the inactive region"
    )
    return Finding(Caution("wrong-phase", message), ("strata", "clones"), voids=EVERYTHING)


def _too_short(found: Estimates) -> Finding | None:
    if found.time >= found.needed_time:
        return None
    message = (
        f"each population lasts only {2 * RELAXED * found.time / found.needed_time:.2g} relaxation times, and the "
        f"error bars need {2 * RELAXED}; raise the time to {3 * found.needed_time:.0e} or more"
    )
    return Finding(Caution("run-too-short", message), ("time",), 3 * found.needed_time / found.time, ("variance",))


def _too_few_clones(series: Series, found: Estimates) -> Finding | None:
    """The removal of the bias assumes that lineages stay apart while they relax, and that no one clone takes over."""
    clones, remedies = series.shape.clones, ("clones",)
    relaxation = max(found.relaxation_time, series.shape.least_relaxation)
    mergers, factor = max(series.mergers / found.time, found.growth_variance) * relaxation, 10.0
    if mergers > MERGERS:
        cause = f"the clones descend from one ancestor within {1 / mergers:.2g} relaxation times"
        factor = 2 * mergers / MERGERS
    elif not found.corrected:
        cause = "the population's weight fluctuates too much for its bias to be removed"
    elif found.surge > max(DOUBT, HARMLESS * found.scgf.error * found.time):
        # A control that suits typical clones can be far off in rare configurations.
        cause = "a rare clone rivals all the others together, too seldom to average"
        remedies = "control", "strata", "clones"
    elif clones < FEW and found.growth_variance / 2 > found.scgf.error:
        cause = f"{clones} clones are too few for weights that fluctuate"
    else:
        return None
    message = (
        f"{cause}; use {factor * clones:.0e} clones or more, or a better control. If G keeps rising, it is infinite"
    )
    return Finding(Caution("population-too-small", message), remedies, voids=EVERYTHING)


def _rare_event(found: Estimates, clones: int, events: Events) -> Finding | None:
    """With no control the clones are weighted for each event, and must make enough of those that weigh most."""
    gains = np.expm1(np.minimum(np.asarray(events.log_gains, float), 600))
    levels = np.unique(gains[gains > 0])[::-1]
    for level in levels[np.unique(np.geomspace(1, len(levels), 16).astype(int)) - 1] if len(levels) else ():
        heavy = np.where(gains >= level, events.rates, 0)
        count, growth = heavy.sum(axis=1).mean() * clones * found.time, (heavy * gains).sum(axis=1).mean()
        if (count < FEW or level > clones) and growth > 2 * found.scgf.error:
            message = (
                f"a move multiplies a clone's weight by {1 + level:.2g}, and {clones} clones make about {count:.2g} "
                f"such moves in this run. They add {growth:.2g} to G, and cannot be averaged; any control makes them "
                "as often as they matter"
            )
            return Finding(Caution("rare-move", message))
    return None


def _uneven_finals(series: Series) -> Finding | None:
    if not series.finals.size:
        return None
    first, second = (np.asarray(logsumexp(series.finals[..., power], axis=1)) for power in (0, 1))
    worth = series.shape.clones * np.exp(2 * first - second).sum()
    if worth > min(10 * FEW, series.log_growth.size * series.shape.clones / 10):
        return None
    message = (
        f"{FINAL} rests on about {worth:.0f} configurations, because the control differs so much among the clones; "
        "raise the time, or measure it with no control. The other values are not affected"
    )
    return Finding(Caution("uneven-weights", message), voids=(FINAL,))


def _unsettled(changes: np.ndarray) -> Finding | None:
    if len(changes) == 0 or changes[-1] <= UNSETTLED:
        return None
    message = (
        f"the last of {len(changes)} rounds still changed the clones' log weights by {changes[-1]:.2g}; "
        "use more iterations or another update"
    )
    return Finding(Caution("learning-not-converged", message))


def _missed_target(found: Estimates, error: float | None, time: float | None) -> Finding | None:
    if error is None or found.scgf.error <= error:
        cause = f"the seconds ran out at time {found.time:.3g} of {time or 0:g}; extend the run, or allow it more"
        return Finding(Caution("target-missed", cause)) if error is None and time else None
    cause = f"the error is {found.scgf.error:.2g}, and {error:g} was asked for; "
    if 2 * found.resolution >= error:
        cause += f"round-off alone causes {found.resolution:.1g}, so set JAX_ENABLE_X64=1"
        return Finding(Caution("target-missed", cause))
    factor = (found.scgf.error**2 - found.resolution**2) / (error**2 - found.resolution**2)
    return Finding(Caution("target-missed", cause + "extend the run, or allow it more seconds"), ("time",), factor)


def diagnose(
    series: Series,
    found: Estimates,
    changes: np.ndarray | None = None,
    uncontrolled: Events | None = None,
    error: float | None = None,
    unfinished: float | None = None,
    moved: np.ndarray | None = None,
) -> list[Finding]:
    """All that is short, in the order in which to cure it.

    Args:
        changes: those of the control in each round of learning.
        uncontrolled: what can happen to the last clones, if they ran with no control.
        error: the one that is wanted in G.
        unfinished: the time that was asked for, if the run stopped before it.
        moved: U of the last clones less its mean among the first, if it has no bound.
    """
    findings = (
        None if moved is None else _drifting(series, moved),
        _disagreement(found) if found.scgf.apart else None,
        _below_bound(series, found),
        _lost_phase(series, found),
        _too_short(found),
        _too_few_clones(series, found),
        None if found.scgf.apart else _disagreement(found) or _hidden_twin(series),
        uncontrolled and _rare_event(found, series.shape.clones, uncontrolled),
        _uneven_finals(series),
        _unsettled(np.zeros(0) if changes is None else changes),
        _missed_target(found, error, unfinished),
    )
    return [finding for finding in findings if finding]


def uneven_starts(energies: np.ndarray, replicas: int) -> Caution | None:
    """Whether the weights with which finite times begin can be averaged, given U of one replica's starts."""
    if math.log(len(energies) * replicas / (10 * FEW)) > (energies / 2).var() or not energies.any():
        return None
    cause = f"the control gives the starts weights that differ by factors of exp({energies.std() / 2:.2g})"
    return Caution("uneven-weights", f"{cause}, so a few decide the result; use more clones, or no control")
