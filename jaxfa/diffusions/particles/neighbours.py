"""Sums over pairs, and lists of neighbours that keep themselves valid.

Positions are held as [axis, particle, clone], so that XLA vectorises across the clones.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import look_up, overwrite, stored
from jaxfa.diffusions.particles.geometry import Geometry

PER_CELL = 6  # candidates, from which a cell costs less than looking at all particles


class Neighbours(NamedTuple):
    table: Array  # [slot, particle, clone]: the neighbour, as a place in a flattened [particle, clone]
    counts: Array  # [particle, clone]. One above the capacity means that some were lost
    origins: Array  # the positions for which they were found


class Pair(NamedTuple):
    """One partner of each particle."""

    separation: Array  # from the partner's nearest image
    square: Array  # of the distance, or that of the reach where there is no partner
    a: Array  # the particle's species
    b: Array  # the partner's


def _nearest(geometry: Geometry, separation: Array) -> Array:
    box = np.reshape(geometry.box, (-1, 1, 1)).astype(separation.dtype)
    return separation - box * jnp.floor(separation * (1 / box) + 0.5)


def square_of(vector: Array) -> Array:
    return sum((part**2 for part in vector[1:]), vector[0] ** 2)


def _numbers(positions: Array) -> Array:
    return jnp.arange(positions[0].size, dtype=jnp.int32).reshape(positions[0].shape)


def _gathered(positions: Array, places: Array) -> Array:
    offsets = np.arange(len(positions), dtype=np.int32)[:, None, None] * places.size
    return stored(look_up(positions.ravel(), offsets + places))


def over_pairs(
    geometry: Geometry, positions: Array, neighbours: Neighbours | None, add: Callable[[Any, Pair], Any], totals: Any
) -> Any:
    """`add` for one partner of every particle after another. With no list, those are all the others."""
    species, count = jnp.array(geometry.species, jnp.int32)[:, None], geometry.particles
    if neighbours is None:
        twice, kinds = stored(jnp.concatenate([positions] * 2, axis=1)), jnp.concatenate([species] * 2)

        def shifted(shift: Array, totals: Any) -> Any:
            separation = stored(_nearest(geometry, positions - lax.dynamic_slice_in_dim(twice, shift, count, 1)))
            return add(
                totals, Pair(separation, square_of(separation), species, lax.dynamic_slice_in_dim(kinds, shift, count))
            )

        return lax.fori_loop(1, count, shifted, totals)

    kinds = jnp.broadcast_to(species, positions[0].shape).ravel()

    def listed(slot: Array, totals: Any) -> Any:
        places = neighbours.table[slot]
        separation = stored(_nearest(geometry, positions - _gathered(positions, places)))
        square = jnp.where(slot < neighbours.counts, square_of(separation), geometry.reach**2)
        return add(totals, Pair(separation, square, species, look_up(kinds, places)))

    return lax.fori_loop(0, jnp.minimum(neighbours.counts.max(), geometry.capacity), listed, totals)


def _in_cells(geometry: Geometry, positions: Array, cells: np.ndarray) -> tuple[Array, Callable]:
    """The number of candidates, and those of a given number with whether they exist, from the cells around."""
    (count, clones), total, box = positions[0].shape, math.prod(cells), np.reshape(geometry.box, (-1, 1, 1))
    grid, lanes = cells.reshape(-1, 1, 1).astype(np.int32), jnp.arange(clones, dtype=jnp.int32)
    corners = jnp.floor(positions * (grid / box)).astype(jnp.int32) % grid
    own = jnp.ravel_multi_index(tuple(corners), tuple(cells), mode="clip").astype(jnp.int32)
    members = (
        jnp.sort(own * count + jnp.arange(count, dtype=jnp.int32)[:, None], axis=0) % count * clones + lanes
    ).ravel()
    sizes = jnp.zeros((total, clones), jnp.int32).at[own, lanes].add(1)
    starts, most = jnp.cumsum(sizes, axis=0, dtype=jnp.int32) - sizes, sizes.max()
    steps, places = (
        np.array([*itertools.product((-1, 0, 1), repeat=len(cells))]),
        np.indices(cells).reshape(len(cells), -1),
    )
    around = np.array([np.ravel_multi_index(places + step[:, None], tuple(cells), mode="wrap") for step in steps])

    def candidates(number: Array) -> tuple[Array, Array]:
        step, rank = jnp.divmod(number, most)
        cell = stored(look_up(jnp.asarray(around, jnp.int32)[step], own) * clones + lanes)
        found = look_up(members, (look_up(starts.ravel(), cell) + rank) * clones + lanes)
        return found, (rank < look_up(sizes.ravel(), cell)) & (found != _numbers(positions))

    return len(steps) * most, candidates


def _found(geometry: Geometry, positions: Array, table: Array) -> Neighbours:
    numbers, cells = _numbers(positions), (np.array(geometry.box) // geometry.reach).astype(int)

    def everyone(number: Array) -> tuple[Array, Any]:
        places = numbers + (number + 1) * numbers.shape[1]
        return jnp.where(places < numbers.size, places, places - numbers.size), True

    has_cells = cells.min() >= 3 and PER_CELL * 3 ** len(cells) < geometry.particles
    tries, candidates = _in_cells(geometry, positions, cells) if has_cells else (geometry.particles - 1, everyone)

    def consider(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        (table, counts), (places, exist) = found, stored(candidates(number))
        is_near = exist & (square_of(_nearest(geometry, positions - _gathered(positions, places))) < geometry.reach**2)
        # Each candidate is written to the first free slot, and only a neighbour stays there.
        table = overwrite(table, jnp.minimum(counts, geometry.capacity) * numbers.size + numbers, places)
        return table, counts + is_near

    return Neighbours(*lax.fori_loop(jnp.int32(0), tries, consider, (table, jnp.zeros_like(numbers))), positions)


def no_neighbours(geometry: Geometry, positions: Array) -> Neighbours | None:
    """A list that `refreshed` will fill, or None if all pairs are cheaper."""
    if not geometry.has_lists:
        return None
    table = jnp.zeros((geometry.capacity + 1, *positions[0].shape), jnp.int32)
    return Neighbours(table, table[0], jnp.full_like(positions, jnp.inf))


def refreshed(geometry: Geometry, neighbours: Neighbours | None, positions: Array) -> Neighbours | None:
    """A list that holds every pair within the cut-off at these positions, unless it has `overflowed`."""
    if neighbours is None:
        return None
    is_stale = jnp.any(stored(square_of(positions - neighbours.origins) > geometry.leeway**2))
    # Unlike `cond`, a loop leaves the table in place.
    state = is_stale & ~overflowed(geometry, neighbours), neighbours
    return lax.while_loop(lambda x: x[0], lambda x: (jnp.array(False), _found(geometry, positions, x[1].table)), state)[
        1
    ]


def overflowed(geometry: Geometry, neighbours: Neighbours | None) -> Array:
    return jnp.array(False) if neighbours is None else neighbours.counts.max() > geometry.capacity
