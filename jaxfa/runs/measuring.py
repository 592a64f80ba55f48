"""The burn-in, which also chooses the resampling interval, and the measuring run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.estimators import Series
from jaxfa.analysis.lineages import Lineages
from jaxfa.errors import SettingError
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.settings import Settings

BLOCKS = 256  # in the summary series of a run of any length
FEWEST_BLOCKS = 32
BURN_IN = 1 / 8  # of the measuring run
MOST_WORK = 1e17  # steps of all clones together
DEFAULT_JUMPS = 250_000  # per clone, in a run whose time is left open
DEFAULT_INTERVALS = 20_000  # in such a run at most
DEFAULT_SWEEPS = 1e6  # in such a run at most, for clones that hardly ever jump


class BurnIn(NamedTuple):
    configs: np.ndarray
    calls: int
    elapsed: int  # steps
    interval: float  # steps
    recent: np.ndarray  # sums of the steps, the log growth and the jumps per clone, which fade from call to call


class Plan(NamedTuple):
    """The shape of a measuring run."""

    time: float
    steps: int  # per interval
    intervals: int  # per block
    blocks: int
    per_call: int  # intervals


class Measuring(NamedTuple):
    configs: np.ndarray
    done: int  # intervals
    open_growth: float  # of the unfinished block
    series: Series


def check_time(time: float, clock_rate: float, clones: int) -> None:
    """Refuse a time that cannot be cut into blocks, or that no machine would finish."""
    if not 0 < clock_rate < math.inf:
        return  # the check of the model names the fault
    shortest, longest = 2 * FEWEST_BLOCKS / clock_rate, MOST_WORK / (clones * clock_rate)
    if time < shortest:
        raise SettingError(
            "time", f"{time:g} is too short to hold {FEWEST_BLOCKS} intervals, which need {shortest:.3g}"
        )
    if time > longest:
        raise SettingError(
            "time", f"{time:g} would never finish; with this s and these clones the limit is {longest:.3g}"
        )


def _plan(engine: Engine, state: BurnIn, settings: Settings, sweep_time: float) -> Plan:
    growth, jumps = state.recent[1:] / state.recent[0]
    # A step of T lasts 1/(Λ + G), and G is never below -Λ/2.
    step_rate = engine.clock_rate * math.exp(growth)
    if (time := settings.time) is None:
        budget = settings.effort * DEFAULT_JUMPS * min(1, 200 / engine.size) / (10 if engine.is_general else 1)
        steps = min(budget / max(jumps, 1e-300), DEFAULT_INTERVALS * state.interval)
        time = float(f"{min(steps / step_rate, DEFAULT_SWEEPS * sweep_time, 2.0**32 / step_rate):.2g}")
    total = time * step_rate
    block, longest = max(1, total / BLOCKS), engine.longest_call(jumps)
    steps = max(1, math.floor(block / math.ceil(block / min(state.interval, longest))))
    intervals = max(1, round(block / steps))
    blocks = max(FEWEST_BLOCKS, round(total / (steps * intervals)))
    return Plan(time, steps, intervals, blocks, min(longest // steps, 2**14))


def burn_in(
    engine: Engine,
    starts: Callable[[], np.ndarray],
    settings: Settings,
    sweep_time: float,
    journal: Journal,
    name: str,
    attempt: int,
    report: Callable[[float], None],
) -> tuple[np.ndarray, Plan]:
    """A relaxed population and the plan for measuring it."""

    def start() -> BurnIn:
        configs = starts()
        one_jump = max(1.0, sweep_time * engine.clock_rate / engine.size)
        return BurnIn(configs, 0, 0, min(one_jump, 2.0**20), np.array([1, 0, 1 / one_jump]))

    def step(state: BurnIn) -> BurnIn | None:
        plan = _plan(engine, state, settings, sweep_time)
        needed = BURN_IN * plan.blocks * plan.intervals * plan.steps
        if state.elapsed >= needed and state.calls >= 24:
            return None
        report(min(1.0, state.elapsed / needed))
        length = min(plan.steps * min(plan.intervals, plan.per_call), max(plan.steps, state.elapsed))
        label = Stream.BURN_IN, attempt, state.calls
        call, interval = engine.run_for(state.configs, label, length, state.interval)
        recent = 0.85 * state.recent + [call.steps, call.log_growth, call.jumps / engine.clones]
        return BurnIn(call.configs, state.calls + 1, state.elapsed + call.steps, interval, recent)

    state = journal.loop(name, BurnIn, start, step)
    return state.configs, _plan(engine, state, settings, sweep_time)


def begin_measuring(engine: Engine, configs: np.ndarray, plan: Plan) -> Measuring:
    epsilon = float(np.finfo(engine.float).eps)
    lineages = Lineages.start(len(configs))
    return Measuring(
        configs,
        0,
        0.0,
        Series(np.zeros(0), lineages, plan.steps * plan.intervals, engine.clock_rate, 0, 0.0, epsilon),
    )


def measure_on(engine: Engine, plan: Plan, attempt: int, state: Measuring) -> Measuring | None:
    """The state after one more call, or None at the end. Counts and sums are kept here, in 64 bits."""
    if state.done >= plan.blocks * plan.intervals:
        return None
    intervals = min(plan.per_call, plan.intervals - state.done % plan.intervals)
    call = engine.run(state.configs, (Stream.MEASURING, attempt, state.done), plan.steps, intervals)
    done, growth = state.done + intervals, state.open_growth + call.log_growth
    series = state.series._replace(
        lineages=state.series.lineages.extend(call.ancestors, call.observable),
        jumps=state.series.jumps + call.jumps,
        mergers=state.series.mergers + call.mergers,
    )
    if done % plan.intervals == 0:
        series = series._replace(
            log_growth=np.append(series.log_growth, growth), lineages=series.lineages.close_block()
        )
        growth = 0.0
    return Measuring(call.configs, done, growth, series)
