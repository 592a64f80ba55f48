"""Sites and their neighbours: a hypercubic lattice, or any graph."""

import dataclasses
import functools
import hashlib
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.errors import SettingError, require_integer

MAX_SITES = 16384
Offset = tuple[int, ...]


class Site(NamedTuple):
    """What a rule sees at one site. `neighbours` holds their states by slot, with 0 where one is not `present`."""

    index: Array  # type: ignore  # It hides the tuple's method of that name.
    state: Array
    neighbours: Array
    present: Array


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """A hypercubic lattice with 1 to 3 axes, periodic or `open`, whose sites are numbered in C order.

    Row i of `neighbours` has a slot for each direction (-axis 0, +axis 0, -axis 1, …), with -1 beyond an edge.

    >>> Lattice((2, 3), open=True).neighbours[1].tolist()
    [-1, 4, 0, 2]
    """

    shape: tuple[int, ...]
    open: bool
    # A model's own offsets, or 1 for the nearest neighbours. Saved files hold a digest of these fields.
    _stencil: tuple[Offset, ...] | Literal[1]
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
        vars(self).update(shape=tuple(sides), open=bool(open), _stencil=1, _table=b"")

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
        vars(graph).update(shape=(len(padded),), open=True, _stencil=1, _table=padded.astype("<i4").tobytes())
        return graph

    def _with_offsets(self, offsets: Any) -> "Lattice":
        """These sites with a slot for each of the `offsets`, or with the usual slots if that is None."""
        if offsets is not None and self.is_graph:
            raise SettingError("offsets", "need a hypercubic lattice, and a graph has only the slots of its table")
        if self.is_graph:
            return self
        found = Lattice(self.shape, self.open)
        vars(found).update(_stencil=1 if offsets is None else _checked_offsets(offsets, len(self.shape)))
        return found

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """The step from a site to the one in each slot. A graph has none."""
        axes = range(0 if self.is_graph else len(self.shape))
        usual = (tuple(sign * (axis == other) for other in axes) for axis in axes for sign in (-1, 1))
        return tuple(usual) if self._stencil == 1 else self._stencil

    def _wrapped(self, offset: Iterable[int]) -> Offset:
        """The same for all offsets that lead to the same site."""
        return tuple(int(step if self.open else step % side) for step, side in zip(offset, self.shape, strict=True))

    @functools.cached_property
    def _aliases(self) -> list[int]:
        """For each slot, the first that holds the same site, or -1 if that is the centre."""
        if self.is_graph:
            return list(range(self.neighbours.shape[1]))
        places = [(0,) * len(self.shape), *map(self._wrapped, self.offsets)]
        return [places.index(place) - 1 for place in places[1:]]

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
        places = np.indices(self.shape).reshape(len(self.shape), -1, 1) + np.array(self.offsets).T[:, None]
        beyond = self.open & (places.T // self.shape != 0).any(axis=-1).T
        table = np.where(beyond, -1, np.ravel_multi_index(tuple(places), self.shape, "wrap")).astype(np.int32)
        table.flags.writeable = False
        return table

    @functools.cached_property
    def senses(self) -> np.ndarray:
        """For each site and slot, 1 if the neighbour is ahead, -1 if it is behind, and 0 if there is none.

        Ahead means up an axis, or on a graph towards the higher number.
        """
        table = self.neighbours
        forward = [offset > (0,) * len(offset) for offset in self.offsets]
        is_ahead = table > np.arange(self.sites)[:, None] if self.is_graph else forward
        return (np.where(is_ahead, 1, -1) * (table >= 0)).astype(np.int32)

    def bonds(self, site: Site) -> list[tuple[int, Any]]:
        """Pairs `(slot, once)`, by which a rule visits each bond once, on any lattice or graph.

        `once` is true at one end of each bond. It is false at the other end, and where the slot is empty, so a rule
        multiplies the bond's rate or term by it.
        """
        slots = range(self.neighbours.shape[1])
        if self.is_graph:
            return [(slot, jnp.asarray(self.senses[:, slot] > 0)[site.index]) for slot in slots]
        backward = [tuple(-step for step in offset) for offset in self.offsets]
        kept = [slot for slot in slots if self.offsets[slot] > backward[slot] or backward[slot] not in self.offsets]
        return [(slot, site.present[slot] if self.open else True) for slot in kept]

    @property
    def digest(self) -> str:
        """A short fingerprint of the neighbour table."""
        return hashlib.sha256(self.neighbours.astype("<i4").tobytes()).hexdigest()[:16]

    def __repr__(self) -> str:
        if self.is_graph:
            return f"Lattice(graph of {self.sites} sites, digest {self.digest})"
        extras = ", open=True" * self.open + f", offsets {self._stencil}" * (self._stencil != 1)
        return f"Lattice({self.shape}{extras})"


def _checked_offsets(offsets: Any, axes: int) -> tuple[Offset, ...]:
    try:
        found = tuple(tuple(map(operator.index, offset)) for offset in offsets)
    except TypeError:
        found = ()
    if not found or any(len(offset) != axes for offset in found):
        example = ((1,) * axes, (-1,) * axes)
        raise SettingError("offsets", f"must be tuples of {axes} whole numbers, such as {example}, not {offsets!r}")
    if len({(0,) * axes, *found}) <= len(found):
        raise SettingError("offsets", f"must differ from each other and from the site itself, unlike {found}")
    return found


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
