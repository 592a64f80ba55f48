"""The loop of a run: measure, diagnose, and grow whatever is short and was left open."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from jaxfa.analysis.diagnosis import Finding, diagnose
from jaxfa.analysis.estimators import Estimates, estimate_from
from jaxfa.analysis.pooling import critical
from jaxfa.analysis.series import Underrated
from jaxfa.errors import SettingError
from jaxfa.host.hosts import failing_together
from jaxfa.host.journal import Journal, unstacked
from jaxfa.runs.engine import Engine
from jaxfa.runs.measuring import Attempt, Measuring, burn_in, energies, measure_on, most_blocks
from jaxfa.runs.second_phase import turn_time
from jaxfa.runs.settings import CALL_WORK, MAX_CLONES, SHARE, USUAL_WORK
from jaxfa.runs.spectators import unweighed
from jaxfa.runs.starts import Starts, drawn

GROWTH = 4  # of the clones in one repair, and of the time where nothing says how much is needed
BUDGET = 32  # times the work of a usual run, for all attempts together. A longer one may still grow once
# A run that stopped the moment that its error bar dipped below the goal would understate its error. So its length is
# fixed ahead, with this margin, and the error is looked at again only at that end.
MARGIN = 1.3


def examine(engine: Engine, state: Measuring, changes: np.ndarray | None = None) -> tuple[Estimates, list[Finding]]:
    """The estimates, and what is short in them. `changes` are those of the control in the rounds of learning."""
    settings, series = engine.settings, state.series
    remembered = [unstacked(state.lineages, n).remembered(len(series.ages)) for n in range(len(series.means))]
    remembered, clones = np.max(remembered, axis=0), drawn(state.population, settings.learners)[0]
    # An entry that every population has seen change, and forget itself, has been weighed.
    if np.any(is_still := (remembered > 0) | (np.ptp(state.lineages.values[:, -1], axis=1) == 0).any(axis=0)):
        remembered = np.maximum(remembered, is_still * unweighed(engine, clones))
    found = estimate_from(series, settings.shapes, remembered, settings.scales.amount)
    events = engine.events(clones) if settings.control is None else None
    unfinished = state.time if settings.time and len(series.ages) < state.blocks else None
    moved = energies(engine, state.population) - state.attempt.energy
    return found, diagnose(series, found, changes, events, settings.error, unfinished, moved)


def _repaired(
    engine: Engine, last: Attempt, remedy: str, factor: float, starts: Callable[[], Starts]
) -> Attempt | None:
    """The attempt with this remedy, if that is allowed, has not been used up, and costs at most `factor` times more."""
    left_open, clones = {*engine.settings.open}, GROWTH * last.clones
    if remedy == "starts" and last.number == 0:
        return last
    if remedy == "strata" and left_open & {"clones", "control"} and last.strata.count == 1:
        return last._replace(strata=strata) if (strata := starts().strata(last.clones)).count > 1 else None
    if remedy == "control" and remedy in left_open and last.parameters.any():
        return last._replace(parameters=last.parameters / 2 * (last.number == 0), underrated=Underrated())
    if remedy == "time" and remedy in left_open:
        return last._replace(time=float(f"{(last.time or 0) * factor:.2g}"))
    if remedy == "clones" and remedy in left_open and factor >= GROWTH and clones <= MAX_CLONES:
        with contextlib.suppress(SettingError):
            with failing_together():
                engine.at(clones=clones).settings.room(engine.mesh.local_devices[0])
            return last._replace(clones=clones)
    return None


def _grown(
    engine: Engine, state: Measuring, starts: Callable[[], Starts], journal: Journal, name: str
) -> Measuring | None:
    """The run with the first remedy that its budget allows, or None if it needs none or can have none."""
    settings, series, last = engine.settings, state.series, state.attempt
    if len(series.ages) < state.blocks:
        return None
    found, findings = examine(engine, state)
    # Intervals cost work even if no clone ever moves.
    events = max(series.events, last.clones * len(series.means) * state.done * settings.work.interval)
    work, in_time = events * settings.work.event, engine.deadline.affordable_events(0) / events
    if (budget := last.budget) is None:
        whole = max(work / (SHARE if settings.error else 1), CALL_WORK)
        budget = max(BUDGET * min(whole, last.clones * USUAL_WORK), (2 + GROWTH) * whole)
    # A population errs on the low side, so every attempt bounds those that follow.
    bound = max(last.bound, found.scgf.value - 2 * critical(math.inf) * found.scgf.error)
    last, most = last._replace(time=state.time, bound=bound, budget=budget - work), budget / work - 1
    must_wait = found.mean.apart and not found.scgf.apart and "time" in settings.open
    if must_wait and turn_time(engine, starts(), found.scgf.value, journal, f"{name}/probe") > GROWTH**2 * found.time:
        return None  # no affordable run would see these phases take turns
    for finding in findings:
        caution, remedies, shortfall, _ = finding
        factor = min(max(shortfall, GROWTH), GROWTH**2, in_time if settings.max_seconds else most)
        if caution.code == "target-missed" and remedies:
            last, factor = last._replace(budget=None), min(MARGIN * shortfall, 2 + in_time)
            if (blocks := math.ceil(factor * state.blocks)) <= min(
                GROWTH**2 * state.blocks, most_blocks(settings, series)
            ):
                return state._replace(blocks=blocks, time=state.time * blocks / state.blocks)
        for remedy in remedies if min(factor, in_time) > 1 else ():
            if attempt := _repaired(engine, last, remedy, factor, starts):
                engine.report(f"{caution.code}, so changing the {remedy}", math.nan)
                configs = _clones_for(attempt, state, found.scgf.apart, starts())
                attempt, engine = attempt._replace(number=last.number + 1), engine.under(attempt.parameters)
                return burn_in(engine, starts(), attempt, configs, math.inf, journal, f"{name}/burn-in")
        if "scgf" in finding.withheld(settings.open) or found.scgf.apart and caution.code == "runs-disagree":
            break  # no other repair could narrow G
    return None


def _clones_for(attempt: Attempt, state: Measuring, has_losers: bool, starts: Starts) -> np.ndarray:
    """The last attempt's, for a new one. Populations that grew more slowly give way to the winner."""
    growth, configs = state.series.log_growth.mean(axis=1), drawn(state.population, attempt.clones)
    configs[has_losers & (growth < (growth.max() + growth.min()) / 2)] = configs[growth.argmax()]
    if not np.array_equal(attempt.parameters, state.attempt.parameters) or attempt.strata != state.attempt.strata:
        # What the last attempt had lost must be there for this one to keep.
        configs[:, ::2] = [starts.of(kind, attempt.clones)[::2] for kind in range(len(configs))]
    return configs


def measure(
    engine: Engine, first: Callable[[], Measuring], starts: Callable[[], Starts], journal: Journal, name: str
) -> Measuring:
    """The last attempt, which has nothing short that could be grown. Only a repair fetches the starts."""

    def step(state: Measuring) -> Measuring | None:
        controlled = engine.under(state.attempt.parameters)
        return measure_on(controlled, state) or _grown(controlled, state, starts, journal, name)

    return journal.loop(name, Measuring, first, step)
