"""Evaluating JAX functions on many configurations, in float64."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfa.compilation import float64_on_cpu


def widened(tree: Any) -> Any:
    """`tree` with its floating-point arrays in float64."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64) if eqx.is_inexact_array(x) else x, tree)


def map_configs(function: Callable[..., Any], owner: Any, configs: np.ndarray) -> np.ndarray:
    """`function(owner, config)`, a scalar, for each of `configs`, in float64."""
    rows = max(1, min(4096, 2**20 // configs[0].size))
    parts = []
    with float64_on_cpu():
        for first in range(0, len(configs), rows):
            batch = configs[first : first + rows]
            # JAX turns int32 into float32 even in float64 mode, so the configurations are widened too.
            padded = np.resize(batch, (rows, *batch.shape[1:])).astype(np.int64)
            parts.append(np.asarray(_map_batch(function, owner, padded), float)[: len(batch)])
    return np.concatenate(parts)


@eqx.filter_jit
def _map_batch(function: Callable[..., Any], owner: Any, configs: Any) -> Any:
    return jax.vmap(lambda config: function(owner, config))(configs)
