"""Evaluating JAX functions on many configurations, in float64."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfa.compilation import float64_on_cpu


def widened(tree: Any) -> Any:
    """`tree` with its floating-point arrays in float64."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64) if eqx.is_inexact_array(x) else x, tree)


def batches(function: Callable[..., Any], owner: Any, configs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """`function(owner, config)` in float64, for one stretch of `configs` after another."""
    rows = max(1, min(4096, 2**20 // configs[0].size))
    for first in range(0, len(configs), rows):
        batch = configs[first : first + rows]
        # JAX turns int32 into float32 even in float64 mode, so the configurations are widened too.
        padded = np.resize(batch, (rows, *batch.shape[1:])).astype(np.int64)
        with float64_on_cpu():
            values = np.asarray(_map_batch(function, owner, padded), float)
        yield slice(first, first + rows), values[: len(batch)]


def map_configs(function: Callable[..., Any], owner: Any, configs: np.ndarray) -> np.ndarray:
    """The same for all of `configs` at once."""
    return np.concatenate([values for _, values in batches(function, owner, configs)])


@eqx.filter_jit
def _map_batch(function: Callable[..., Any], owner: Any, configs: Any) -> Any:
    return jax.vmap(lambda config: function(owner, config))(configs)
