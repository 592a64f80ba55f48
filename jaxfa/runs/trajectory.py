"""One trajectory of the biased ensemble, found by following a surviving clone back in time."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.estimators import RELAXED
from jaxfa.core.genealogy import whole_lines
from jaxfa.core.population import MAX_STEPS
from jaxfa.core.rows import Schedule
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal
from jaxfa.host.memory import available_bytes
from jaxfa.result import Result
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.rounds import first_run, run_rounds
from jaxfa.runs.settings import SHARE
from jaxfa.runs.starts import find_starts

FRAMES = 1000


class Trajectory(NamedTuple):
    """Configurations along the first axis, and the time of each."""

    times: np.ndarray
    configs: np.ndarray


def follow_lineage(engine: Engine, result: Result, time: float, frames: int | None) -> Trajectory:
    """The run starts earlier and ends later than the frames, so each is a sample of p_ave."""
    engine = engine.as_wide_as(result.series)
    settings, clones, step_rate = engine.settings, engine.settings.clones, engine.clock.step_rate(result.scgf_raw)
    frames = frames or int(np.clip(time * step_rate, 1, FRAMES))
    if 4 * frames * clones * (settings.size + 4) > available_bytes(engine.mesh.local_devices[0]):
        raise SettingError("frames", f"{frames} snapshots of {clones} clones do not fit in memory")
    if not 1 <= (length := time * step_rate / frames) <= MAX_STEPS:
        shortest = frames / step_rate
        raise SettingError("time", f"{frames} frames need a time from {shortest:.3g} to {shortest * MAX_STEPS:.3g}")
    starts, interval = find_starts(engine), max(1, round(result.settings["interval"] * step_rate))
    if (settled := result.population) is None:
        brief = engine.at(effort=SHARE**2, open=(), wants_trial=False)
        run = run_rounds(brief, lambda: first_run(brief, starts), lambda: starts, Journal(), "")[0]
        settled = np.concatenate(run.main.clones.configs)
    intervals = math.ceil(length / interval)
    steps = round(length / intervals)
    margin = math.ceil(RELAXED * max(result.relaxation_time, starts.sweep_time) * step_rate / interval)

    configs, snapshots, ancestors = settled[np.linspace(0, len(settled) - 1, clones, dtype=int)], [], []
    stretches = [(margin, interval, interval), (frames, steps * intervals, steps), (margin, interval, interval)]
    for part, (count, length, spacing) in enumerate(stretches):
        for first in range(0, count, capacity := settings.capacity(clones)):
            schedule = Schedule(min(capacity, count - first), length, spacing)
            configs = (rows := engine.fetch(configs, (Stream.MEASURING, part, first), schedule)).last.configs
            snapshots += list(rows.configs[:-1].astype(settings.system.snapshot_type or configs.dtype)) * (part == 1)
            ancestors += list(rows.records.ancestors) * (part > 0)

    # Resampling keeps the clones in order, so a fixed place would not be a fair choice.
    line = whole_lines(np.array(ancestors))[:frames, np.random.default_rng(engine.key_data).integers(clones)]
    path = [snapshot[clone] for snapshot, clone in zip(snapshots, line, strict=True)]
    return Trajectory(np.arange(frames) * steps * intervals / step_rate, np.array(path, configs.dtype))
