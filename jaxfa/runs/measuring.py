"""The burn-in, which also chooses the resampling interval, and the measuring run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxfa.analysis.series import LADDER, Lineages, Series, Shape
from jaxfa.core.rows import Schedule
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal
from jaxfa.jumps.models.measures import has_integrand
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.scales import Scales
from jaxfa.runs.settings import Settings

FEWEST_BLOCKS, USUAL_BLOCKS, MOST_BLOCKS = 32, 256, 2**15
MOST_SAMPLES = 2**23  # numbers in a series, which limits the blocks of a run that measures much
# A longer run has more blocks, each with at most this chance that two lineages merge. That bounds the noise of the
# bias correction, and the lags still span five relaxation times in any run whose genealogy has not collapsed.
BLOCK_MERGERS = 0.02
# The burn-in is a share of the measuring run. It is the smaller one if that holds many times what the phases took to
# settle between them.
BURN_IN, LEAST_BURN_IN, SETTLING_TIMES = 1 / 8, 1 / 64, 8
MOST_WORK = 1e17  # steps of all clones together
DEFAULT_INTERVALS = 20_000  # at most, in a run whose time is left open
LONGEST_EXTENSION = 8  # of such a run, if it has to be made again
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


def most_blocks(settings: Settings) -> int:
    return int(np.clip(MOST_SAMPLES // (len(LADDER) * settings.entries + 1), USUAL_BLOCKS, MOST_BLOCKS))


def intervals_per_call(engine: Engine, steps: int, jumps_per_step: float) -> int:
    return int(np.clip(engine.longest_call(jumps_per_step, engine.settings.clones) // steps, 1, 2**14))


def _plan(engine: Engine, state: BurnIn, time: float | None, scales: Scales) -> tuple[Plan, float]:
    """The plan, and the steps of it that there is time for."""
    settings, growth = engine.settings, state.recent[1] / state.recent[0]
    jumps, mergers = np.maximum(state.recent[2:] / state.recent[0], 1e-300)
    # A step of T lasts 1/(Λ + G).
    step_rate = engine.clock_rate * math.exp(growth)
    usual = min(settings.effort * settings.usual_jumps / jumps, DEFAULT_INTERVALS * state.interval) / step_rate
    if time is None:
        time = float(f"{min(usual, DEFAULT_SWEEPS * scales.sweep_time, 2.0**32 / step_rate):.2g}")
    elif settings.time is None and settings.error is None:
        # The clones may have moved to a phase in which time costs far more than in the attempt before.
        time = min(time, float(f"{LONGEST_EXTENSION * usual:.2g}"))
    total = min(time * step_rate, engine.deadline.affordable_jumps() / (jumps * settings.clones))
    shortest = max(BLOCK_MERGERS / mergers, total / most_blocks(settings), state.interval)
    block = max(1, min(total / USUAL_BLOCKS, shortest))
    longest = engine.longest_call(jumps, settings.clones)
    steps = max(1, math.floor(block / math.ceil(block / min(state.interval, longest))))
    intervals = max(1, round(block / steps))
    blocks = max(FEWEST_BLOCKS, round(time * step_rate / (steps * intervals)))
    return Plan(time, steps, intervals, blocks, intervals_per_call(engine, steps, jumps)), total


def begin_measuring(engine: Engine, configs: np.ndarray, plan: Plan, crossing_time: float = 0.0) -> Measuring:
    settings, epsilon = engine.settings, float(np.finfo(engine.float).eps)
    lengths = plan.steps, plan.steps * plan.intervals
    crossing = float(crossing_time * engine.clock_rate)
    shape = Shape(len(configs), *lengths, engine.clock_rate, epsilon, has_integrand(settings.model), crossing)
    series = Series.empty(shape, settings.entries, (2 + settings.size) * settings.has_finals)
    return Measuring(configs, plan, 0, 0.0, Lineages.start(len(configs), settings.entries), series)


def with_entries(state: Measuring, entries: int) -> Measuring:
    """The state with room for the samples of a time integral, which a checkpoint of format 1 did not take."""
    series, lineages = state.series, state.lineages
    if series.samples.shape[-1] == entries:
        return state
    samples, values = (np.full((*x.shape[:-1], entries), np.nan, np.float32) for x in (series.samples, lineages.values))
    series = series._replace(samples=samples, shape=series.shape._replace(integrated=True))
    return state._replace(series=series, lineages=lineages._replace(values=values))


def burn_in(
    engine: Engine,
    configs: np.ndarray,
    time: float | None,
    scales: Scales,
    journal: Journal,
    name: str,
    attempt: int,
    report: Callable[[float], None],
    settling_time: float = math.inf,
) -> Measuring:
    """The population once it has relaxed, about to be measured."""
    clones = engine.settings.clones
    count = min(4, engine.settings.capacity(clones))

    def start() -> BurnIn:
        one_jump = max(1.0, scales.sweep_time * engine.clock_rate / engine.settings.size)
        recent = np.array([1, 0, 1 / one_jump, 0])
        return BurnIn(configs, 0, 0, min(one_jump, 2.0**20), recent)

    def step(state: BurnIn) -> BurnIn | None:
        plan, total = _plan(engine, state, time, scales)
        goal = np.clip(SETTLING_TIMES * settling_time * engine.clock_rate, LEAST_BURN_IN * total, BURN_IN * total)
        if state.elapsed >= goal and state.calls * count >= 24:
            return None
        report(min(1.0, state.elapsed / goal))
        length = min(int(goal) // 32, plan.steps * plan.per_call // count, state.elapsed)
        schedule = Schedule(count, max(plan.steps, length), state.interval, tune=True)
        rows = engine.fetch(state.configs, (Stream.BURN_IN, attempt, state.calls), schedule)
        sums = rows.steps, rows.records.log_growth, rows.records.jumps / clones, rows.records.mergers
        recent = 0.85**count * state.recent + [column.sum(dtype=float) for column in sums]
        return BurnIn(
            rows.last.configs, state.calls + 1, state.elapsed + int(rows.steps.sum()), float(rows.interval), recent
        )

    state = journal.loop(name, BurnIn, start, step)
    return begin_measuring(engine, state.configs, _plan(engine, state, time, scales)[0], scales.crossing_time)


def _finals(configs: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Rows of `Series.finals`. The clones sample p_end exp(-U/2), so the weight exp(U/2) takes the control out."""
    sums = [logsumexp(power * energies / 2, axis=1) - np.log(energies.shape[1]) for power in (1, 2)]
    profiles = np.einsum("bi,bij->bj", softmax(energies / 2, axis=1), configs.reshape(*energies.shape, -1))
    return np.column_stack([*sums, profiles])


