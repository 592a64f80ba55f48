"""One trajectory of the biased ensemble, found by following a surviving clone back in time."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxfa.core.genealogy import whole_lines
from jaxfa.core.population import MAX_STEPS
from jaxfa.core.rows import Schedule
from jaxfa.errors import SettingError, require_finite, require_integer
from jaxfa.host.devices import find_devices
from jaxfa.host.journal import Journal
from jaxfa.host.memory import available_bytes
from jaxfa.jumps.models.base import Model
from jaxfa.result import Result
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.identity import require_model_of
from jaxfa.runs.phases import find_phases, first_population
from jaxfa.runs.scales import measure_scales
from jaxfa.runs.settings import key_data_of, resolve

MARGIN = 5  # relaxation times before the first frame and after the last


class Trajectory(NamedTuple):
    """Configurations along the first axis, and the time of each."""

    times: np.ndarray
    configs: np.ndarray


def trajectory(
    model: Model, result: Result, *, key: Array, time: float, frames: int = 1000, backend: str | None = None
) -> Trajectory:
    """`frames` snapshots of a surviving lineage over about `time`, with the field, control and clones of `result`.

    The run starts earlier and ends later than the frames, so each is a sample of p_ave.
    """
    require_model_of(result.settings, model, "result")
    frames, clones = require_integer("frames", frames, 1, 10**7), result.settings["clones"]
    mesh = Mesh(np.array(find_devices(backend, None)), ("clones",))
    with jax.default_device(mesh.local_devices[0]):
        control = "off" if result.control is None else result.control
        settings = resolve(model, clones, None, control, None, None, 0, None)
        engine = Engine(settings, result.s, key_data_of(key), mesh)
        if 4 * frames * clones * (settings.size + 4) > available_bytes(mesh.local_devices[0]):
            raise SettingError("frames", f"{frames} snapshots of {clones} clones do not fit in memory")
        step_rate, scales = engine.clock_rate + result.scgf, measure_scales(engine)
        length = require_finite("time", time) * step_rate / frames
        if not 1 <= length <= MAX_STEPS:
            shortest = frames / step_rate
            raise SettingError("time", f"{frames} frames need a time from {shortest:.3g} to {shortest * MAX_STEPS:.3g}")
        interval = max(1, round(result.settings["interval"] * step_rate))
        intervals = math.ceil(length / interval)
        steps = round(length / intervals)
        margin = math.ceil(MARGIN * max(result.relaxation_time, scales.sweep_time) * step_rate / interval)

        configs, snapshots, ancestors = first_population(engine, find_phases(engine, scales, Journal(), "")), [], []
        stretches = [(margin, interval, interval), (frames, steps * intervals, steps), (margin, interval, interval)]
        for part, (count, length, spacing) in enumerate(stretches):
            for first in range(0, count, capacity := settings.capacity(clones)):
                schedule = Schedule(min(capacity, count - first), length, spacing)
                rows = engine.fetch(configs, (Stream.MEASURING, part, first), schedule)
                configs = rows.last.configs
                snapshots += list(rows.configs[:-1]) if part == 1 else []
                ancestors += list(rows.records.ancestors) if part else []

    # Resampling keeps the clones in order, so a fixed place would not be a fair choice.
    line = whole_lines(np.array(ancestors))[:frames, np.random.default_rng(key_data_of(key)).integers(clones)]
    path = [snapshot[clone] for snapshot, clone in zip(snapshots, line, strict=True)]
    return Trajectory(np.arange(frames) * steps * intervals / step_rate, np.array(path, np.int32))
