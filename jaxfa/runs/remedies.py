"""Changing how the clones run, to cure a finding. The measuring then begins again."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.core.tally import GROWTH, LAGS, LEVELS
from jaxfa.errors import SettingError
from jaxfa.host.hosts import failing_together
from jaxfa.host.journal import unstacked
from jaxfa.runs.engine import Engine
from jaxfa.runs.groups import Group
from jaxfa.runs.measuring import begin
from jaxfa.runs.planning import can_afford, given_rows, goals, tallied_work
from jaxfa.runs.report import Report, best_bound
from jaxfa.runs.settings import MAX_CLONES, POPULATIONS
from jaxfa.runs.starts import Starts, drawn
from jaxfa.runs.state import Run

MORE_CLONES = 4  # times as many
NEGLIGIBLE = 1e-2  # share of a default goal, below which the bias of a step calls for no shorter one


def _fits(engine: Engine, clones: int) -> bool:
    with contextlib.suppress(SettingError):
        with failing_together():
            engine.at(clones=clones).settings.room(engine.mesh.local_devices[0])
        return clones <= MAX_CLONES
    return False


def _as_before(group: Group, strata: Strata) -> tuple[Strata, Schedule | None]:
    return strata, group.schedule if group.is_walled else None


def _remedied(engine: Engine, run: Run, report: Report, remedy: str, starts: Callable[[], Starts]) -> Run | None:
    """The run with this remedy, unless a setting rules it out or it has been used up."""
    group, left_open, (bound, best) = run.main, engine.settings.open, best_bound(run)
    engine, strata, clones = group.engine(engine), group.strata, group.tally.clones
    scout = unstacked(run.scouts, best) if run.scouts and best is not None and bound > report.likeness.upper else None
    is_walled = scout is not None and scout.is_walled
    may_drop_control = "control" in left_open or engine.settings.control is None
    if remedy == "starts" and not run.last_repair and not is_walled and (scout or report.values["scgf"].apart):
        pass
    elif remedy == "wall" and scout and is_walled and may_drop_control and not group.is_walled:
        configs = np.repeat(drawn(scout.clones, clones), POPULATIONS, axis=0)
        return begin(engine.under(0 * group.parameters), run._replace(trial=None), configs, wall=scout.schedule)
    elif remedy == "strata" and {"clones", "control"} & {*left_open} and strata.count == 1:
        if (strata := starts().strata(clones)).count == 1:
            return None
    elif remedy == "control" and remedy in left_open and group.parameters.any():
        engine = engine.under(0 * group.parameters)
    elif remedy == "clones" and remedy in left_open and _fits(engine, clones := MORE_CLONES * clones):
        if not can_afford(engine, run, MORE_CLONES * max(tallied_work(engine, group), given_work(engine, run))):
            return None
    else:
        return None
    growth, configs = group.tally.sums.rows[..., GROWTH].sum(axis=1), drawn(group.clones, clones)
    configs[report.values["scgf"].apart & (growth < (growth.max() + growth.min()) / 2)] = configs[growth.argmax()]
    if remedy in ("strata", "control"):
        # What the clones had lost must be there for them to keep.
        configs[:, ::2] = [starts().of(kind, clones)[::2] for kind in range(len(configs))]
    if scout is not None:
        configs[:, 1 :: 1 + (remedy != "starts")] = drawn(scout.clones, clones)[0, 1 :: 1 + (remedy != "starts")]
    return begin(engine, run, configs, *((Strata(),) if scout and group.is_walled else _as_before(group, strata)))


def given_work(engine: Engine, run: Run) -> float:
    return given_rows(engine, run.main) * run.main.row_work(engine)


def _finer(engine: Engine, run: Run, report: Report) -> Run | None:
    """The run with half of the step, if that step's bias spoils the errors which the run is going to reach."""
    group, settings = run.main, engine.settings
    if run.twin is None or group.step / 2 < settings.shortest_step or engine.deadline.is_half_over():
        return None
    work, wanted = tallied_work(engine, group), goals(engine, report)
    ahead = math.inf if settings.error else max(work, given_work(engine, run) or run.planned)
    for name in {"scgf", "mean"} & {*wanted}:
        (allowance, least), error = report.biases[name], report.values[name].error
        noise = math.sqrt(max(error**2 - allowance**2, 0) * work / ahead)
        if least > max(noise, wanted[name] * (NEGLIGIBLE if settings.time and not settings.error else 1 / 2)):
            # The scouts have the bias of the longer step.
            seen = run.seen and run.seen._replace(lower=run.seen.lower - np.inf)
            scouts = run.scouts and run.scouts._replace(step=run.scouts.step / 2)
            engine, configs = group.engine(engine).with_step(group.step / 2), drawn(group.clones, group.tally.clones)
            return begin(engine, run._replace(seen=seen, scouts=scouts), configs, group.strata)
    return None


def repaired(engine: Engine, run: Run, report: Report, starts: Callable[[], Starts]) -> Run | None:
    """The run with the first remedy that it may have, or None if it needs none or can have none."""
    group, settings = run.main, engine.settings
    if not can_afford(engine, run, max(tallied_work(engine, group), given_work(engine, run))):
        return None
    for finding in report.findings:
        if "time" in finding.remedies:
            if report.values["mean"].level == LEVELS - 1 and group.tally.rows >= 8 * LAGS[-1]:
                # No longer run would have a longer lag, unless its rows are longer.
                run = run._replace(least_row=max(8 * report.found.row_time, 8 * run.least_row))
                if report.found.row_time * 16 > run.least_row:
                    return begin(
                        group.engine(engine),
                        run,
                        drawn(group.clones, group.tally.clones),
                        *_as_before(group, group.strata),
                    )
            if "time" in settings.open or given_rows(engine, group) > group.tally.rows:
                break
        for remedy in finding.remedies:
            if changed := _remedied(engine, run, report, remedy, starts):
                engine.report(f"{finding.caution.code}, so changing the {remedy}", math.nan)
                return changed._replace(last_repair=remedy)
    return _finer(engine, run, report)
