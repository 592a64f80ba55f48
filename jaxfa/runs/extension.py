"""Carrying on a finished run."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxfa.analysis.estimators import estimate_from
from jaxfa.analysis.series import Lineages, Series
from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.fingerprint import fingerprint_of
from jaxfa.jumps.models.measures import NAMED
from jaxfa.result import Result
from jaxfa.runs.attempts import MARGIN, carry_on, shortfall
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.identity import built_in_model, require_model_of
from jaxfa.runs.measuring import Measuring, Plan, check_time, intervals_per_call, most_blocks
from jaxfa.runs.merging import GOALS, pooled
from jaxfa.runs.point import measured_fields, run_point, series_cautions
from jaxfa.runs.session import Session, point_key
from jaxfa.runs.settings import Settings, resolve

RECHECKED = ("run-too-short", "population-too-small", "uneven-weights", "target-missed")


def settings_for(result: Result, model: Model | None, measure: Any, time: Any, **goals: Any) -> Settings:
    """The checked settings with which `result` goes on."""
    if not isinstance(result, Result):
        raise SettingError("result", f"must be the result of cloning at one field, not {type(result).__name__}")
    if (time is None) == (goals["error"] is None):
        raise SettingError("time", "give either more time or the error to reach")
    shapes, is_built_in = result.settings.get("measured shapes", {}), result.fingerprint is None
    if measure is None and (own := [name for name in shapes if name not in NAMED]):
        raise SettingError("measure", f"the run measured {', '.join(own)}, so give `jaxfa.extend` the same functions")
    if model is None and (is_built_in or measure is not None):
        model = built_in_model(result.settings)
    if model is None:
        raise SettingError("model", f"must be given again, since a result does not hold its {result.settings['model']}")
    if isinstance(result.control, dict):
        raise SettingError("result", "has a control of your own, so load it in Python, with a template")
    control = "off" if result.control is None else result.control
    measure = list(shapes) if measure is None else measure
    settings = resolve(model, result.settings["clones"], time, control, iterations=0, measure=measure, **goals)
    require_model_of(result.settings, model, "model")
    if settings.describe().get("measured shapes", {}) != shapes:
        raise SettingError("measure", f"must be what the run measured, which is {', '.join(shapes) or 'nothing'}")
    if (saved := result.fingerprint) and not saved.matches(
        fingerprint_of(model, settings.measures, settings.size, saved.configs)
    ):
        raise SettingError("model", "its code, or that of a measured function, has changed since the run")
    return settings


def _joined(engine: Engine, session: Session, result: Result, series: Series, blocks: int, described: dict) -> Result:
    """More blocks of the same series."""
    (clones, steps, block_steps, *_), made = series.shape, len(series.ages)
    per_call = intervals_per_call(engine, steps, series.jumps / (clones * made * block_steps))
    time = result.settings["time"] + (engine.settings.time or 0)
    plan = Plan(time, steps, block_steps // steps, made + blocks, per_call)
    lineages = Lineages.start(clones, engine.settings.entries, series.total)
    start = Measuring(np.asarray(result.population), plan, made * plan.intervals, 0.0, lineages, series)
    state = carry_on(engine, session.journal, "extension", 0, lambda: start, session.reporter(result.s))
    estimates, typical = estimate_from(state.series), engine.starts((Stream.START, 0, 0), np.full(clones, np.nan))
    sweep_time = engine.settings.size / engine.escape_rates(np.asarray(typical)).mean()
    cautions = [warning for warning in result.warnings if warning.code not in RECHECKED]
    cautions += [caution for caution in series_cautions(engine, state, estimates, sweep_time) if caution]
    fields = measured_fields(estimates, state.plan, state.series, described)
    return dataclasses.replace(
        result, **fields, jumps=state.series.jumps, warnings=tuple(cautions), population=state.configs
    )


def extended(session: Session, result: Result) -> Result:
    """The result with more blocks. If it has no series, or that would grow too long, it is pooled with a new run."""
    settings, series = session.settings, result.series
    described = {k: v for k, v in result.settings.items() if k not in GOALS}
    described |= {k: v for k, v in session.described.items() if k in GOALS}
    with session.engine() as whole:
        # The jumps so far give each extension random numbers of its own.
        key = point_key(session.key_data, result.s, result.jumps + 1)
        engine = Engine(settings, result.s, key, whole.mesh, session.deadline)
        if series is not None:
            made, before = len(series.ages), estimate_from(series)
            blocks = math.ceil(made * (settings.time or 0) / result.settings["time"])
            if made * shortfall(before, settings.error) + blocks <= most_blocks(settings):
                return _joined(engine, session, result, series, blocks, described)
        if settings.time is not None:
            check_time(settings.time, engine.clock_rate, settings.clones)
        if settings.error is not None:
            if result.scgf_error <= settings.error:
                return result
            # Runs that count by their work may pool to a little more than the least error.
            engine = engine.at(result.s, error=(MARGIN * settings.error**-2 - result.scgf_error**-2) ** -0.5)
        more = run_point(engine, described, session.journal, "extension", session.reporter(result.s))
    found = pooled([dataclasses.replace(result, population=more.population), more])
    missed = [warning for warning in more.warnings if warning.code == "target-missed"]
    return dataclasses.replace(found, warnings=(*found.warnings, *missed * (found.scgf_error > (settings.error or 0))))
