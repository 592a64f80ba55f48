"""Series whose answers are known."""

import numpy as np
from scipy import signal

from jaxfa.analysis.series import Lineages, Series, Shape
from jaxfa.core.clock import Clock


def autoregressive(rng, time, shape):
    """Unit variance, and correlation exp(-k/time) along the last axis."""
    keep = np.exp(-1 / time)
    start = keep * rng.normal(size=(*shape[:-1], 1))
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), zi=start)[0]


def series_of(blocks, growth=None, steps=1, clock_rate=1.0, epsilon=0.0):
    """Independent clones that add `blocks[population, clone]`, which is also what is sampled.

    With only two axes there is one population.
    """
    blocks = np.array(blocks, ndmin=3)
    populations, clones, count = blocks.shape
    ancestors, shares = np.tile(np.arange(clones), (count, 1)), np.full((count, clones), 1 / clones)
    closed = [Lineages.start(clones, 1).close(ancestors, each.T, each.T[..., None], shares)[1] for each in blocks]
    growth = np.zeros((populations, count)) if growth is None else np.atleast_2d(growth)
    tables = growth, *map(np.array, zip(*closed, strict=True)), np.zeros((populations, count, 0))
    empty = Series.empty(Shape(clones, steps, steps, Clock(clock_rate, is_random=True), epsilon), populations, 1)
    return empty.with_blocks(tables, np.arange(count))._replace(total=blocks.sum() / clones)
