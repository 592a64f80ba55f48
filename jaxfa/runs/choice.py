"""Choosing how well a job is compiled, and which control gives it the least error for its work."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxfa.core.control import flatten
from jaxfa.core.custom import as_potential
from jaxfa.runs.engine import Engine, clock_at
from jaxfa.runs.learning import Learned, fresh_state, learning_round
from jaxfa.runs.settings import CALL_WORK, Settings
from jaxfa.runs.starts import Starts

COMPILING = 2 * CALL_WORK  # the work of compiling the population loop


def for_job(settings: Settings, fields: Sequence[float], may_enrich: bool) -> Settings:
    """A brief job is compiled quickly. Any other begins with the richest control, if that was left open."""
    if settings.time and not settings.error and not settings.times:
        # A random clock ticks faster than any clone jumps. A diffusion's step, and so its work, is not yet known.
        clocks = [clock_at(settings.system, s) for s in fields]
        work = settings.time * settings.clones * settings.work.event
        if all(clock.is_random and clock.rate * work < COMPILING for clock in clocks):
            return dataclasses.replace(settings, is_brief=True)
    if not (may_enrich and "control" in settings.open and (richer := settings.system.richer(settings.control))):
        return settings
    return dataclasses.replace(settings, control=richer, work=settings.system.workload(richer))


def _work_ahead(engine: Engine, starts: Starts) -> float:
    settings = engine.settings
    events = settings.time / starts.sweep_time * settings.work.sweep if settings.time else settings.usual_events
    return math.inf if settings.error else events * settings.clones * settings.work.event


def thriftiest(engine: Engine, starts: Starts, learned: Learned) -> Learned:
    """The learned control, or the simpler one in it, if that saves more work for the same error than compiling takes.

    The loop of the richer one runs both, and each shows the variance of its weights along the lineages.
    """
    settings = engine.settings
    if "control" not in settings.open or not (simpler := as_potential(settings.control).simpler()):
        return learned
    kept = learned.parameters[: flatten(simpler)[0].size]
    cost = settings.system.workload(simpler).event / settings.work.event
    if (1 - cost) * (ahead := _work_ahead(engine, starts)) < COMPILING:
        return learned
    if len(learned.history):
        both = [engine.under(x) for x in (learned.parameters, np.pad(kept, (0, len(learned.parameters) - len(kept))))]
        own, other = engine.each(lambda n: learning_round(both[n], starts, fresh_state(both[n], starts)).history[0], 2)
        cost *= other[1] / own[1]
    return learned._replace(parameters=kept) if (1 - cost) * ahead > COMPILING else learned
