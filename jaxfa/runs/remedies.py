"""Changing how the clones run, to cure a finding. The measuring then begins again."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from jaxfa.core.tally import GROWTH, LEVELS
from jaxfa.errors import SettingError
from jaxfa.host.hosts import failing_together
from jaxfa.host.journal import unstacked
from jaxfa.runs.engine import Engine
from jaxfa.runs.groups import Group
from jaxfa.runs.measuring import begin
from jaxfa.runs.planning import can_afford, given_work, goals, more_rows, tallied_work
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


def _remedied(engine: Engine, run: Run, report: Report, remedy: str, starts: Callable[[], Starts]) -> Run | None:
    """The run with this remedy, unless a setting rules it out or it has been used up."""
    group, left_open, (bound, best) = run.main, engine.settings.open, best_bound(run)
    engine, schedule, clones = group.engine(engine), group.schedule, group.tally.clones
    winner = unstacked(run.scouts, best) if run.scouts and best is not None and bound > report.likeness.upper else None
    if winner and winner.is_walled != group.is_walled:
        # The wall comes or goes with the scout that has won.
        is_allowed = "control" in left_open or engine.is_plain
        if remedy == "wall" and is_allowed:
            configs = np.repeat(drawn(winner.clones, clones), POPULATIONS, axis=0)
            return begin(winner.engine(engine), run._replace(trial=None), configs, winner.schedule)
        if remedy == "starts":
            return None
    if remedy == "starts" and not run.last_repair and (winner or report.values["scgf"].apart):
        pass
    elif remedy == "strata" and {"clones", "control"} & {*left_open} and group.strata.count == 1:
        if (schedule := schedule._replace(strata=starts().strata(clones))).strata.count == 1:
            return None
    elif remedy == "control" and remedy in left_open and group.parameters.any():
        engine = engine.under(0 * group.parameters)
    elif remedy == "clones" and remedy in left_open and _fits(engine, clones := MORE_CLONES * clones):
        if not can_afford(engine, run, MORE_CLONES * _work_again(engine, group)):
            return None
    elif remedy == "time" and report.values["mean"].level == LEVELS - 1 and run.least_row < 2 * report.found.row_time:
        # No longer run would have a longer lag, unless its rows are longer.
        run = run._replace(least_row=8 * report.found.row_time)
    else:
        return None
    growth, configs = group.tally.sums.rows[..., GROWTH].sum(axis=1), drawn(group.clones, clones)
    configs[report.values["scgf"].apart & (growth < (growth.max() + growth.min()) / 2)] = configs[growth.argmax()]
    # What the clones had lost must be there for them to keep.
    if remedy in ("strata", "control"):
        configs[:, ::2] = [starts().of(kind, clones)[::2] for kind in range(len(configs))]
    if winner:
        places = slice(None) if remedy == "starts" else slice(1, None, 2)
        configs[:, places] = drawn(winner.clones, clones)[0, places]
    return begin(engine, run, configs, schedule)


def _work_again(engine: Engine, group: Group) -> float:
    return max(tallied_work(engine, group), given_work(engine, group))


def _finer(engine: Engine, run: Run, report: Report) -> Run | None:
    """The run with half of the step, if that step's bias spoils the errors which the run is going to reach."""
    group, settings = run.main, engine.settings
    if run.twin is None or group.step / 2 < settings.shortest_step or engine.deadline.is_half_over():
        return None
    work, wanted = tallied_work(engine, group), goals(engine, report)
    ahead = math.inf if settings.error else max(work, given_work(engine, group) or run.planned)
    for name in {"scgf", "mean"} & {*wanted}:
        (allowance, least), error = report.biases[name], report.values[name].error
        noise = math.sqrt(max(error**2 - allowance**2, 0) * work / ahead)
        if least > max(noise, wanted[name] * (NEGLIGIBLE if settings.time and not settings.error else 1 / 2)):
            # The scouts' bounds have the bias of the longer step.
            seen = run.seen and run.seen._replace(lower=run.seen.lower - np.inf)
            scouts = run.scouts and run.scouts._replace(step=run.scouts.step / 2)
            engine, configs = group.engine(engine).with_step(group.step / 2), drawn(group.clones, group.tally.clones)
            return begin(engine, run._replace(seen=seen, scouts=scouts), configs, group.schedule)
    return None


def repaired(engine: Engine, run: Run, report: Report, starts: Callable[[], Starts]) -> Run | None:
    """The run with the first remedy that it may have, or None if it needs none or can have none."""
    if not can_afford(engine, run, _work_again(engine, run.main)):
        return None
    for finding in report.findings:
        for remedy in finding.remedies:
            if changed := _remedied(engine, run, report, remedy, starts):
                engine.report(f"{finding.caution.code}, so changing the {remedy}", math.nan)
                return changed._replace(last_repair=remedy)
        # More time is on its way, and may cure the later findings too.
        if "time" in finding.remedies and more_rows(engine, run, report):
            break
    return _finer(engine, run, report)
