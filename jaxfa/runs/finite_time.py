"""Replicas that start in the unbiased stationary state, for G at finite times.

Under a control, a trajectory's weight has the end terms exp(-U(start)/2) and exp(U(end)/2), which do not vanish here.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxfa.analysis import checks
from jaxfa.analysis.estimators import estimate_from
from jaxfa.analysis.finite_time import is_covered, log_z_at, pooled
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.host.journal import Journal
from jaxfa.result import FiniteTime
from jaxfa.runs.attempts import PILOT, Report, measure
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.measuring import Measuring
from jaxfa.runs.scales import Scales, first_interval, strata_between

ROWS = 16  # in which the steps so far double
FEWEST_REPLICAS, MOST_REPLICAS = 24, 96
GAP = 3  # relaxation times of the unbiased dynamics between two replicas' starts
EARLY, EARLY_SWEEPS = 1 / 8, 16  # of the longest time, or sweeps, up to which U = 0 is tried too
APART = 2  # standard deviations of the order parameter between the start and the end, beyond which strata help


class Replicas(NamedTuple):
    starts: np.ndarray  # of the latest
    log_z: np.ndarray  # [replica, under the control or under U = 0, time], and NaN where the second was not run


def _strata(engine: Engine, start: np.ndarray, end: np.ndarray) -> Strata:
    """Strata over the way from the stationary state to the biased one, if that is long."""
    first, last = engine.order(start), engine.order(end)
    if abs(first.mean() - last.mean()) <= APART * math.hypot(first.std(), last.std()):
        return Strata()
    edges = [order.mean() + sign * order.std() for order in (first, last) for sign in (-1, 1)]
    return strata_between(len(start), min(edges), max(edges))


def _log_z(engine: Engine, scales: Scales, strata: Strata, starts: np.ndarray, replica: int, last: float) -> list:
    """One replica's log of <exp(-sA)> at each time up to `last`."""
    settings, clones, sweep = engine.settings, len(starts), scales.sweep_time * engine.clock_rate
    count, means = min(ROWS, settings.capacity(clones)), engine.clock_rate * np.array(settings.times)
    most = max((mean for mean in means if mean <= last * engine.clock_rate), default=0)
    longest = engine.longest_call(settings.size / sweep, clones) // count
    log_weights = -engine.potential(engine.control, starts) / 2
    growth = np.asarray(logsumexp(log_weights)) - math.log(clones)
    population, interval = Population._make((starts, log_weights - growth)), first_interval(sweep, settings.size) / 8
    steps, log_z = np.zeros(1), np.zeros(1)
    while most and not is_covered(steps, log_z, most):
        length = max(1, int(min(steps[-1] / ROWS, longest, (most + 1) / (4 * ROWS) + 1)))
        schedule = Schedule(count, length, max(interval, 1), tune=True, strata=strata)
        rows = engine.fetch(population, (Stream.FINITE, replica, len(steps)), schedule)
        growths = growth + np.cumsum(rows.records.log_growth, dtype=float)
        ends = [engine.potential(engine.control, configs.astype(np.int32)) / 2 for configs in rows.configs[1:]]
        log_z = np.r_[
            log_z, growths + np.logaddexp.reduce(rows.log_weights + np.array(ends), axis=1) - math.log(clones)
        ]
        steps = np.r_[steps, steps[-1] + np.cumsum(rows.steps, dtype=float)]
        population, interval, growth = rows.last, float(rows.interval), growths[-1]
    return [log_z_at(steps, log_z, mean) if mean <= most else math.nan for mean in means]


def finite_times(
    engine: Engine, scales: Scales, biased: Measuring, journal: Journal, name: str, report: Report
) -> list[FiniteTime]:
    """G at the times of the settings. `biased` is the long-time run, and the replicas together last as long."""
    settings, clones = engine.settings, len(biased.configs)
    # A short run with no bias finds the stationary state, and the time in which it forgets itself.
    plain = engine.unbiased().at(0.0, clones=clones, time=None, error=None, measures=(), effort=PILOT)
    plain.key_data = plain.key_data + np.uint32(1)
    stationary = measure(plain, scales, lambda: scales.start(1, clones), journal, name, lambda *_: None)
    relaxed = estimate_from(stationary.series)
    gap = GAP * max(relaxed.relaxation_time, scales.sweep_time) * plain.clock_rate
    longest = plain.longest_call(stationary.series.jumps / (clones * relaxed.time * plain.clock_rate), clones)
    strata = _strata(engine, stationary.configs, biased.configs)
    wanted = np.clip(biased.plan.time / max(settings.times), FEWEST_REPLICAS, MOST_REPLICAS)
    # Over a short time the end terms of a control cost more than it saves.
    early = 0 if engine.control is None else max(EARLY * max(settings.times), EARLY_SWEEPS * scales.sweep_time)
    kinds = (engine, math.inf), (engine.at(engine.s, control=plain.control), early)

    def step(state: Replicas) -> Replicas | None:
        done, starts = len(state.log_z), state.starts
        if done >= wanted:
            return None
        report(f"replica {done + 1} of {math.ceil(wanted)}", 1.0)
        for call in range(calls := math.ceil(gap / longest)):
            starts = plain.fetch(starts, (Stream.FINITE, done, call), Schedule(1, math.ceil(gap / calls))).last.configs
        both = [_log_z(kind, scales, strata, starts, done, last) for kind, last in kinds]
        return Replicas(starts, np.vstack([state.log_z, [both]]))

    first = Replicas(stationary.configs, np.zeros((0, 2, len(settings.times))))
    log_z, found = journal.loop(f"{name}/replicas", Replicas, lambda: first, step).log_z, []
    unrelaxed, resolution = checks.check_length(relaxed, scales.sweep_time), estimate_from(biased.series).resolution
    ends = checks.check_starts(engine.potential(engine.control, stationary.configs), len(log_z))
    for time, columns in zip(settings.times, log_z.T, strict=True):
        # The scatter of log Z is known far better than that of Z, so choosing by it hardly favours a lucky error bar.
        best = int(np.nanargmin(columns.var(axis=1)))
        scgf, error, uneven = pooled(columns[best], time, clones)
        cautions = tuple(caution for caution in (unrelaxed, uneven, None if best else ends) if caution)
        found.append(FiniteTime(time, scgf, math.hypot(error, resolution), cautions))
    return found
