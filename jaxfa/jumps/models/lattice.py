"""Sites and their neighbours: a hypercubic lattice, or any graph."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxfa.errors import SettingError, require_integer

if TYPE_CHECKING:
    from jaxfa.jumps.models.local import Site

MAX_SITES = 16384


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """A hypercubic lattice with 1 to 3 axes, periodic or `open`, whose sites are numbered in C order.

    Row i of `neighbours` has a slot for each direction (-axis 0, +axis 0, -axis 1, …), with -1 beyond an edge.

    >>> Lattice((2, 3), open=True).neighbours[1].tolist()
    [-1, 4, 0, 2]
    """

    shape: tuple[int, ...]
    open: bool
    # A ring model that sees further than the next site has a further pair of slots for each distance.
    _reach: int
    # A graph's table is kept as bytes, which can be hashed and compared.
    _table: bytes

    def __init__(self, shape: int | Sequence[int], open: bool = False) -> None:
        sides: list[Any] = np.asarray(shape, object).reshape(-1).tolist()
        if not 1 <= len(sides) <= 3:
            raise SettingError("shape", f"must have 1, 2 or 3 sides, not {len(sides)}")
        if not isinstance(open, bool | np.bool_):
            raise SettingError("open", f"must be True or False, not {open!r}; give the sides together, as in (4, 4)")
        sides = [require_integer("shape", side, 2 if open else 3, MAX_SITES) for side in sides]
        if math.prod(sides) > MAX_SITES:
            raise SettingError("shape", f"has {math.prod(sides):,} sites, and the most is {MAX_SITES:,}")
        vars(self).update(shape=tuple(sides), open=bool(open), _reach=1, _table=b"")

    @classmethod
    def from_neighbours(cls, table: Iterable[Iterable[int]]) -> "Lattice":
        """The graph in which row i lists the neighbours of site i. Rows may be ragged, or padded with -1.

        Every bond is listed from both ends. A graph counts as `open`, since it has no translations.

        >>> Lattice.from_neighbours([[1, 2], [0], [0]]).neighbours.tolist()
        [[1, 2], [0, -1], [0, -1]]
        """
        padded = _padded(table)
        _require_bonds(padded)
        graph = cls.__new__(cls)
        vars(graph).update(shape=(len(padded),), open=True, _reach=1, _table=padded.astype("<i4").tobytes())
        return graph

    @classmethod
    def _ring(cls, sites: int, reach: int) -> "Lattice":
        """A ring with the slots -1, +1, -2, +2, … up to `reach`."""
        ring = cls(sites)
        vars(ring).update(_reach=max(1, int(reach)))
        return ring

    @property
    def sites(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def is_graph(self) -> bool:
        """Whether this came from `from_neighbours`."""
        return bool(self._table)

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """The site in each slot of each site, or -1 if there is none."""
        if self.is_graph:
            return np.frombuffer(self._table, "<i4").reshape(self.sites, -1)
        numbers, places = np.arange(self.sites, dtype=np.int32).reshape(self.shape), np.indices(self.shape)
        steps = [sign * distance for distance in range(1, self._reach + 1) for sign in (-1, 1)]
        slots = []
        for axis, side in enumerate(self.shape):
            for step in steps:
                beyond = self.open & ((places[axis] + step) // side != 0)
                slots.append(np.where(beyond, -1, np.roll(numbers, -step, axis)).ravel())
        table = np.stack(slots, axis=1)
        table.flags.writeable = False
        return table

    @functools.cached_property
    def senses(self) -> np.ndarray:
        """For each site and slot, 1 if the neighbour is ahead, -1 if it is behind, and 0 if there is none.

        Ahead means up an axis, or on a graph towards the higher number.
        """
        table = self.neighbours
        is_ahead = table > np.arange(self.sites)[:, None] if self.is_graph else np.arange(table.shape[1]) % 2 == 1
        return (np.where(is_ahead, 1, -1) * (table >= 0)).astype(np.int32)

    def bonds(self, site: "Site") -> list[tuple[int, Any]]:
        """Pairs `(slot, once)`, by which a rule visits each bond once, on any lattice or graph.

        `once` is true at one end of each bond. It is false at the other end, and where the slot is empty, so a rule
        multiplies the bond's rate or term by it.
        """
        slots = range(self.neighbours.shape[1])
        if self.is_graph:
            return [(slot, jnp.asarray(self.senses[:, slot] > 0)[site.index]) for slot in slots]
        return [(slot, site.present[slot] if self.open else True) for slot in slots[1::2]]

    @property
    def digest(self) -> str:
        """A short fingerprint of the neighbour table."""
        return hashlib.sha256(self.neighbours.astype("<i4").tobytes()).hexdigest()[:16]

    def __repr__(self) -> str:
        if self.is_graph:
            return f"Lattice(graph of {self.sites} sites, digest {self.digest})"
        extras = ", open=True" * self.open + f", reach {self._reach}" * (self._reach > 1)
        return f"Lattice({self.shape}{extras})"


def _padded(table: Any) -> np.ndarray:
    try:
        rows = [np.asarray(row if hasattr(row, "shape") else list(row)) for row in table]
    except (TypeError, ValueError):
        raise SettingError("table", "must hold a list of neighbours for each site") from None
    if not 2 <= len(rows) <= MAX_SITES:
        raise SettingError("table", f"must have from 2 to {MAX_SITES} sites, not {len(rows)}")
    padded = np.full((len(rows), max(row.size for row in rows)), -1)
    for site, row in enumerate(rows):
        if row.ndim != 1 or row.size and (row.dtype.kind not in "iu" or row.min() < -1 or row.max() >= len(rows)):
            cause = f"row {site} must list site numbers from 0 to {len(rows) - 1}, not {row.tolist()}"
            raise SettingError("table", cause)
        padded[site, : len(row)] = row
    return padded


def _require_bonds(table: np.ndarray) -> None:
    here, there = np.nonzero(table >= 0)[0], table[table >= 0]
    if not len(here):
        raise SettingError("table", "has no bond")
    bonds = here * len(table) + there
    _, number, counts = np.unique(bonds, return_inverse=True, return_counts=True)
    faults = {
        "site {0} lists itself": here == there,
        "site {0} lists site {1} twice": counts[number] > 1,
        "site {0} lists site {1}, which does not list it": ~np.isin(there * len(table) + here, bonds),
    }
    for cause, found in faults.items():
        if found.any():
            raise SettingError("table", cause.format(here[found][0], there[found][0]))
