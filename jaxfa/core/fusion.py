"""Steering XLA's fusion of the inner loop.

Left alone, XLA's CPU compiler repeats cheap work, table look-ups included, inside every loop that uses its
result, which makes a jump several times dearer. Nothing here changes a result beyond round-off.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")

# The CPU compiler drops barriers before it fuses, unless that pass is off. Only an outermost `jit` takes options.
CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


def stored(tree: Tree) -> Tree:
    """The identity, as a request to compute `tree` once and keep it."""
    return lax.optimization_barrier(tree)


def staged(function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)`, as a subroutine that XLA does not inline.

    XLA's CPU runtime runs up to eight fused loops in plain order. For more it tracks their dependencies, which
    costs four times as much per loop. So long loop bodies are cut into stages of at most eight.
    """

    def stage(*args: Any) -> Tree:
        with set_xla_metadata(inlineable="true"):
            return function(*args)

    with set_xla_metadata(inlineable="false"):
        return jax.jit(stage)(*args)


def look_up(table: Array, index: Array) -> Array:
    """`table[index]` without the checks on the index, which cost as much as the look-up.

    XLA still clamps the index at both ends. It drops one for an unsigned index, and both after a mask that fits.
    """
    if len(table).bit_count() == 1:
        index &= len(table) - 1
    return table.at[index.astype(jnp.uint32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def overwrite(values: Array, places: Array, new: Array) -> Array:
    """`values` with `new` at these places of the flattened array, which must all differ. Nothing is checked."""
    at = values.ravel().at[places.ravel()]
    flat = at.set(new.ravel(), mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
    return flat.reshape(values.shape)
