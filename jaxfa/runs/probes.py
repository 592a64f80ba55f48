"""Short runs that start in each phase, for the check that the measured population is in the right one."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.checks import Probe
from jaxfa.analysis.estimators import Estimates
from jaxfa.cloning.rows import Schedule
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.measuring import Measuring
from jaxfa.runs.scales import Scales

ROWS = 32


class Probing(NamedTuple):
    configs: np.ndarray
    log_growth: np.ndarray
    log_handicap: float


def run_probes(
    engine: Engine, measured: Measuring, estimates: Estimates, scales: Scales, journal: Journal, name: str
) -> list[Probe]:
    """A probe from the least active start and one from a typical start, or none if the model knows no phases."""
    if not scales.crossing:
        return []
    plan, clones, step_rate = measured.plan, engine.settings.clones, engine.clock_rate + estimates.scgf
    duration = min(scales.crossing * scales.sweep_time, plan.time / 8)
    longest = engine.longest_call(engine.settings.size / (scales.sweep_time * step_rate), clones)
    steps = max(1, min(round(duration * step_rate / ROWS), longest))
    count = min(longest // steps, engine.settings.capacity(clones))

    def probe(extent: int) -> Probe:
        def start() -> Probing:
            configs = np.asarray(engine.starts((Stream.FRESH, Stream.PROBES, extent), np.full(clones, extent))[0])
            ours, theirs = (engine.potential(engine.control, each).mean() for each in (configs, measured.configs))
            return Probing(configs, np.zeros(0), float(ours - theirs) / 2)

        def step(state: Probing) -> Probing | None:
            if (done := len(state.log_growth)) == ROWS:
                return None
            schedule = Schedule(min(count, ROWS - done), steps, plan.steps)
            rows = engine.fetch(state.configs, (Stream.PROBES, extent, done), schedule)
            gain = rows.records.log_growth - rows.steps * math.log1p(estimates.scgf / engine.clock_rate)
            return state._replace(configs=rows.last, log_growth=np.append(state.log_growth, gain))

        state = journal.loop(f"{name}/{extent}", Probing, start, step)
        return Probe(state.log_growth, steps / step_rate, state.log_handicap)

    return [probe(0), probe(1)]
