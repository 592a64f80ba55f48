"""Steering XLA's fusion of the inner loop.

Left alone, XLA's CPU compiler repeats cheap work, table look-ups included, inside every loop that uses its
result, which makes a jump several times dearer. Nothing here changes a result beyond round-off.
"""

from typing import TypeVar

from jax import Array, lax

Tree = TypeVar("Tree")

# The CPU compiler drops barriers before it fuses, unless that pass is off. Only an outermost `jit` takes options.
CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_prefer_vector_width": 512}


def stored(tree: Tree) -> Tree:
    """The identity, as a request to compute `tree` once and keep it."""
    return lax.optimization_barrier(tree)


def look_up(table: Array, index: Array) -> Array:
    """`table[index]` without the checks on the index, which cost as much as the look-up."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
