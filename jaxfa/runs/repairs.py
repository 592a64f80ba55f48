"""The loop of a run: measure, diagnose, and grow whatever is short and was left open."""

import math
from collections.abc import Callable

import numpy as np

from jaxfa.analysis.diagnosis import Finding, diagnose
from jaxfa.analysis.estimators import Estimates, estimate_from
from jaxfa.analysis.pooling import critical
from jaxfa.core.strata import Strata
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal, unstacked
from jaxfa.runs.engine import Engine
from jaxfa.runs.measuring import Attempt, Measuring, burn_in, measure_on, most_blocks
from jaxfa.runs.settings import CALL_WORK, MAX_CLONES
from jaxfa.runs.starts import Starts, drawn

GROWTH = 4  # of the clones in one repair, and of the time where nothing says how much is needed
BUDGET = 32  # times the work of the first attempt, for all of them together
# A run that stopped the moment that its error bar dipped below the goal would understate its error. So its length is
# fixed ahead, with this margin, and the error is looked at again only at that end.
MARGIN = 1.3


def examine(engine: Engine, state: Measuring, changes: np.ndarray | None = None) -> tuple[Estimates, list[Finding]]:
    """The estimates, and what is short in them. `changes` are those of the control in the rounds of learning."""
    settings, series = engine.settings, state.series
    found, events = estimate_from(series, settings.shapes), None
    if settings.control is None:
        events = engine.events(drawn(unstacked(state.population, 0), settings.learners))
    unfinished = state.time if settings.time and len(series.ages) < state.blocks else None
    return found, diagnose(series, found, changes, events, settings.error, unfinished)


def _repaired(engine: Engine, attempt: Attempt, remedy: str, factor: float, strata: Strata) -> Attempt | None:
    """The attempt with this remedy, if that is allowed and has not been used up."""
    left_open, clones = engine.settings.open, GROWTH * attempt.clones
    if remedy == "starts" and attempt.number == 0:
        return attempt
    if remedy == "strata" and attempt.strata.count < strata.count and {"clones", "control"} & {*left_open}:
        return attempt._replace(strata=strata) if attempt.strata.count == 1 else None
    if remedy == "control" and remedy in left_open and attempt.parameters.any():
        return attempt._replace(parameters=attempt.parameters / 2 * (attempt.number == 0))
    if remedy == "time" and remedy in left_open:
        return attempt._replace(time=float(f"{(attempt.time or 0) * (factor if factor > 1 else GROWTH):.2g}"))
    if remedy == "clones" and remedy in left_open and clones <= MAX_CLONES:
        try:
            engine.at(clones=clones).settings.room(engine.mesh.local_devices[0])
        except SettingError:
            return None
        return attempt._replace(clones=clones)
    return None


def _grown(
    engine: Engine, state: Measuring, starts: Callable[[], Starts], changes: np.ndarray, journal: Journal, name: str
) -> Measuring | None:
    """The run with the first remedy that its budget allows, or None if it needs none or can have none."""
    settings, series, last = engine.settings, state.series, state.attempt
    if len(series.ages) < state.blocks:
        return None
    found, findings = examine(engine, state, changes)
    # Intervals cost work even if no clone ever moves.
    events = max(series.events, last.clones * len(series.means) * state.done * settings.work.interval)
    work, affordable = events * settings.work.event, engine.deadline.affordable_events(0) / events
    budget = last.budget or BUDGET * max(work / settings.effort, CALL_WORK) * settings.effort**0.5
    # A population errs on the low side, so every attempt bounds those that follow.
    bound = max(last.bound, found.scgf.value - 2 * critical(math.inf) * found.scgf.error)
    last = last._replace(time=state.time, bound=bound, work=last.work + work, budget=budget)
    for caution, remedies, factor, _ in findings:
        if is_goal := caution.code == "target-missed":
            factor, most = MARGIN * factor, affordable
            if remedies and factor <= min(GROWTH**2, most_blocks(settings, len(series.means)) / state.blocks):
                blocks = math.ceil(factor * state.blocks)
                return state._replace(blocks=blocks, time=state.time * blocks / state.blocks)
        else:
            most = affordable if settings.max_seconds else (budget - last.work) / work
            factor = min(factor, most, GROWTH**2)
        for remedy in remedies if most >= 2 else ():
            attempt = _repaired(
                engine, last, remedy, factor, starts().strata(last.clones) if remedy == "strata" else Strata()
            )
            if attempt and (is_goal or attempt.clones * (attempt.time or 0) <= 1.1 * most * last.clones * state.time):
                engine.report(f"{caution.code}, so changing the {remedy}", math.nan)
                return _begun_again(engine, state, attempt, found.scgf.apart, starts(), journal, name)
    return None


def _begun_again(
    engine: Engine, state: Measuring, attempt: Attempt, has_losers: bool, starts: Starts, journal: Journal, name: str
) -> Measuring:
    """A new attempt from the last one's clones. Populations that grew more slowly give way to the winner."""
    growth = state.series.log_growth.mean(axis=1)
    sources = np.where(
        has_losers & (growth < (growth.max() + growth.min()) / 2), growth.argmax(), np.arange(len(growth))
    )
    configs = np.array([drawn(unstacked(state.population, source), attempt.clones) for source in sources])
    if not np.array_equal(attempt.parameters, state.attempt.parameters) or attempt.strata != state.attempt.strata:
        # What the last attempt had lost must be there for this one to keep.
        fresh = np.array([starts.of(kind % len(starts.configs), attempt.clones) for kind in range(len(configs))])
        configs[:, ::2] = fresh[:, ::2]
    attempt = attempt._replace(number=attempt.number + 1)
    return burn_in(engine.under(attempt.parameters), starts, attempt, configs, math.inf, journal, f"{name}/burn-in")


def measure(
    engine: Engine,
    first: Callable[[], Measuring],
    starts: Callable[[], Starts],
    changes: np.ndarray,
    journal: Journal,
    name: str,
) -> Measuring:
    """The last attempt, which has nothing short that could be grown. Only a repair fetches the starts."""

    def step(state: Measuring) -> Measuring | None:
        controlled = engine.under(state.attempt.parameters)
        return measure_on(controlled, state) or _grown(controlled, state, starts, changes, journal, name)

    return journal.loop(name, Measuring, first, step)
