"""How long the rows and the rounds are, and when a run has done enough."""

import math

import numpy as np

from jaxfa.analysis.estimators import SCALARS
from jaxfa.core.clock import Clock
from jaxfa.core.population import MAX_STEPS
from jaxfa.core.tally import MERGERS
from jaxfa.errors import SettingError
from jaxfa.runs.engine import Engine
from jaxfa.runs.groups import FEWEST_ROWS, Group
from jaxfa.runs.report import Report
from jaxfa.runs.settings import CALL_WORK, POPULATIONS, ROW_WORK, USUAL_WORK
from jaxfa.runs.state import Run

USUAL_ROWS = 64  # in a population at least, unless its steps are fewer
LONGEST_ROW = 3.0  # sweeps, in a system that relaxes quickly
MOVING = 4.0  # the work of a row's moves, over that of its snapshot
# A default run stops at these relative errors of G, of the mean, and of G'' and the averages.
GOALS = 1e-3, 1e-3, 1e-2
# A run that stopped the moment that its error dipped below the goal would understate that error. So each round's
# length is fixed ahead, with this margin.
MARGIN = 1.3
AMPLE = 1e-4  # a `shortfall` at which every error is a hundredth of its goal
BUDGET, LONG_BUDGET = 32, 6  # for all rounds together, over the work of a usual run or of a longer one


def check_time(time: float, clock: Clock, clones: int) -> None:
    """Refuse a time that cannot be cut into rows, or that no machine would finish."""
    if not 0 < clock.rate < math.inf:
        return  # the check of the model names the fault
    shortest, longest = POPULATIONS * FEWEST_ROWS / clock.rate, 1e17 / (clones * clock.rate)
    if time < shortest:
        raise SettingError("time", f"{time:g} is too short to cut into blocks, which need {shortest:.3g}")
    if time > longest:
        raise SettingError(
            "time", f"{time:g} would never finish; with this s and these clones the limit is {longest:.3g}"
        )


def row_steps(engine: Engine, run: Run, clones: int, pace: float, most: float = math.inf) -> int:
    """Half a sweep, or more if snapshots are dear. A clone has `pace` events in a step."""
    settings, rate = engine.settings, engine.clock.rate
    work = settings.work
    snapshot = ROW_WORK + work.interval * work.event + (settings.local_work if run.trial else 0)
    # But no lag is shorter than a row, and a lag that is longer than it need be only adds noise.
    longest = max(LONGEST_ROW * work.sweep / pace, run.known.crossing_time * rate / 8)
    steps = max(min(MOVING * snapshot / work.event / pace, longest), work.sweep / 2 / pace, run.least_row * rate)
    given = (settings.time or math.inf) * rate / (POPULATIONS * USUAL_ROWS)
    return int(np.clip(min(steps, most, given, engine.longest_call(pace, POPULATIONS * clones)), 1, MAX_STEPS))


def row_after_burn_in(engine: Engine, run: Run) -> int:
    """The lineages must stay apart for a few rows, and the burn-in says little of rows far longer than its own."""
    tally, (_, steps, interval, *_) = run.main.tally, run.main.schedule
    pace = run.main.pace(engine) if interval < steps else max(tally.events, 1) / (tally.clones * tally.steps)
    unmerged = tally.steps / (32 * tally.sums.rows[..., MERGERS].sum() + 1e-300)
    return row_steps(engine, run, tally.clones, pace, min(max(unmerged, interval), 16 * steps))


def given_rows(engine: Engine, group: Group) -> int:
    """Those of each population in the time that was asked for, or 0."""
    clock, steps = group.engine(engine).clock, group.tally.populations * group.schedule.steps
    rows = (engine.settings.time or 0) * clock.step_rate(clock.scgf(group.tally.centres.growth)) / steps
    return max(FEWEST_ROWS, round(rows)) if rows else 0


