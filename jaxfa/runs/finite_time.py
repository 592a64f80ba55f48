"""Replicas that start in the unbiased stationary state, for G at finite times.

Under a control, a trajectory's weight has the end terms exp(-U(start)/2) and exp(U(end)/2), which do not vanish here.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxfa.analysis.coexistence import FEWEST_REPLICAS
from jaxfa.analysis.diagnosis import uneven_starts
from jaxfa.analysis.estimators import RELAXED
from jaxfa.analysis.finite_time import at_time, is_covered, moments_from, too_uneven
from jaxfa.analysis.step_bias import step_bias
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.host.journal import Journal
from jaxfa.result import FiniteTime
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.groups import Group
from jaxfa.runs.report import Report
from jaxfa.runs.rounds import first_run, run_rounds
from jaxfa.runs.settings import SHARE
from jaxfa.runs.starts import PATIENCE, Starts, drawn, first_interval, longest_call, strata_between, unbiased
from jaxfa.runs.state import Run

DOUBLING = 16  # rows in which the steps so far double


class Replicas(NamedTuple):
    starts: np.ndarray  # of the latest replica from each population
    log_z: np.ndarray  # [replica, under the control or under U = 0, time], and NaN where the second was not run
    moments: np.ndarray | None = None  # the same, with a last axis for the mean of A, its variance and its `excess`


def _strata(engine: Engine, start: np.ndarray, end: np.ndarray) -> Strata:
    """Strata over the way from the stationary state to the biased one, if the two hardly overlap."""
    first, last = engine.order(start), engine.order(end)
    if abs(first.mean() - last.mean()) <= first.std() + last.std():
        return Strata()
    edges = [order.mean() + sign * order.std() for order in (first, last) for sign in (-1, 1)]
    return strata_between(len(start), min(edges), max(edges))


def _replica(engine: Engine, sweep_time: float, strata: Strata, configs: np.ndarray, number: int, last: float) -> list:
    """For each time up to `last`: log <exp(-sA)>, the mean and the variance of A, and the steps' share of that."""
    times, clones, count = engine.settings.times, len(configs), min(DOUBLING, engine.settings.capacity(len(configs)))
    most, longest = max((t for t in times if t <= last), default=0), longest_call(engine, sweep_time, clones) // count
    log_weights = -engine.potential(configs) / 2
    growth = np.logaddexp.reduce(log_weights) - math.log(clones)
    population, totals = Population(configs, log_weights - growth), np.zeros((2, clones))
    steps, interval = [0.0], max(1, SHARE * first_interval(engine, sweep_time))
    known = [np.array([0, 0, 0, (excess := engine.excess(configs)).mean()])]
    while most and not is_covered(np.array(steps), np.array(known)[:, 0], engine.clock, most):
        length = max(1, int(min(steps[-1] / DOUBLING, longest, (most * engine.clock.rate + 1) / (4 * DOUBLING) + 1)))
        schedule = Schedule(count, length, interval, tune=True, strata=strata)
        rows = engine.fetch(population, (Stream.FINITE, 1, number, len(steps)), schedule)
        for row, (ancestors, made) in enumerate(zip(rows.records.ancestors, rows.steps.tolist(), strict=True)):
            before, excess = excess[ancestors], engine.excess(rows.configs[row + 1])
            summed = ((made + 1) * before + (made - 1) * excess) / 2
            totals = totals[:, ancestors] + [rows.records.observable[row], summed]
            growth += float(rows.records.log_growth[row])
            steps.append(steps[-1] + made)
            ends = rows.log_weights[row] + engine.potential(rows.configs[row + 1]) / 2
            log_z, mean = growth + np.logaddexp.reduce(ends) - math.log(clones), (shares := softmax(ends)) @ totals[0]
            # The n steps cut the time into n + 1 parts, which on average are equally long.
            mean_excess = shares @ (totals[1] + excess) / (steps[-1] + 1)
            known.append(np.array([log_z, mean, shares @ (totals[0] - mean) ** 2, mean_excess]))
        population, interval = rows.last, float(rows.interval)

    def at(time: float) -> np.ndarray:
        found = [at_time(np.array(steps), np.array(known)[:, [0, n, 2]], engine.clock, time) for n in (1, 3)]
        return np.append(found[0], time * found[1][1])

    return [at(time) if time <= most else np.full(4, math.nan) for time in times]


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
        both = np.array([[_replica(kind, sweep_time, strata, configs, done, last) for kind, last in kinds]])
        # A checkpoint of format 3 or earlier has no moments.
        moments = np.full((done, 2, len(times), 3), math.nan) if state.moments is None else state.moments
        return Replicas(
            np.r_[state.starts[1:], [configs]], np.r_[state.log_z, both[..., 0]], np.r_[moments, both[..., 1:]]
        )

    first, found = Replicas(chains, np.zeros((0, 2, len(times)))), []
    _, log_z, moments = journal.loop(f"{name}/finite", Replicas, lambda: first, step)
    moments = np.full((*log_z.shape, 3), math.nan) if moments is None else moments
    # What voids G in the long run, or the stationary state, leaves no time that can be trusted.
    doubts = [x for x in report.findings if "scgf" in x.voids or x.caution.code == "rare-move"] + relaxed.findings
    is_void = any("scgf" in each.withheld(engine.settings.open) for each in doubts)
    ends = uneven_starts(engine.potential(chains[0]), len(log_z))
    for number, time in enumerate(times):
        # The scatter of log Z is known far better than that of Z, so choosing by it hardly favours a lucky error bar.
        best = int(np.nanargmin(log_z[..., number].var(axis=0)))
        own, (means, variances, excess) = log_z[:, best, number], moments[:, best, number].T
        (values, errors), uneven = moments_from(own, means, variances - excess), too_uneven(own, clones)
        errors[0] = math.hypot(errors[0], time * report.found.resolution)
        cautions = tuple(filter(None, (*(each.caution for each in doubts), uneven, None if best else ends)))
        if is_void or (uneven or ends and not best) and "clones" in engine.settings.open:
            values = errors = np.full(3, math.nan)
        found.append(FiniteTime.of(time, values / time, errors / time, cautions))
    return found


def finite_times(
    engine: Engine, starts: Starts, run: Run, report: Report, journal: Journal, name: str
) -> tuple[list[FiniteTime], dict[str, list[float]]]:
    """G at the times of the settings, and the allowances for the bias of a step that their errors include."""
    found, biases = _at_one_step(engine, starts, run.main, report, journal, name), {}
    if run.twin is None:
        return found, biases
    for number, coarse in enumerate(_at_one_step(engine, starts, run.twin, report, journal, f"{name}/twin")):
        (values, errors), fine = found[number].table, found[number]
        bias = np.nan_to_num(step_bias(fine.table, coarse.table, engine.settings.system.least_order)[0], nan=np.inf)
        biases[f"time {coarse.time!r}"] = bias.tolist()
        found[number] = FiniteTime.of(fine.time, values, np.hypot(errors, bias), fine.warnings)
    return found, biases
