"""Following clones back along their lineages. This serves NumPy arrays on the host and JAX arrays under `jit`.

`ancestors[t, i]` is the clone of row t from which clone i of row t + 1 descends.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _back(ancestors: Any, lag: int, line: Any, k: Any) -> Any:
    rows, clones = ancestors.shape
    return ancestors.ravel().take(line + clones * (np.arange(lag - 1, rows, dtype=np.int32)[:, None] - k))


def walk_back(ancestors: Any, lag: int) -> Iterator[Any]:
    """The entries of `trace`, one at a time."""
    rows, clones = ancestors.shape
    start = np.broadcast_to(np.arange(clones, dtype=ancestors.dtype), (rows + 1 - lag, clones))
    return itertools.accumulate(range(lag), functools.partial(_back, ancestors, lag), initial=start)


def trace(ancestors: Any, lag: int) -> Any:
    """`lines[k, t, i]`: the ancestor, k rows earlier, of clone i of row `lag` + t, for k from 0 to `lag`."""
    lines = walk_back(ancestors, lag)
    if isinstance(ancestors, np.ndarray):
        return np.array(list(lines))
    start = next(lines)
    _, earlier = lax.scan(lambda line, k: (_back(ancestors, lag, line, k),) * 2, start, jnp.arange(lag))
    return jnp.concatenate([start[None], earlier])


def whole_lines(ancestors: Any) -> Any:
    """The ancestor in every row, from the first to the last, of each clone of the last."""
    return trace(ancestors, len(ancestors))[::-1, 0]


def sum_along(ancestors: Any, added: Any) -> tuple[Any, Any]:
    """For each clone of the last row: its ancestor in the first, and what its lineage has `added` since."""
    lines = whole_lines(ancestors)
    return lines[0], added[np.arange(len(added))[:, None], lines[1:]].sum(axis=0)


def descendants(ancestors: Array, lag: int) -> Array:
    """For all but the last `lag` rows, each clone's number of descendants `lag` rows later."""
    origins = trace(jnp.asarray(ancestors), lag)[-1]
    return jnp.zeros(origins.shape, jnp.int32).at[jnp.arange(len(origins))[:, None], origins].add(1).astype(float)
