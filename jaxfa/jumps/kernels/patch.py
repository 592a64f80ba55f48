"""The sites around a jump on a hypercubic lattice, as fixed lists of offsets from the site that makes it."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.jumps.models.lattice import Lattice, Offset
from jaxfa.jumps.models.local import LatticeModel


@dataclasses.dataclass(frozen=True)
class Patch:
    """The patch holds every site whose rates a jump can change, and the region holds all that those sites see.

    Each clone's sites lie in a row of memory, as equal groups and then a spare place for each offset of the region.
    An offset that passes an open edge leads to its spare place.
    """

    lattice: Lattice
    written: tuple[int, ...]  # the slots to which a move may write, of which the first is -1, the site itself
    kinds: int  # of moves

    @classmethod
    def of(cls, model: LatticeModel) -> "Patch":
        moves = eqx.filter_eval_shape(model.rule_at, jnp.zeros(model.lattice.sites, int))[0]
        return cls(model.lattice, (-1, *sorted({slot for move in moves for slot in move.neighbours or ()})), len(moves))

    @property
    def slots(self) -> list[Offset]:
        return [*self.lattice.offsets, (0,) * len(self.lattice.shape)]

    def _reached(self, starts: Iterable[Offset], sign: int) -> list[Offset]:
        ends = (np.add(start, sign * np.array(slot)) for slot in self.slots[::-1] for start in starts)
        return list(dict.fromkeys(map(self.lattice._wrapped, ends)))

    @functools.cached_property
    def offsets(self) -> list[Offset]:
        """Of the patch. The jumping site comes first."""
        return self._reached(self.slots[::-1], -1)

    @functools.cached_property
    def region(self) -> list[Offset]:
        """It begins with the patch."""
        return self._reached(self.offsets, 1)

    def rows(self, slot: int) -> np.ndarray:
        """For each site of the patch, the row of the region that is in this slot."""
        return np.array([self.region.index(self.lattice._wrapped(np.add(x, self.slots[slot]))) for x in self.offsets])

    def seen(self, values: Array, slot: int) -> Array:
        """For each site, the entry of `values` for the site in this slot, or 0 if there is none."""
        values = values.reshape(self.lattice.shape)
        for axis, step in enumerate(self.slots[slot]):
            if self.lattice.open:
                ends = [(-step, step, 0) if other == axis else (0, 0, 0) for other in range(values.ndim)]
                values = lax.pad(values, np.zeros((), values.dtype), ends)
            elif step:
                values = jnp.roll(values, -step, axis)
        return values.ravel()

    @property
    def group(self) -> int:
        """Sites in one."""
        return math.ceil(self.lattice.sites**0.5)

    @property
    def groups(self) -> int:
        return -(-self.lattice.sites // self.group)

    @property
    def stride(self) -> int:
        return self.group * (self.groups - -len(self.region) // self.group)

    def places(self, sites: Array | np.ndarray) -> Array:
        """The region around each of the `sites`, along a new first axis. This serves NumPy's arrays too."""
        where, found, inside = np.where if isinstance(sites, np.ndarray) else jnp.where, 0, True
        for axis, side in enumerate(self.lattice.shape):
            along = (sites.astype(np.uint32) // math.prod(self.lattice.shape[axis + 1 :]) % side).astype(np.int32)
            along = along + np.array(self.region, np.int32)[:, axis, None]
            inside = inside & (along >= 0) & (along < side)
            found = found * side + (along if self.lattice.open else where(along < side, along, along - side))
        spare = np.arange(self.stride - len(self.region), self.stride, dtype=np.int32)[:, None]
        return where(inside, found, spare) if self.lattice.open else found  # type: ignore
