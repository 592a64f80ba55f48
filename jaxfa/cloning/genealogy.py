"""Following clones back along their lineages. This serves NumPy arrays on the host and JAX arrays under `jit`.

`ancestors[t, i]` is the clone of row t from which clone i of row t + 1 descends.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def trace(ancestors: Any, lag: int) -> Any:
    """`lines[k, t, i]`: the ancestor, k rows earlier, of clone i of row `lag` + t, for k from 0 to `lag`."""
    xp, (rows, clones) = ancestors.__array_namespace__(), ancestors.shape
    starts = clones * xp.arange(lag - 1, rows)[:, None]
    lines = [xp.broadcast_to(xp.arange(clones, dtype=ancestors.dtype), (len(starts), clones))]

    def back(line: Any, k: Any) -> tuple[Any, Any]:
        earlier = ancestors.ravel()[line + (starts - clones * k)]
        return earlier, earlier

    if xp is not np:
        return jnp.concatenate([lines[0][None], lax.scan(back, lines[0], jnp.arange(lag))[1]])
    for k in range(lag):
        lines.append(back(lines[-1], k)[0])
    return np.array(lines)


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