def measure_on(engine: Engine, attempt: int, state: Measuring) -> Measuring | None:
    """The state after one more call, or None at the end. Counts and sums are kept here, in 64 bits.

    A call makes several whole blocks, or a part of one.
    """
    plan, series, made = state.plan, state.series, len(state.series.ages)
    left = plan.blocks - made
    if made and series.jumps and engine.deadline.seconds < math.inf:
        affordable = engine.deadline.affordable_jumps(0) * made / series.jumps
        left = min(left, max(FEWEST_BLOCKS - made, int(min(left, affordable / 2))))
    if left <= 0:
        return None
    intervals = min(plan.per_call, plan.intervals - state.done % plan.intervals)
    count = min(plan.per_call // plan.intervals, engine.settings.capacity(len(state.configs)), left)
    count = max(1, count if made or engine.deadline.seconds == math.inf else min(count, FEWEST_BLOCKS))
    schedule = Schedule(count, intervals * plan.steps, plan.steps)
    rows = engine.fetch(state.configs, (Stream.MEASURING, attempt, state.done), schedule)
    records, state = rows.records, state._replace(configs=rows.last.configs, done=state.done + count * intervals)
    growth = np.zeros(count) if engine.is_unweighted else state.open_growth + records.log_growth.astype(float)
    jumps, mergers = int(records.jumps.sum(dtype=np.int64)), records.mergers.sum(dtype=float)
    series = series._replace(jumps=series.jumps + jumps, mergers=series.mergers + mergers)
    if state.done % plan.intervals:
        lineages = state.lineages.extend(records.ancestors, records.observable)
        return state._replace(open_growth=growth.item(), lineages=lineages, series=series)
    values, energies = engine.sample(rows.configs[1:])
    finals = _finals(rows.configs[1:], energies) if engine.settings.has_finals else np.zeros((count, 0))
    lineages, tables = state.lineages.close(records.ancestors, records.observable, values)
    later = Series._make((growth, *tables, finals, lineages.totals.mean() - series.total, 0, 0.0, series.shape))
    return state._replace(open_growth=0.0, lineages=lineages, series=series.join(later))
