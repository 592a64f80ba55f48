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
from jaxfa.runs.groups import Group
from jaxfa.runs.report import Report, step_bias
from jaxfa.runs.rounds import first_run, run_rounds
from jaxfa.runs.settings import SHARE
from jaxfa.runs.starts import PATIENCE, Starts, drawn, first_interval, longest_call, strata_between, unbiased
from jaxfa.runs.state import Run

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


def _at_one_step(
    engine: Engine, starts: Starts, biased: Group, report: Report, journal: Journal, name: str
) -> list[FiniteTime]:
    """The replicas together last about as long as the `biased` run."""
    engine, times, clones, sweep_time = (
        biased.engine(engine),
        engine.settings.times,
        biased.tally.clones,
        starts.sweep_time,
    )
    # A short run with no bias finds the stationary state, and the time in which it forgets itself.
    plain = unbiased(engine).at(clones=clones, time=None, error=None, measures=(), effort=SHARE, iterations=0)
    plain = plain.at(wants_trial=False, has_twin=False)
    stationary, relaxed = run_rounds(
        plain, lambda: first_run(plain, starts), lambda: starts, journal, f"{name}/unbiased"
    )
    chains = drawn(stationary.main.clones, clones)
    strata = _strata(engine, chains[0], drawn(biased.clones, clones)[0])
    gap = RELAXED / 2 * max(relaxed.found.relaxation_time, sweep_time) * plain.clock.rate
    calls = math.ceil(gap / plain.longest_call(stationary.main.pace(plain), clones))
    wanted = math.ceil(np.clip(report.found.time / max(times), FEWEST_REPLICAS, 3 * FEWEST_REPLICAS))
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

    first, found = Replicas(chains, np.zeros((0, 2, len(times)))), []
    log_z = journal.loop(f"{name}/finite", Replicas, lambda: first, step).log_z
    # What voids G in the long run, or the stationary state, leaves no time that can be trusted.
    doubts = [x for x in report.findings if "scgf" in x.voids or x.caution.code == "rare-move"] + relaxed.findings
    is_void = any("scgf" in each.withheld(engine.settings.open) for each in doubts)
    ends = uneven_starts(engine.potential(chains[0]), len(log_z))
    for time, columns in zip(times, log_z.T, strict=True):
        # The scatter of log Z is known far better than that of Z, so choosing by it hardly favours a lucky error bar.
        best = int(np.nanargmin(columns.var(axis=1)))
        scgf, error, uneven = scgf_at(columns[best], time, clones)
        cautions = tuple(filter(None, (*(each.caution for each in doubts), uneven, None if best else ends)))
        if is_void or (uneven or ends and not best) and "clones" in engine.settings.open:
            scgf = error = math.nan
        found.append(FiniteTime(time, scgf, math.hypot(error, report.found.resolution), cautions))
    return found


def finite_times(
    engine: Engine, starts: Starts, run: Run, report: Report, journal: Journal, name: str
) -> tuple[list[FiniteTime], dict[str, float]]:
    """G at the times of the settings, and the allowances for the bias of a step that their errors include."""
    found, biases = _at_one_step(engine, starts, run.main, report, journal, name), {}
    if run.twin is None:
        return found, biases
    for number, coarse in enumerate(_at_one_step(engine, starts, run.twin, report, journal, f"{name}/twin")):
        bias = step_bias(found[number][1:3], coarse[1:3], engine.settings.system.least_order).allowance
        biases[f"time {coarse.time!r}"] = bias = float(np.nan_to_num(bias, nan=np.inf))
        found[number] = found[number]._replace(scgf_error=math.hypot(found[number].scgf_error, bias))
    return found, biases
