"""Sums over the first axis, written out over slices.

XLA then vectorises them across the clones, which on a CPU is several times faster than its reductions.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.fusion import stored

FAN_OUT = 10


def add_up(terms: Sequence[Array]) -> Array:
    """The sum of a short sequence."""
    return functools.reduce(operator.add, terms)


def groups(values: Array) -> list[Array]:
    """Cut `values` into a few rows of equal length, with zeros at the end. Each column is one group."""
    depth = math.ceil(math.log(len(values), FAN_OUT) - 1e-9)
    rows = math.ceil(len(values) ** (1 / depth))
    columns = -(-len(values) // rows)
    padded = jnp.pad(values, [(0, rows * columns - len(values))] + [(0, 0)] * (values.ndim - 1))
    return [padded[row * columns : (row + 1) * columns] for row in range(rows)]


def partial_sums(values: Array) -> list[Array]:
    """`values`, then the sums of its groups, and so on until few are left."""
    return [values] if len(values) <= FAN_OUT else [values, *partial_sums(stored(add_up(groups(values))))]


def total(values: Array) -> Array:
    """The sum over the first axis."""
    return add_up(list(partial_sums(values)[-1]))


def running_max(values: Array) -> Array:
    """`lax.cummax`, which on a CPU would look back afresh from every site."""

    def step(most: Array, value: Array) -> tuple[Array, Array]:
        most = jnp.maximum(most, value)
        return most, most

    def in_one_pass(values: Array) -> Array:
        return lax.scan(step, values[0], values)[1]

    return lax.platform_dependent(values, cpu=in_one_pass, default=lax.cummax)
