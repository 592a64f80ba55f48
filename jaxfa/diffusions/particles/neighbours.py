"""Sums over pairs, and lists of neighbours that keep themselves valid.

Positions are held as [axis, particle, clone], so that XLA vectorises across the clones.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import look_up, overwrite, stored
from jaxfa.core.sums import total
from jaxfa.diffusions.particles.geometry import Geometry

PER_CELL = 10  # particles taken in order, that cost as much as looking into a cell


class Neighbours(NamedTuple):
    table: Array  # [slot, particle, clone]: the neighbour, as a place in a flattened [particle, clone]
    counts: Array  # [particle, clone]. One above the capacity means that some were lost
    origins: Array  # the positions for which they were found


class Pair(NamedTuple):
    """One partner of each particle of each clone, which all lie along the last axis."""

    square: Array  # of the distance, or that of the reach where there is no partner
    a: Array  # the particle's species
    b: Array  # the partner's


def _nearest(geometry: Geometry, separation: Array) -> Array:
    box = np.reshape(geometry.box, (-1, 1)).astype(separation.dtype)
    return separation - box * jnp.floor(separation * (1 / box) + 0.5)


def square_of(vector: Array) -> Array:
    return sum((part**2 for part in vector[1:]), vector[0] ** 2)


def _numbers(positions: Array) -> Array:
    return jnp.arange(positions[0].size, dtype=jnp.int32).reshape(positions[0].shape)


def _gathered(positions: Array, places: Array) -> Array:
    offsets = np.arange(len(positions), dtype=np.int32)[:, None] * places.size
    return stored(look_up(positions.ravel(), places + offsets))


Summands = Callable[[Pair], tuple[list[Array], list[Array]]]


def _over_all(geometry: Geometry, flat: Array, species: Array, terms: Summands, zeros: Any) -> tuple[list, list]:
    """Each particle meets the next half of the others, and hands them their share of its vectors."""
    count, size = geometry.particles, len(species)
    twice = stored([jnp.concatenate([x, x], axis=-1) for x in (flat, species)])

    def shifted(shift: Array, sums: Any) -> Any:
        start, share = shift * (size // count), jnp.where(2 * shift == count, 0.5, 1).astype(flat.dtype)
        there, kinds = (lax.dynamic_slice_in_dim(x, start, size, -1) for x in twice)
        separation = stored(_nearest(geometry, flat - there))
        numbers, slopes = terms(Pair(stored(square_of(separation)), species, kinds))
        vectors = [stored(share * slope) * separation for slope in slopes]
        handed = [
            lax.dynamic_update_slice_in_dim(x, lax.dynamic_slice_in_dim(x, start, size, -1) - vector, start, -1)
            for x, vector in zip(sums[2], vectors, strict=True)
        ]
        return *jax.tree.map(jnp.add, sums[:2], ([share * x for x in numbers], vectors)), handed

    first = *zeros, [jnp.concatenate([x, x], axis=-1) for x in zeros[1]]
    numbers, vectors, handed = lax.fori_loop(1, count // 2 + 1, shifted, first)
    return numbers, [own + other[:, :size] + other[:, size:] for own, other in zip(vectors, handed, strict=True)]


def _over_list(
    geometry: Geometry, flat: Array, species: Array, terms: Summands, zeros: Any, neighbours: Neighbours
) -> Any:
    table, counts = neighbours.table.reshape(-1, len(species)), neighbours.counts.ravel()

    def listed(slot: Array, sums: Any) -> Any:
        separation = stored(_nearest(geometry, flat - _gathered(flat, table[slot])))
        square = stored(jnp.where(slot < counts, square_of(separation), geometry.reach**2))
        numbers, slopes = terms(Pair(square, species, look_up(species, table[slot])))
        return jax.tree.map(jnp.add, sums, ([x / 2 for x in numbers], [stored(x) * separation for x in slopes]))

    return lax.fori_loop(0, jnp.minimum(counts.max(), geometry.capacity), listed, zeros)


def over_pairs(
    geometry: Geometry, positions: Array, neighbours: Neighbours | None, terms: Summands
) -> tuple[list, list]:
    """Sums over all pairs, or those of a list. `terms` gives some numbers of a pair, and some slopes df/dr over r.

    The answer has each number summed for each clone, and the gradient of each Σ f. XLA drops those that nothing reads.
    """
    # XLA vectorises one long axis far better than a short inner one.
    flat, (count, clones) = positions.reshape(len(positions), -1), positions[0].shape
    species = jnp.repeat(jnp.array(geometry.species, jnp.int32), clones)
    numbers, slopes = jax.eval_shape(terms, Pair(flat[0], species, species))
    given = (
        geometry,
        flat,
        species,
        terms,
        ([jnp.zeros_like(flat[0])] * len(numbers), [jnp.zeros_like(flat)] * len(slopes)),
    )
    numbers, vectors = _over_all(*given) if neighbours is None else _over_list(*given, neighbours)
    return [total(x.reshape(count, clones)) for x in numbers], [x.reshape(positions.shape) for x in vectors]


def _in_cells(geometry: Geometry, positions: Array, cells: np.ndarray) -> tuple[Array, Callable]:
    """The number of candidates, and those of a given number with whether they exist, from the cells around."""
    (count, clones), volume, box = positions[0].shape, math.prod(cells), np.reshape(geometry.box, (-1, 1, 1))
    grid, lanes = cells.reshape(-1, 1, 1).astype(np.int32), jnp.arange(clones, dtype=jnp.int32)
    corners = jnp.floor(positions * (grid / box)).astype(jnp.int32) % grid
    own = jnp.ravel_multi_index(tuple(corners), tuple(cells), mode="clip").astype(jnp.int32)
    ordered = jnp.sort(own * count + jnp.arange(count, dtype=jnp.int32)[:, None], axis=0) % count
    members = (ordered * clones + lanes).ravel()
    sizes = jnp.zeros((volume, clones), jnp.int32).at[own, lanes].add(1)
    starts, most = jnp.cumsum(sizes, axis=0, dtype=jnp.int32) - sizes, sizes.max()
    steps = np.array([*itertools.product((-1, 0, 1), repeat=len(cells))])
    places = np.indices(tuple(cells)).reshape(len(cells), -1)
    around = np.array([np.ravel_multi_index(places + step[:, None], tuple(cells), mode="wrap") for step in steps])

    def candidates(number: Array) -> tuple[Array, Array]:
        step, rank = jnp.divmod(number, most)
        cell = stored(look_up(jnp.asarray(around, jnp.int32)[step], own) * clones + lanes)
        found = look_up(members, (look_up(starts.ravel(), cell) + rank) * clones + lanes)
        return found, (rank < look_up(sizes.ravel(), cell)) & (found != _numbers(positions))

    return len(steps) * most, candidates


def _found(geometry: Geometry, positions: Array, table: Array) -> Neighbours:
    numbers, cells = _numbers(positions), (np.array(geometry.box) // geometry.reach).astype(int)
    flat = positions.reshape(len(positions), -1)

    def everyone(number: Array) -> tuple[Array, Any]:
        places = numbers + (number + 1) * numbers.shape[1]
        return jnp.where(places < numbers.size, places, places - numbers.size), True

    has_cells = cells.min() >= 3 and PER_CELL * 3 ** len(cells) < geometry.particles
    tries, candidates = _in_cells(geometry, positions, cells) if has_cells else (geometry.particles - 1, everyone)

    def consider(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        (table, counts), (places, exist) = found, stored(candidates(number))
        square = square_of(_nearest(geometry, flat - _gathered(flat, places.ravel())))
        is_near = exist & stored(square < geometry.reach**2).reshape(places.shape)
        # Each candidate is written to the first free slot, and only a neighbour stays there.
        table = overwrite(table, jnp.minimum(counts, geometry.capacity) * numbers.size + numbers, places)
        return table, counts + is_near

    table, counts = lax.fori_loop(jnp.int32(0), tries, consider, (table, jnp.zeros_like(numbers)))
    return Neighbours(table, counts, positions)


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
    due = is_stale & ~overflowed(geometry, neighbours), neighbours
    done = lax.while_loop(lambda x: x[0], lambda x: (jnp.array(False), _found(geometry, positions, x[1].table)), due)
    return done[1]


def overflowed(geometry: Geometry, neighbours: Neighbours | None) -> Array:
    return jnp.array(False) if neighbours is None else neighbours.counts.max() > geometry.capacity
