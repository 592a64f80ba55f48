"""What is short in a run. The next round cures that if it may, and the result reports what is left."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.estimators import MERGING, RELAXED, Estimates
from jaxfa.analysis.jackknife import Reading
from jaxfa.analysis.pooling import critical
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
    remedies: tuple[str, ...] = ()  # among "starts", "wall", "strata", "control", "clones" and "time", in turn
    voids: tuple[str, ...] = ()
    needs: str = "control"  # the setting that is to blame, if there is no remedy

    def withheld(self, left_open: tuple[str, ...]) -> tuple[str, ...]:
        """The last remedy is the one that works in the end. If the user has ruled that out, the numbers stay."""
        return self.voids * ((self.remedies or (self.needs,))[-1] in left_open)


def disagreement(values: dict[str, Reading]) -> Finding | None:
    names = {"scgf": "G", "mean": "the mean"}
    if not (apart := [names.get(name, name) for name, each in values.items() if each.apart and name != "variance"]):
        return None
    message = (
        f"independent populations disagree in {', '.join(apart)}, so they are in different phases, and the errors "
        "cover them all; run for longer, or at a transition use `transition`"
    )
    # One that grows more slowly is in a losing phase. Those that grow alike need time to take turns.
    remedies = ("starts", "strata", "clones") if values["scgf"].apart else ("time",)
    return Finding(Caution("runs-disagree", message), remedies, ("variance",) * values["mean"].apart)


def runaway(moved: np.ndarray, growth: np.ndarray) -> Finding | None:
    """The weights leave out the change in U, which is no longer negligible if it goes on for ever.

    `moved` is the U of the last clones less its mean among the first, and `growth` that of each batch.
    """
    if not abs(moved.mean()) > 1 + critical(math.inf) * moved.std():
        return None
    early, late = np.array_split(growth, 2, axis=1)
    if late.mean() - early.mean() > late.std():
        message = "the clones keep moving outwards, and G keeps rising; it may be infinite, or else needs more time"
        return Finding(Caution("runaway", message), ("time",), EVERYTHING)
    message = (
        "the clones drift along the control's slope and have no steady state, so it biases G; use the zero control"
    )
    return Finding(Caution("runaway", message), ("control",), EVERYTHING)


def below_bound(bound: float, remedies: tuple[str, ...]) -> Finding:
    message = (
        f"other clones have shown that G ≥ {bound:.6g}, so the populations miss a phase or a rare state; "
        "use more clones, or another control"
    )
    return Finding(Caution("below-bound", message), remedies, EVERYTHING)


def too_short(found: Estimates, least_relaxation: float, populations: int, is_drifting: bool) -> Finding | None:
    needed = 2 * RELAXED * populations * max(found.relaxation_time, least_relaxation)
    if found.time < needed:
        cause = f"each population lasts only {2 * RELAXED * found.time / needed:.2g} relaxation times"
        cause += f", and the error bars need {2 * RELAXED}"
    elif is_drifting:
        cause = "the values still change at the longest lag that the run allows"
    else:
        return None
    message = f"{cause}; raise the time to {3 * max(needed, found.time):.0e} or more"
    return Finding(Caution("run-too-short", message), ("time",), ("variance",))


def too_few_clones(found: Estimates, least_relaxation: float, clones: int, is_drifting: bool) -> Finding | None:
    """The removal of the bias assumes that lineages stay apart while they relax."""
    relaxation = max(found.relaxation_time, least_relaxation)
    mergers, factor = max(found.merging_rate, found.growth_variance) * relaxation, 10.0
    voids = EVERYTHING
    if mergers > MERGING:
        cause = f"the clones descend from one ancestor within {1 / mergers:.2g} relaxation times"
        factor = 2 * mergers / MERGING
    elif not found.is_even:
        cause = "the population's weight fluctuates too much for its bias to be removed"
    elif clones < FEW and found.growth_variance / 2 > found.lineage[0].error:
        cause = f"{clones} clones are too few for weights that fluctuate"
    elif is_drifting:
        # The errors allow for what is still to come.
        cause, voids = (
            "the values still change at the longest lag over which the weights can be averaged",
            ("variance",),
        )
    else:
        return None
    message = (
        f"{cause}; use {factor * clones:.0e} clones or more, or a better control. If G keeps rising, it is infinite"
    )
    return Finding(Caution("population-too-small", message), ("clones",), voids)


def rare_move(events: Events, clones: int, time: float, error: float) -> Finding | None:
    """With no control the clones are weighted for each event, and must make enough of those that weigh most."""
    gains = np.expm1(np.minimum(np.asarray(events.log_gains, float), 600))
    levels = np.unique(gains[gains > 0])[::-1]
    for level in levels[np.unique(np.geomspace(1, len(levels), 16).astype(int)) - 1] if len(levels) else ():
        heavy = np.where(gains >= level, events.rates, 0)
        count, growth = heavy.sum(axis=1).mean() * clones * time, (heavy * gains).sum(axis=1).mean()
        if (count < FEW or level > clones) and growth > 2 * error:
            message = (
                f"a move multiplies a clone's weight by {1 + level:.2g}, and {clones} clones make about {count:.2g} "
                f"such moves in this run. They add {growth:.2g} to G, and cannot be averaged; any control makes them "
                "as often as they matter"
            )
            return Finding(Caution("rare-move", message))
    return None


def uneven_finals(worth: float, snapshots: int) -> Finding | None:
    if worth > min(10 * FEW, snapshots / 10):
        return None
    message = (
        f"{FINAL} rests on about {worth:.0f} configurations, because the control differs so much among the clones; "
        "raise the time, or measure it with no control. The other values are not affected"
    )
    return Finding(Caution("uneven-weights", message), voids=(FINAL,))


def unsettled(changes: np.ndarray) -> Finding | None:
    if len(changes) == 0 or changes[-1] <= UNSETTLED:
        return None
    message = (
        f"the last of {len(changes)} rounds still changed the clones' log weights by {changes[-1]:.2g}; "
        "use more iterations or another update"
    )
    return Finding(Caution("learning-not-converged", message))


def uneven_starts(energies: np.ndarray, replicas: int) -> Caution | None:
    """Whether the weights with which finite times begin can be averaged, given U of one replica's starts."""
    if math.log(len(energies) * replicas / (10 * FEW)) > (energies / 2).var() or not energies.any():
        return None
    cause = f"the control gives the starts weights that differ by factors of exp({energies.std() / 2:.2g})"
    return Caution("uneven-weights", f"{cause}, so a few decide the result; use more clones, or no control")