def given_work(engine: Engine, group: Group) -> float:
    return given_rows(engine, group) * group.row_work(group.engine(engine))


def usual_work(engine: Engine, clones: int) -> float:
    """The most that a default run spends on its goals."""
    return engine.settings.effort * engine.settings.usual_events * engine.settings.work.event * clones


def tallied_work(engine: Engine, group: Group) -> float:
    return group.tally.rows * group.row_work(group.engine(engine))


def can_afford(engine: Engine, run: Run, work: float) -> bool:
    """Whether a repair may take so much more. Seconds, if they are given, replace the budget."""
    if engine.settings.max_seconds and (engine.settings.effort >= 1 or engine.deadline.is_half_over()):
        return engine.deadline.left() > engine.deadline.seconds / 4
    whole = max(run.planned, CALL_WORK)
    return run.spent + work <= max(BUDGET * min(whole, engine.settings.clones * USUAL_WORK), LONG_BUDGET * whole)


def goals(engine: Engine, report: Report) -> dict[str, float]:
    """The errors to reach. G and the mean may cross 0, so each also takes a scale from the next derivative."""
    settings, s = engine.settings, abs(engine.s)
    if settings.error:
        return {"scgf": settings.error}
    scgf, mean, variance = (abs(report.values[name].value) for name in SCALARS)
    scales = {"scgf": max(scgf, s * mean) or math.inf}
    scales |= {"mean": max(mean, s * variance, math.sqrt(variance / report.found.row_time)), "variance": variance}
    scales = {"scgf": scgf} if settings.system.is_ground_state else scales
    scales |= {name: np.abs(each.value).max() for name, each in report.found.averages.items()}
    shares: dict[str, float] = dict(zip(SCALARS, GOALS, strict=True))
    return {name: shares.get(name, GOALS[-1]) * scale / settings.effort**0.5 for name, scale in scales.items()}


def shortfall(engine: Engine, report: Report) -> float:
    """The factor by which the time falls short of the goals. It is infinite if no time would reach them."""
    if goal := engine.settings.error:
        fixed = math.hypot(report.found.resolution, report.biases["scgf"].least)
        if report.values["scgf"].error > goal and max(2 * report.found.resolution, fixed) >= goal:
            return math.inf
    with np.errstate(all="ignore"):
        ratios = [np.max(report.values[name].error) / goal for name, goal in goals(engine, report).items() if goal]
    return float(np.nanmax([0, *ratios]) ** 2)


def more_rows(engine: Engine, run: Run, report: Report) -> int:
    """The length of the next round, or 0 if the run is over. A round is about as long as all those before it."""
    settings, group, rows = engine.settings, run.main, run.main.tally.rows
    if (given := given_rows(engine, group)) > rows:
        return rows if given > 2.25 * rows else given - rows
    work = tallied_work(engine, group)
    if "time" in settings.open and any("time" in each.remedies for each in report.findings):
        # Populations that have stayed apart for so long would not meet within the rest of the budget.
        is_hopeless = any(x.apart for x in report.values.values()) and work > LONG_BUDGET / 2 * run.planned
        return rows * (can_afford(engine, run, work) and not is_hopeless)
    is_void = any("scgf" in each.withheld(settings.open) for each in report.findings)
    # With an error to reach there is no budget, unless something is wrong that might keep it out of reach for ever.
    is_stuck = any(x.caution.code in ("runs-disagree", "two-phases") for x in report.findings)
    if settings.time and not settings.error or is_void or is_stuck and not can_afford(engine, run, work):
        return 0
    factor = shortfall(engine, report)
    longer = MARGIN * factor if 1 < factor < math.inf else 1.0
    if not settings.error:
        # It would be a waste to stop before the measuring has cost more than getting ready for it did.
        longer = min(max(longer, (factor > AMPLE) * (run.spent - work) / work), run.planned / work)
    return int(rows * np.clip(longer - 1, 1 / 4, 1)) if longer > 9 / 8 else 0
