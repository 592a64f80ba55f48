"""A hypercubic lattice cut into equal tiles, each of whose sites fit into one word."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxfa.jumps.models.lattice import Lattice, Offset

WORD = 32  # bits


@dataclasses.dataclass(frozen=True)
class Tiles:
    """Tiles are numbered in C order, and so are the places within one. A shift is a step from one tile to another."""

    lattice: Lattice
    shape: tuple[int, ...]  # of a tile
    bits: int  # of a site
    written: tuple[int, ...]  # the slots to which a move may write

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(side // length for side, length in zip(self.lattice.shape, self.shape, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def sites(self) -> np.ndarray:
        """[place, tile]."""
        axes = len(self.shape)
        split = np.arange(self.lattice.sites, dtype=np.int32).reshape(np.ravel([self.grid, self.shape], "F"))
        return split.transpose(*range(1, 2 * axes, 2), *range(0, 2 * axes, 2)).reshape(self.size, -1)

    def _wrapped(self, shift: Iterable[int]) -> Offset:
        return tuple(int(x if self.lattice.open else x % side) for x, side in zip(shift, self.grid, strict=True))

    def sources(self, slot: int) -> dict[tuple[Offset, int], int]:
        """Where a slot is read: for each shift, and number of bits further on, a mask of the places that look there."""
        found: dict[tuple[Offset, int], int] = {}
        for place, position in enumerate(np.ndindex(self.shape)):
            shift, there = np.divmod(np.add(position, self.lattice.offsets[slot]), self.shape)
            source = self._wrapped(shift), (int(np.ravel_multi_index(tuple(there), self.shape)) - place) * self.bits
            found[source] = found.get(source, 0) | (2**self.bits - 1) << place * self.bits
        return found

    def _shifts(self, slots: Iterable[int]) -> list[Offset]:
        return sorted({(0,) * len(self.shape), *(shift for slot in slots for shift, _ in self.sources(slot))})

    @functools.cached_property
    def read(self) -> list[Offset]:
        """The tiles on which the rates in one depend."""
        return self._shifts(range(len(self.lattice.offsets)))

    @functools.cached_property
    def touched(self) -> list[Offset]:
        """The tiles whose rates a move in one may change."""
        return sorted({self._wrapped(np.subtract(x, y)) for x in self._shifts(self.written) for y in self.read})

    def shifted(self, shift: Offset) -> np.ndarray:
        """For each tile, the one at this shift. Beyond an open edge that is any."""
        places = np.indices(self.grid).reshape(len(shift), -1) + np.array(shift)[:, None]
        return np.asarray(np.ravel_multi_index(tuple(places), self.grid, "wrap"), np.int32)

    def present(self, slot: int) -> np.ndarray:
        """For each tile, a mask of the places that have a neighbour in this slot."""
        masks = (2**self.bits - 1) << self.bits * np.arange(self.size)
        return (masks @ (self.lattice.neighbours[self.sites, slot] >= 0)).astype(np.uint32)

    @property
    def cost(self) -> float:
        """Of a jump, roughly in nanoseconds: the rule at each place, the words looked up, and passes over all tiles."""
        touched = len(self.touched)
        return (touched + 1) * (self.size / 3 + 1.5 * len(self.read)) + math.prod(self.grid) * (1 + touched / 4) / 2


@functools.cache
def best_tiles(lattice: Lattice, states: int, written: tuple[int, ...]) -> Tiles:
    bits = (states - 1).bit_length()
    lengths = ([n for n in range(1, WORD + 1) if side % n == 0] for side in lattice.shape)
    shapes = [shape for shape in itertools.product(*lengths) if math.prod(shape) * bits <= WORD]
    # Of two that cost the same, the earlier lies along the last axis, and so is unpacked in order.
    return min((Tiles(lattice, shape, bits, written) for shape in shapes), key=lambda tiles: tiles.cost)
