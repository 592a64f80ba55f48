"""Populations to start from, which give every phase its chance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.cloning.rows import Schedule
from jaxfa.compilation import jit_unoptimised
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.scales import LEAD, Scales, row_steps
from jaxfa.runs.settings import ROWS

FRESH = 0.3  # the share of the clones that start each later round afresh


def mixed(engine: Engine, stream: Stream, clones: int) -> np.ndarray:
    """Fresh clones with every extent of activity."""
    return np.asarray(engine.starts((Stream.FRESH, stream, 0), np.linspace(1, 0, clones)))


@jit_unoptimised
def _spliced(starts: Array, configs: Any, fresh: int) -> Array:
    return jnp.concatenate([starts[:fresh], configs[np.linspace(0, len(configs) - 1, len(configs) - fresh, dtype=int)]])


def refreshed(engine: Engine, configs: np.ndarray, number: int) -> Array:
    """The clones, with some replaced by such starts. They teach a control about phases that it would seldom see."""
    fresh = round(len(configs) * FRESH)
    extents = np.arange(len(configs)) % fresh / (fresh - 1)
    return _spliced(engine.starts((Stream.FRESH, Stream.LEARNING, number), extents), configs, fresh)


def selected(engine: Engine, stream: Stream, scales: Scales) -> np.ndarray:
    """Such starts after soft selection, for long enough that one phase can invade the other."""
    schedule = Schedule(0, row_steps(engine, scales), lead=LEAD + ROWS, hold=1)
    configs = mixed(engine, stream, engine.settings.learners)
    return np.asarray(engine.run(configs, (Stream.SELECTION, stream, 0), schedule).last.configs)
