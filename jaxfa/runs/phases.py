"""Which phase wins: a stratified population starts in each, and the measuring run takes over from the better one."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.checks import APART, Contest
from jaxfa.analysis.coexistence import weigh
from jaxfa.core.population import Population
from jaxfa.core.rows import Rows, Schedule
from jaxfa.host.deadline import PHASES
from jaxfa.host.journal import Journal
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.scales import Scales, drawn, first_interval

ROWS = 32  # in a crossing time
MOST_CROSSINGS = 16


class Phases(NamedTuple):
    """The first axis of each array is the phase that a population started in."""

    configs: np.ndarray
    log_weights: np.ndarray
    intervals: np.ndarray
    log_z: np.ndarray  # [start, row, phase reached], over the total weight a row before
    growth: np.ndarray  # [start, row]
    steps: np.ndarray  # [start, row]


def weights_by_phase(engine: Engine, scales: Scales, rows: Rows, totals: np.ndarray, replicas: int = 1) -> np.ndarray:
    """`weigh` for each row and replica, with each row's growth but not that of the rows before."""
    phases = scales.phase(np.array([engine.order(configs.astype(np.int32)) for configs in rows.configs[1:]]))
    log_weights = rows.log_weights.astype(float) + rows.records.log_growth[:, None]
    return weigh(*(np.reshape(part, (len(phases), replicas, -1)) for part in (log_weights, totals, phases)))


def contest_of(engine: Engine, state: Phases) -> Contest:
    return Contest(state.log_z, state.growth, state.steps, engine.clock_rate)


def find_phases(engine: Engine, scales: Scales, journal: Journal, name: str) -> Phases:
    """Go on for as long as the phases neither mix nor show which grows faster."""
    settings, clones = engine.settings, scales.ends.shape[1]
    sweep = scales.sweep_time * engine.clock_rate
    duration = min(max(scales.crossing, 1) * scales.sweep_time, (settings.time or np.inf) / 4)
    longest = engine.longest_call(settings.size / sweep, clones) // 8
    steps = max(1, min(round(duration * engine.clock_rate / ROWS), longest))

    # What the scouts lead to keeps strata of its own, or the typical clones would crowd it out before it could grow.
    strata = scales.strata(clones), scales.strata(clones, engine.order(scales.scouts).mean() - scales.orders[1])

    def step(state: Phases) -> Phases | None:
        done = state.steps.shape[1] // ROWS
        if done:
            contest, spent = contest_of(engine, state), done * duration >= (settings.time or np.inf) / 2
            spent = spent or engine.deadline.passed(PHASES)
            if contest.mixed > APART or done > 1 and (spent or done == MOST_CROSSINGS or not contest.is_open):
                return None
        found = []
        for phase in (0, 1):
            schedule = Schedule(ROWS, steps, state.intervals[phase], tune=True, strata=strata[phase])
            population = Population(state.configs[phase], state.log_weights[phase])
            rows = engine.fetch(population, (Stream.PHASES, phase, done), schedule)
            log_z = weights_by_phase(engine, scales, rows, rows.records.observable)[0, :, 0]
            found.append((*rows.last, rows.interval, log_z, rows.records.log_growth, rows.steps))
        configs, log_weights, intervals, *series = map(np.array, zip(*found, strict=True))
        joined = (np.concatenate(pair, axis=1) for pair in zip(state[3:], series, strict=True))
        return Phases(configs, log_weights, intervals, *joined)

    intervals = np.full(2, first_interval(sweep, settings.size))
    ends = scales.ends.copy()
    ends[1, 1::2] = scales.scouts[1::2]
    start = Phases(ends, np.zeros((2, clones)), intervals, np.zeros((2, 0, 2)), *np.zeros((2, 2, 0)))
    return journal.loop(name, Phases, lambda: start, step)


def settling_time(engine: Engine, state: Phases) -> float:
    """How long the phases took to mix, or one of them to win. It is infinite if neither happened."""
    return math.inf if contest_of(engine, state).is_open else float(state.steps[0].sum() / engine.clock_rate)


def first_population(engine: Engine, state: Phases) -> np.ndarray:
    """Clones for the burn-in: those of the winner, or some from each start if there is none."""
    clones, winner = engine.settings.clones, contest_of(engine, state).winner
    # With no selection, nothing would remove the least active clones.
    winner = 1 if engine.is_unweighted else winner
    both = [drawn(Population(state.configs[phase], state.log_weights[phase]), clones) for phase in (0, 1)]
    return np.array(both)[np.arange(clones) % 2 if winner is None else winner, np.arange(clones)]
