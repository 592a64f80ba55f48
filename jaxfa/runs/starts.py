"""Populations to start from, which give every phase its chance."""

import jax
import numpy as np

from jaxfa.core.rows import Schedule
from jaxfa.jumps.models.base import Model
from jaxfa.runs.engine import Engine, Label, Stream
from jaxfa.runs.scales import LEAD, Scales, row_steps
from jaxfa.runs.settings import ROWS

FRESH = 0.3  # the share of the clones that start each later round afresh
FOUND = 0.2  # the share of fresh starts that go to each kind of configuration that the run has found for itself


def _fresh(engine: Engine, scales: Scales, label: Label, extents: np.ndarray) -> np.ndarray:
    configs, places = np.array(jax.device_get(engine.starts(label, extents))), np.arange(len(extents))
    if type(engine.model).confined is Model.confined:
        configs[extents < FOUND] = scales.start(0, len(extents))[extents < FOUND]
    if scales.has_scouts:
        configs[extents > 1 - FOUND] = scales.scouts[(places + label[2]) % len(scales.scouts)][extents > 1 - FOUND]
    return configs


def mixed(engine: Engine, scales: Scales) -> np.ndarray:
    """Fresh clones with every extent of activity."""
    return _fresh(engine, scales, (Stream.FRESH, Stream.LEARNING, 0), np.linspace(1, 0, engine.settings.learners))


def refreshed(engine: Engine, scales: Scales, configs: np.ndarray, number: int) -> np.ndarray:
    """The clones, with some replaced by such starts. They teach a control about phases that it would seldom see."""
    fresh = round(len(configs) * FRESH)
    extents = np.arange(len(configs)) % fresh / (fresh - 1)
    starts = _fresh(engine, scales, (Stream.FRESH, Stream.LEARNING, number), extents)
    return np.concatenate([starts[:fresh], configs[np.linspace(0, len(configs) - 1, len(configs) - fresh, dtype=int)]])


def selected(engine: Engine, scales: Scales) -> np.ndarray:
    """Such starts after soft selection, for long enough that one phase can invade the other."""
    schedule = Schedule(0, row_steps(engine, scales), lead=LEAD + ROWS, hold=1)
    return np.asarray(engine.run(mixed(engine, scales), (Stream.SELECTION, Stream.LEARNING, 0), schedule).last.configs)
