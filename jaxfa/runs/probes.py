"""Short runs that start in each phase, for the check that the measured population is in the right one."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.checks import Probe
from jaxfa.analysis.estimators import Estimates
from jaxfa.models.base import Model
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.measuring import Plan
from jaxfa.runs.starts import invasion_time

ROWS = 32


class Probing(NamedTuple):
    configs: np.ndarray
    log_growth: np.ndarray
    log_handicap: float


def run_probes(
    engine: Engine,
    measured: np.ndarray,
    plan: Plan,
    estimates: Estimates,
    sweep_time: float,
    journal: Journal,
    name: str,
) -> list[Probe]:
    """A probe from the least active start and one from a typical start, or none if the model knows no phases."""
    if type(engine.model).confined is Model.confined:
        return []
    size, step_rate = engine.size, engine.clock_rate + estimates.scgf
    duration = min(invasion_time(engine, sweep_time), plan.time / 8)
    longest = engine.longest_call(size / (sweep_time * step_rate))
    row_steps = max(1, min(round(duration * step_rate / ROWS), longest))
    intervals = math.ceil(row_steps / plan.steps)
    steps = row_steps // intervals
    expected = steps * intervals * math.log1p(estimates.scgf / engine.clock_rate)

    def probe(extent: int) -> Probe:
        def start() -> Probing:
            configs = engine.starts(Stream.PROBES, extent, np.full(engine.clones, extent))[0]
            handicap = (
                engine.potential(engine.control, configs).mean() - engine.potential(engine.control, measured).mean()
            )
            return Probing(configs, np.zeros(0), float(handicap / 2))

        def step(state: Probing) -> Probing | None:
            if len(state.log_growth) == ROWS:
                return None
            call = engine.run(state.configs, (Stream.PROBES, extent, len(state.log_growth)), steps, intervals)
            log_growth = np.append(state.log_growth, call.log_growth - expected)
            return state._replace(configs=call.configs, log_growth=log_growth)

        state = journal.loop(f"{name}/{extent}", Probing, start, step)
        return Probe(state.log_growth, steps * intervals / step_rate, state.log_handicap)

    return [probe(0), probe(1)]
