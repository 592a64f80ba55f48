"""Replicas that start in the unbiased stationary state, for G at finite times.

Under a control, a trajectory's weight has the end terms exp(-U(start)/2) and exp(U(end)/2), which do not vanish here.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.coexistence import FEWEST_REPLICAS
from jaxfa.analysis.diagnosis import uneven_starts
from jaxfa.analysis.estimators import RELAXED
from jaxfa.analysis.finite_time import is_covered, log_z_at, scgf_at
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.host.journal import Journal
from jaxfa.result import FiniteTime
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.measuring import Measuring
from jaxfa.runs.repairs import examine
from jaxfa.runs.settings import SHARE
from jaxfa.runs.starts import PATIENCE, Starts, drawn, first_interval, longest_call, strata_between

DOUBLING = 16  # rows in which the steps so far double


class Replicas(NamedTuple):
    starts: np.ndarray  # of the latest replica from each population
    log_z: np.ndarray  # [replica, under the control or under U = 0, time], and NaN where the second was not run


def _strata(engine: Engine, start: np.ndarray, end: np.ndarray) -> Strata:
    """Strata over the way from the stationary state to the biased one, if the two hardly overlap."""
    first, last = engine.order(start), engine.order(end)
    if abs(first.mean() - last.mean()) <= first.std() + last.std():
        return Strata()
    edges = [order.mean() + sign * order.std() for order in (first, last) for sign in (-1, 1)]
    return strata_between(len(start), min(edges), max(edges))


def _log_z(engine: Engine, sweep_time: float, strata: Strata, configs: np.ndarray, replica: int, last: float) -> list:
    """One replica's log of <exp(-sA)> at each time up to `last`."""
    times, clones, count = engine.settings.times, len(configs), min(DOUBLING, engine.settings.capacity(len(configs)))
    most, longest = max((t for t in times if t <= last), default=0), longest_call(engine, sweep_time, clones) // count
    log_weights = -engine.potential(configs) / 2
    growth = np.logaddexp.reduce(log_weights) - math.log(clones)
    population = Population(configs, log_weights - growth)
    steps, log_z, interval = np.zeros(1), np.zeros(1), max(1, SHARE * first_interval(engine, sweep_time))
    while most and not is_covered(steps, log_z, engine.clock, most):
        length = max(1, int(min(steps[-1] / DOUBLING, longest, (most * engine.clock.rate + 1) / (4 * DOUBLING) + 1)))
        schedule = Schedule(count, length, interval, tune=True, strata=strata)
        rows = engine.fetch(population, (Stream.FINITE, 1, replica, len(steps)), schedule)
        growths = growth + np.cumsum(rows.records.log_growth, dtype=float)
        ends = rows.log_weights + np.array([engine.potential(row) for row in rows.configs[1:]]) / 2
        log_z = np.r_[log_z, growths + np.logaddexp.reduce(ends, axis=1) - math.log(clones)]
        steps = np.r_[steps, steps[-1] + np.cumsum(rows.steps, dtype=float)]
        population, interval, growth = rows.last, float(rows.interval), growths[-1]
    return [log_z_at(steps, log_z, engine.clock, time) if time <= most else math.nan for time in times]


def finite_times(
    engine: Engine, plain: Engine, starts: Starts, biased: Measuring, stationary: Measuring, journal: Journal, name: str
) -> list[FiniteTime]:
    """G at the times of the settings. The replicas together last about as long as the `biased` run."""
    times, clones, sweep_time = engine.settings.times, biased.series.shape.clones, starts.sweep_time
    (limit, doubts), (relaxed, unrelaxed) = examine(engine, biased), examine(plain, stationary)
    chains = drawn(stationary.population, clones)
    strata = _strata(engine, chains[0], drawn(biased.population, clones)[0])
    gap = RELAXED / 2 * max(relaxed.relaxation_time, sweep_time) * plain.clock.rate
    pace = stationary.series.events / (stationary.series.shape.clones * relaxed.time * plain.clock.rate)
    calls = math.ceil(gap / plain.longest_call(pace, clones))
    wanted = math.ceil(np.clip(biased.time / max(times), FEWEST_REPLICAS, 3 * FEWEST_REPLICAS))
    # Over a short time the end terms of a control cost more than it saves.
    early = max(SHARE * max(times), PATIENCE * sweep_time) * (engine.settings.control is not None)
    kinds = (engine, math.inf), (engine.at(control=plain.settings.control), early)

    def step(state: Replicas) -> Replicas | None:
        if (done := len(state.log_z)) >= wanted:
            return None
        engine.report(f"replica {done + 1} of {wanted}", 1.0)
        configs = state.starts[0]
        for call in range(calls):
            configs = plain.fetch(configs, (Stream.FINITE, 0, done, call), Schedule(1, math.ceil(gap / calls))).last[0]
        both = [_log_z(kind, sweep_time, strata, configs, done, last) for kind, last in kinds]
        return Replicas(np.r_[state.starts[1:], [configs]], np.vstack([state.log_z, [both]]))

    log_z, found = journal.loop(name, Replicas, lambda: Replicas(chains, np.zeros((0, 2, len(times)))), step).log_z, []
    # What voids G in the long run, or the stationary state, leaves no time that can be trusted.
    doubts = [x for x in doubts if "scgf" in x.voids or x.caution.code == "rare-move"] + unrelaxed
    is_void = any("scgf" in each.withheld(engine.settings.open) for each in doubts)
    ends = uneven_starts(engine.potential(chains[0]), len(log_z))
    for time, columns in zip(times, log_z.T, strict=True):
        # The scatter of log Z is known far better than that of Z, so choosing by it hardly favours a lucky error bar.
        best = int(np.nanargmin(columns.var(axis=1)))
        scgf, error, uneven = scgf_at(columns[best], time, clones)
        cautions = tuple(filter(None, (*(each.caution for each in doubts), uneven, None if best else ends)))
        if is_void or (uneven or ends and not best) and "clones" in engine.settings.open:
            scgf = error = math.nan
        found.append(FiniteTime(time, scgf, math.hypot(error, limit.resolution), cautions))
    return found
