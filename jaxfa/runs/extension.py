"""Carrying on a finished run."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxfa.analysis.series import Series
from jaxfa.core.measures import NAMED
from jaxfa.core.population import Population
from jaxfa.core.system import Outgrown
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal
from jaxfa.result import Result
from jaxfa.runs.engine import Engine
from jaxfa.runs.learning import Learned
from jaxfa.runs.measuring import Attempt, begin_measuring, check_time, most_blocks
from jaxfa.runs.merging import GOALS, pooled
from jaxfa.runs.point import outcome_of, result_of, run_point
from jaxfa.runs.repairs import MARGIN, measure
from jaxfa.runs.starts import Starts, find_starts


def options_for(result: Result, measure: Any) -> dict[str, Any]:
    """The options with which `result` goes on."""
    shapes = result.settings.get("measured shapes", {})
    if measure is None and (own := [name for name in shapes if name not in NAMED]):
        raise SettingError("measure", f"the run measured {', '.join(own)}, so give `jaxfa.extend` the same functions")
    if isinstance(result.control, dict):
        raise SettingError("result", "has a control of your own, so load it in Python, with a template")
    options = {"clones": result.settings["clones"], "control": "off" if result.control is None else result.control}
    return options | {"iterations": 0, "measure": list(shapes) if measure is None else measure}


def _continued(
    engine: Engine, result: Result, series: Series, blocks: int, described: dict, journal: Journal
) -> Result:
    """More blocks of the same series, and any repair that they call for."""
    shape, time = series.shape, result.settings["time"] + (engine.settings.time or 0)
    configs = np.array(np.split(np.asarray(result.population), len(series.means)))
    known = shape.strata, shape.bound, shape.coexisting, shape.lift, shape.underrated
    attempt = Attempt(1, shape.clones, time, engine.parameters, *known)
    population = Population(configs, np.zeros(configs.shape[:2]))
    pace = series.events / (series.log_growth.size * shape.clones * shape.block_steps)
    first = begin_measuring(engine, attempt, population, series, blocks, pace)
    starts = functools.partial(journal.once, "starts", Starts, lambda: find_starts(engine))
    learned = Learned(engine.parameters, np.column_stack(result.history))
    state = measure(engine, lambda: first, starts, journal, "extension")
    return result_of(engine, outcome_of(engine, learned, state), described)


def extended(engine: Engine, result: Result, goals: dict[str, Any], journal: Journal) -> Result:
    """The result with more blocks. If its series cannot take those, it is pooled with a new run."""
    settings, series, engine, name = engine.settings, result.series, engine.as_wide_as(result.series), "extension"
    described = {k: v for k, v in result.settings.items() if k not in GOALS} | {
        k: goals[k] for k in GOALS if k in goals
    }
    # What the first run could change stays open, so that more time alone never releases a value that was withheld.
    engine = engine.at(open=tuple(sorted({*settings.open, *result.settings.get("left open", ())})))
    # A stored population has equal weights, and so has lost what strata kept.
    is_alike = series is not None and math.isclose(engine.clock.rate, series.shape.clock.rate, rel_tol=1e-6)
    if series is not None and is_alike and series.shape.strata.count == 1 and goals["dtype"] == described["dtype"]:
        blocks = math.ceil(len(series.ages) * (1 + (settings.time or 0) / result.settings["time"]))
        if blocks <= most_blocks(settings, series):
            with contextlib.suppress(Outgrown):
                longer = _continued(engine, result, series, blocks, described, journal)
                return dataclasses.replace(longer, finite_time=result.finite_time, identity=result.identity)
            name = "new run"
    if settings.time is not None:
        check_time(settings.time, engine.clock, settings.clones)
    elif result.scgf_error <= (goal := settings.error or 0):
        return result
    else:
        # Runs that count by their work may pool to a little more than the least error.
        engine = engine.at(error=(MARGIN * goal**-2 - np.nan_to_num(result.scgf_error**-2)) ** -0.5)
    more = run_point(engine, described, journal, name)
    found = pooled([dataclasses.replace(result, population=more.population), more])
    missed = [warning for warning in more.warnings if warning.code == "target-missed"]
    return dataclasses.replace(found, warnings=(*found.warnings, *missed * (found.scgf_error > (settings.error or 0))))
