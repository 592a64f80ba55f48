"""Choosing a move in proportion to its rate. Like the sums that they search, these are written out over slices."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.fusion import look_up, overwrite, stored
from jaxfa.core.sums import FAN_OUT, groups, partial_sums


def pick_among(rates: Sequence[Array], uniform: Array) -> tuple[Array, Array]:
    """`pick` for a short sequence of rates."""
    *reached, whole = itertools.accumulate(rates)
    # A target strictly below the sum lies in a step of positive height, so no round-off leads to a forbidden move.
    target = jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).eps) * whole
    index, below, above = jnp.zeros_like(target, jnp.int32), jnp.zeros_like(target), whole
    for rising, falling in zip(reached, reached[::-1], strict=True):
        index, below = index + (rising <= target), jnp.where(rising <= target, rising, below)
        above = jnp.where(falling > target, falling, above)
    return index, (target - below) / (above - below)


def _flat_places(values: Array, index: Array) -> Array:
    return index * values.shape[1] + jnp.arange(values.shape[1], dtype=index.dtype)


def entries(values: Array, index: Array) -> Array:
    """Each clone's entries at its own `index`, where both have the clones on their last axis."""
    if len(values) <= FAN_OUT:
        found = values[0]
        for row in range(1, len(values)):
            found = jnp.where(index == row, values[row], found)
        return found
    return look_up(values.ravel(), _flat_places(values, index))


def with_entries(values: Array, index: Array, new: Array) -> Array:
    """`values` with `new` in place of those entries."""
    return overwrite(values, _flat_places(values, index), new)


def added_at(values: Array, index: Array, added: Array) -> Array:
    """`values` with each row of `added` added to those entries. The rows of `index` may repeat each other."""

    def scattered(values: Array, index: Array, added: Array) -> Array:
        at = values.ravel().at[_flat_places(values, index).ravel()]
        return at.add(added.ravel(), mode="promise_in_bounds", wrap_negative_indices=False).reshape(values.shape)

    # A GPU would make a scatter with repeats one entry at a time, to fix the order of its sums.
    def masked(values: Array, index: Array, added: Array) -> Array:
        return values + jnp.where(jnp.arange(len(values))[:, None, None] == index, added, 0).sum(axis=1)

    return lax.platform_dependent(values, index, added, cpu=scattered, default=masked)


def pick(rates: Array, uniform: Array) -> tuple[Array, Array]:
    """For each clone, an index drawn in proportion to its column of `rates`, and a fresh number left of `uniform`."""
    return pick_by_sums(partial_sums(rates), uniform)


def pick_by_sums(sums: Sequence[Array], uniform: Array) -> tuple[Array, Array]:
    """`pick`, from the `partial_sums` of the rates."""
    rates, *coarser = sums
    if not coarser:
        return pick_among(list(rates), uniform)
    rows = groups(rates)
    columns = len(rows[0])
    column, uniform = stored(pick_by_sums(coarser, uniform))
    members = column + columns * jnp.arange(len(rows), dtype=column.dtype)[:, None]
    found = jnp.where(members < len(rates), entries(rates, jnp.minimum(members, len(rates) - 1)), 0)
    row, uniform = pick_among(list(stored(found)), uniform)
    return row * columns + column, uniform
