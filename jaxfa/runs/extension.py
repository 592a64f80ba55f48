"""Carrying on a finished run."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from jaxfa.core.measures import NAMED
from jaxfa.core.population import Population
from jaxfa.core.system import Outgrown
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal, from_entry
from jaxfa.result import BIAS, Result
from jaxfa.runs.engine import Engine
from jaxfa.runs.learning import Learned
from jaxfa.runs.measuring import first_snapshots
from jaxfa.runs.merging import GOALS, pooled
from jaxfa.runs.planning import MARGIN, check_time
from jaxfa.runs.point import checked, first_part, result_of, run_point, starts_of
from jaxfa.runs.rounds import run_rounds
from jaxfa.runs.state import Run


def options_for(result: Result, measure: Any) -> dict[str, Any]:
    """The options with which `result` goes on."""
    shapes = result.settings.get("measured shapes", {})
    if measure is None and (own := [name for name in shapes if name not in NAMED]):
        raise SettingError("measure", f"the run measured {', '.join(own)}, so give `jaxfa.extend` the same functions")
    if isinstance(result.control, dict):
        raise SettingError("result", "has a control of your own, so load it in Python, with a template")
    options = {"clones": result.settings["clones"], "control": "off" if result.control is None else result.control}
    return options | {"iterations": 0, "measure": list(shapes) if measure is None else measure}


def _revived(engine: Engine, result: Result, dtype: str) -> Run | None:
    """The state in which the result's run ended, if it can go on from there."""
    series = result.series
    if series is None or "measuring.step" not in series or dtype != result.settings["dtype"]:
        return None
    run = from_entry(Run, series)
    # A stored population has equal weights, and so has lost what strata kept.
    if run.main.strata.count > 1 or not math.isclose(engine.clock.rate, series["clock rate"], rel_tol=1e-6):
        return None
    configs = np.array(np.split(np.asarray(result.population), run.main.tally.populations))
    population, learned = Population(configs, np.zeros(configs.shape[:2])), np.column_stack(result.history)
    run = run.with_groups(lambda group: group.with_clones(engine, population)._replace(parameters=engine.parameters))
    return run._replace(learned=Learned(engine.parameters, learned), snapshots=first_snapshots(engine, configs))


def extended(engine: Engine, result: Result, goals: dict[str, Any], journal: Journal) -> Result:
    """The result after more rounds. If its run cannot go on, it is pooled with a new one."""
    settings, engine, name = engine.settings, engine.as_wide_as(result.series), "extension"
    described = {k: v for k, v in result.settings.items() if k not in GOALS}
    described |= {k: goals[k] for k in GOALS if k in goals}
    # What the first run could change stays open, so that more time alone never releases a value that was withheld.
    engine = engine.at(open=tuple(sorted({*settings.open, *result.settings.get("left open", ())})))
    # More time keeps the step of a diffusion, and an error may call for a shorter one.
    engine = engine.with_chosen_step(bool(settings.error)) if BIAS in result.settings else engine
    if (run := _revived(engine, result, goals["dtype"])) is not None:
        longer = engine.at(time=settings.time and settings.time + result.settings["time"])
        with contextlib.suppress(Outgrown):
            ended = run_rounds(longer, lambda: run, starts_of(longer, journal, "starts"), journal, "extended rounds")
            found = result_of(longer, checked(longer, *ended), described)
            biases = {BIAS: result.settings[BIAS] | found.settings[BIAS]} if BIAS in result.settings else {}
            kept = {"finite_time": result.finite_time, "identity": result.identity, "settings": found.settings | biases}
            return dataclasses.replace(found, **kept)
    if longer := first_part(engine, described, journal, "result"):
        rest = settings.time and max(
            settings.time + result.settings["time"] - longer.settings["time"], settings.time / 4
        )
        kept = {name: getattr(result, name) for name in ("warnings", "history", "finite_time", "identity")}
        result, engine = dataclasses.replace(longer, **kept), engine.at(time=rest)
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
