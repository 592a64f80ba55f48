"""The burn-in, which also chooses the resampling interval and the blocks, and the measuring of those blocks."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxfa.analysis.estimators import MERGERS, RELAXED
from jaxfa.analysis.series import LADDER, LAGS, Lineages, Series, Shape, Underrated
from jaxfa.core.clock import Clock
from jaxfa.core.custom import as_potential
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal, stacked, unstacked
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.settings import POPULATIONS, SHARE, SNAPSHOT_ENTRIES, Settings
from jaxfa.runs.starts import Starts, drawn, first_interval, least_relaxation, tilted_rates

FEWEST_BLOCKS = 16  # in a population. It usually has as many as there are lags
MOST_BLOCKS = 2**15  # in all


class Attempt(NamedTuple):
    """One try at a measuring run, with the settings that a repair may have changed."""

    number: int
    clones: int
    time: float | None
    parameters: np.ndarray
    strata: Strata
    bound: float  # on G, from below
    coexisting: float  # as in `Shape`
    lift: float = 1.0
    underrated: Underrated = Underrated()
    budget: float | None = None  # the work that is left, once the first attempt has shown what a run costs
    energy: float = math.nan  # the mean of U as the measuring began


class Measuring(NamedTuple):
    """The first axis of `population`, `open_growth` and `lineages` runs over the independent populations."""

    attempt: Attempt
    time: float  # that is planned
    blocks: int  # that are planned for each population
    per_call: int  # intervals
    done: int  # intervals
    population: Population
    open_growth: np.ndarray  # of the unfinished block
    lineages: Lineages
    series: Series


class BurnIn(NamedTuple):
    population: Population
    calls: int
    intervals: np.ndarray  # steps
    recent: np.ndarray  # sums of the steps, the log growth, the events of a clone and the mergers, which fade with age
    elapsed: int  # steps


def check_time(time: float, clock: Clock, clones: int) -> None:
    """Refuse a time that cannot be cut into blocks, or that no machine would finish."""
    if not 0 < clock.rate < math.inf:
        return  # the check of the model names the fault
    shortest, longest = POPULATIONS * FEWEST_BLOCKS / clock.rate, 1e17 / (clones * clock.rate)
    if time < shortest:
        raise SettingError("time", f"{time:g} is too short to cut into blocks, which need {shortest:.3g}")
    if time > longest:
        raise SettingError(
            "time", f"{time:g} would never finish; with this s and these clones the limit is {longest:.3g}"
        )


def most_blocks(settings: Settings, series: Series | None = None) -> int:
    """In each population. Memory limits them in a run that measures much."""
    affordable = SNAPSHOT_ENTRIES // (4 * len(LADDER) * settings.entries + 1)
    return max(LAGS, min(affordable, MOST_BLOCKS) // (POPULATIONS if series is None else len(series.means)))


def begin_measuring(
    engine: Engine, attempt: Attempt, population: Any, series: Series, blocks: int, pace: float
) -> Measuring:
    """The state that adds to `series` until each population has so many blocks. A clone has `pace` events a step."""
    (populations, made), shape = series.log_growth.shape, series.shape
    per_call = max(1, engine.longest_call(pace, populations * shape.clones) // shape.interval)
    lineages = Lineages.start(shape.clones, engine.settings.entries, series.total / populations)
    progress = made * shape.block_steps // shape.interval, population, np.zeros(populations)
    return Measuring(attempt, attempt.time or 0, blocks, per_call, *progress, stacked([lineages] * populations), series)


class _Plan(NamedTuple):
    time: float
    blocks: int
    affordable: float  # the steps of one population that there are seconds for
    interval: int  # steps
    block: int  # steps
    pace: float  # the events of a clone in a step


def _plan(engine: Engine, attempt: Attempt, state: BurnIn) -> _Plan:
    settings, populations = engine.settings, len(state.intervals)
    interval = float(np.exp(np.log(state.intervals).mean()))
    growth, pace, mergers = state.recent.sum(axis=0)[1:] / state.recent[:, 0].sum()
    step_rate, pace = engine.clock.step_rate(engine.clock.scgf(growth)), max(pace, 1e-300)
    usual = settings.effort * settings.usual_events / max(pace, 1.5 * settings.work.interval / interval)
    time = attempt.time or float(f"{min(usual, 2.0**32) / step_rate:.2g}")
    total = min(time * step_rate, engine.deadline.affordable_events() / (pace * attempt.clones)) / populations
    # A longer run has more blocks, in each of which two lineages seldom merge. That bounds the noise of the bias
    # correction, and the lags still span five relaxation times in any run whose genealogy has not collapsed.
    unmerged = RELAXED * MERGERS / LAGS / max(mergers, 1e-300)
    block = max(1, min(total / LAGS, max(unmerged, total / most_blocks(settings), interval)))
    longest = engine.longest_call(pace, populations * attempt.clones)
    interval = max(1, math.floor(block / math.ceil(block / min(interval, longest))))
    block = interval * max(1, round(block / interval))
    return _Plan(
        time, max(FEWEST_BLOCKS, round(time * step_rate / (block * populations))), total, interval, block, pace
    )


def energies(engine: Engine, population: Population) -> np.ndarray:
    """U of typical clones, if it has no bound."""
    if as_potential(engine.settings.control).is_bounded:
        return np.zeros(1)
    return np.concatenate([engine.potential(configs) for configs in drawn(population, engine.settings.learners)])


def burn_in(
    engine: Engine, starts: Starts, attempt: Attempt, configs: Any, settled_in: float, journal: Journal, name: str
) -> Measuring:
    """Populations that have relaxed from `configs`, for twice as long as it took them to settle."""
    settings, clones, populations = engine.settings, attempt.clones, len(configs)
    count, sweep = min(4, settings.capacity(clones)), starts.sweep_time * engine.clock.rate

    def advance(place: int, state: BurnIn, steps: int) -> BurnIn:
        schedule = Schedule(count, steps, state.intervals[place], tune=True, strata=attempt.strata)
        label = Stream.BURN_IN, attempt.number, place, state.calls
        rows = engine.fetch(unstacked(state.population, place), label, schedule)
        sums = rows.steps, rows.records.log_growth, rows.records.jumps / clones, rows.records.mergers
        recent = 0.85**count * state.recent[place] + [column.sum(dtype=float) for column in sums]
        return BurnIn(rows.last, 0, rows.interval, recent, 0)

    def step(state: BurnIn) -> BurnIn | None:
        plan = _plan(engine, attempt, state)
        goal = np.clip(2 * settled_in * engine.clock.rate, SHARE**2 * plan.affordable, SHARE * plan.affordable)
        if state.elapsed >= goal and state.calls * count >= 24:
            return None
        engine.report("burn-in", 0.2 + min(1.0, state.elapsed / goal) / 10)
        longest = engine.longest_call(plan.pace, populations * clones) // count
        steps = max(plan.interval, min(int(goal) // 24, longest, state.elapsed))
        following = stacked(engine.each(lambda place: advance(place, state, steps), populations))
        return following._replace(calls=state.calls + 1, elapsed=state.elapsed + count * steps)

    population = Population(configs[:, np.arange(clones) * configs.shape[1] // clones], np.zeros((populations, clones)))
    intervals = np.full(populations, min(first_interval(engine, starts.sweep_time), 2.0**20))
    first = BurnIn(population, 0, intervals, np.tile([1, 0, settings.work.sweep / sweep, 0], (populations, 1)), 0)
    plan = _plan(engine, attempt, state := journal.loop(name, BurnIn, lambda: first, step))
    rates = [tilted_rates(engine, each) for each in drawn(state.population, settings.learners)]
    # A population that is too small holds few different configurations, whose moves may all happen to be fast.
    slowest = np.min(np.sum(rates, axis=2), where=np.any(rates, axis=2), initial=np.inf)
    least = max(least_relaxation(each, starts.sweep_time) for each in rates)
    times = max(starts.crossing_time, RELAXED / slowest), least
    known = attempt.strata, *times, attempt.bound, attempt.coexisting, attempt.lift, attempt.underrated
    epsilon = float(np.finfo(engine.arguments[1].dtype).eps)
    shape = Shape(clones, plan.interval, plan.block, engine.clock, epsilon, settings.system.has_excess, *known)
    series = Series.empty(shape, populations, settings.entries, (2 + settings.size) * settings.has_finals)
    samples = np.concatenate([engine.sample((Stream.SAMPLING,), kind) for kind in starts.configs])
    series = series._replace(ranges=np.ptp(samples, axis=0).astype(float))
    attempt = attempt._replace(energy=float(energies(engine, state.population).mean()))
    return begin_measuring(engine, attempt, state.population, series, plan.blocks, plan.pace)._replace(time=plan.time)


def _finals(engine: Engine, rows: Any, values: np.ndarray) -> np.ndarray:
    """Rows of `Series.finals`. The clones sample p_end exp(-U/2), so the weight exp(U/2) takes the control out."""
    if not engine.settings.has_finals:
        return np.zeros((len(values), 0))
    first = sum(each.size for each in engine.settings.measures if each.name < "profile")
    log_weights = rows.log_weights + np.array([engine.potential(row) for row in rows.configs[1:]]) / 2
    sums = [logsumexp(power * log_weights, axis=1) - np.log(log_weights.shape[1]) for power in (1, 2)]
    profiles = values[..., first : first + engine.settings.size]
    return np.column_stack([*sums, np.einsum("bi,bij->bj", softmax(log_weights, axis=1), profiles)])


def measure_on(engine: Engine, state: Measuring) -> Measuring | None:
    """The state after one more call for each population, or None at the end. Counts and sums are kept in 64 bits.

    A call makes several whole blocks, or a part of one.
    """
    series, shape, made = state.series, state.series.shape, len(state.series.ages)
    left, per_block = state.blocks - made, shape.block_steps // shape.interval
    if engine.deadline.seconds < math.inf:
        affordable = engine.deadline.affordable_events(0) * made / series.events if made and series.events else 0
        left = min(left, max(FEWEST_BLOCKS - made, int(min(left, affordable / 2))))
    if left <= 0:
        return None
    engine.report("measuring", 0.3 + 0.7 * made / state.blocks)
    intervals = min(state.per_call, per_block - state.done % per_block)
    count = max(1, min(state.per_call // per_block, engine.settings.capacity(shape.clones), left))
    schedule, done = Schedule(count, intervals * shape.interval, shape.interval, strata=shape.strata), state.done

    def advance(place: int) -> tuple:
        label, lineages = (state.attempt.number, place, done), unstacked(state.lineages, place)
        rows = engine.fetch(unstacked(state.population, place), (Stream.MEASURING, *label), schedule)
        records, shares = rows.records, softmax(rows.log_weights.astype(float), axis=1)
        growth = (
            np.zeros(count) if engine.has_even_weights else state.open_growth[place] + records.log_growth.astype(float)
        )
        sums = records.jumps.sum(dtype=np.int64), records.mergers.sum(dtype=float)
        if (done + intervals) % per_block:
            return rows.last, growth.item(), lineages.extend(records.ancestors, records.observable), *sums, 0.0, ()
        values = np.array([engine.sample((Stream.SAMPLING, *label, n), row) for n, row in enumerate(rows.configs[1:])])
        lineages, tables = lineages.close(records.ancestors, records.observable, values, shares)
        tables = growth, *tables, _finals(engine, rows, values)
        return rows.last, 0.0, lineages, *sums, shares[-1] @ lineages.totals, tables

    population, growth, lineages, events, mergers, totals, tables = stacked(engine.each(advance, len(series.means)))
    series = series._replace(events=series.events + int(events.sum()), mergers=series.mergers + mergers.sum())
    if tables:
        series = series.with_blocks(tables, lineages.age[0] - np.arange(count, 0, -1))._replace(total=totals.sum())
    state = state._replace(done=done + count * intervals, population=population, open_growth=growth)
    return state._replace(lineages=lineages, series=series)
