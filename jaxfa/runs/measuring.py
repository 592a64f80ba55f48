"""The burn-in, which also chooses the resampling interval, and the measuring run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.series import Lineages, Series
from jaxfa.cloning.rows import Schedule
from jaxfa.errors import SettingError
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.scales import Scales

FEWEST_BLOCKS, USUAL_BLOCKS, MOST_BLOCKS = 32, 256, 2**15
# A longer run has more blocks, each with at most this chance that two lineages merge. That bounds the noise of the
# bias correction, and the lags still span five relaxation times in any run whose genealogy has not collapsed.
BLOCK_MERGERS = 0.02
BURN_IN = 1 / 8  # of the measuring run
MOST_WORK = 1e17  # steps of all clones together
DEFAULT_INTERVALS = 20_000  # at most, in a run whose time is left open
DEFAULT_SWEEPS = 1e6  # in such a run at most, for clones that hardly ever jump


class BurnIn(NamedTuple):
    configs: np.ndarray
    calls: int
    elapsed: int  # steps
    interval: float  # steps
    recent: np.ndarray  # sums of the steps, the log growth, the jumps per clone and the mergers, which fade with age


class Plan(NamedTuple):
    """The shape of a measuring run."""

    time: float
    steps: int  # per interval
    intervals: int  # per block
    blocks: int
    per_call: int  # intervals


class Measuring(NamedTuple):
    configs: np.ndarray
    plan: Plan
    done: int  # intervals
    open_growth: float  # of the unfinished block
    lineages: Lineages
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


def _plan(engine: Engine, state: BurnIn, time: float | None, scales: Scales) -> Plan:
    settings, growth = engine.settings, state.recent[1] / state.recent[0]
    jumps, mergers = np.maximum(state.recent[2:] / state.recent[0], 1e-300)
    # A step of T lasts 1/(Λ + G).
    step_rate = engine.clock_rate * math.exp(growth)
    if time is None:
        budget = settings.effort * settings.usual_jumps
        steps = min(budget / jumps, DEFAULT_INTERVALS * state.interval)
        time = float(f"{min(steps / step_rate, DEFAULT_SWEEPS * scales.sweep_time, 2.0**32 / step_rate):.2g}")
    total, longest = time * step_rate, engine.longest_call(jumps, settings.clones)
    block = max(1, min(total / USUAL_BLOCKS, max(BLOCK_MERGERS / mergers, total / MOST_BLOCKS, state.interval)))
    steps = max(1, math.floor(block / math.ceil(block / min(state.interval, longest))))
    intervals = max(1, round(block / steps))
    blocks = max(FEWEST_BLOCKS, round(total / (steps * intervals)))
    return Plan(time, steps, intervals, blocks, min(longest // steps, 2**14))


def begin_measuring(engine: Engine, configs: np.ndarray, plan: Plan) -> Measuring:
    shape = len(configs), plan.steps, plan.steps * plan.intervals, engine.clock_rate, float(np.finfo(engine.float).eps)
    return Measuring(configs, plan, 0, 0.0, Lineages.start(len(configs), 1), Series.empty(1, *shape))


def burn_in(
    engine: Engine,
    configs: np.ndarray,
    time: float | None,
    scales: Scales,
    journal: Journal,
    name: str,
    attempt: int,
    report: Callable[[float], None],
) -> Measuring:
    """The population once it has relaxed, about to be measured."""
    clones = engine.settings.clones
    count = min(4, engine.settings.capacity(clones))

    def start() -> BurnIn:
        one_jump = max(1.0, scales.sweep_time * engine.clock_rate / engine.settings.size)
        recent = np.array([1, 0, 1 / one_jump, 0])
        return BurnIn(configs, 0, 0, min(one_jump, 2.0**20), recent)

    def step(state: BurnIn) -> BurnIn | None:
        plan = _plan(engine, state, time, scales)
        total = plan.blocks * plan.intervals * plan.steps
        if state.elapsed >= BURN_IN * total and state.calls * count >= 24:
            return None
        report(min(1.0, state.elapsed / (BURN_IN * total)))
        length = min(total // USUAL_BLOCKS, plan.steps * plan.per_call // count, state.elapsed)
        schedule = Schedule(count, max(plan.steps, length), state.interval, tune=True)
        rows = engine.fetch(state.configs, (Stream.BURN_IN, attempt, state.calls), schedule)
        sums = rows.steps, rows.records.log_growth, rows.records.jumps / clones, rows.records.mergers
        recent = 0.85**count * state.recent + [column.sum(dtype=float) for column in sums]
        return BurnIn(
            rows.last.configs, state.calls + 1, state.elapsed + int(rows.steps.sum()), float(rows.interval), recent
        )

    state = journal.loop(name, BurnIn, start, step)
    return begin_measuring(engine, state.configs, _plan(engine, state, time, scales))


def measure_on(engine: Engine, attempt: int, state: Measuring) -> Measuring | None:
    """The state after one more call, or None at the end. Counts and sums are kept here, in 64 bits.

    A call makes several whole blocks, or a part of one.
    """
    plan, series = state.plan, state.series
    if (left := plan.blocks - len(series.log_growth)) <= 0:
        return None
    intervals = min(plan.per_call, plan.intervals - state.done % plan.intervals)
    count = max(1, min(plan.per_call // plan.intervals, engine.settings.capacity(series.clones), left))
    schedule = Schedule(count, intervals * plan.steps, plan.steps)
    rows = engine.fetch(state.configs, (Stream.MEASURING, attempt, state.done), schedule)
    records, state = rows.records, state._replace(configs=rows.last.configs, done=state.done + count * intervals)
    growth, added = state.open_growth + records.log_growth.astype(float), records.observable[..., None]
    jumps, mergers = int(records.jumps.sum(dtype=np.int64)), records.mergers.sum(dtype=float)
    series = series._replace(jumps=series.jumps + jumps, mergers=series.mergers + mergers)
    if state.done % plan.intervals:
        lineages = state.lineages.extend(records.ancestors, added)
        return state._replace(open_growth=growth.item(), lineages=lineages, series=series)
    lineages, means, products = state.lineages.close(records.ancestors, added)
    ages, gained = len(series.ages) + np.arange(count), lineages.totals.mean(axis=0) - series.totals
    series = series.join(Series(growth, ages, means, products, gained, 0, 0.0, *series[7:]))
    return state._replace(open_growth=0.0, lineages=lineages, series=series)
