"""Distances and directions on a lattice. On a graph, "right" is towards the higher site number."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxfa.errors import SettingError
from jaxfa.jumps.models.lattice import Lattice


def degrees(lattice: Lattice) -> np.ndarray:
    """The number of neighbours of each site."""
    return (lattice.neighbours >= 0).sum(axis=1)


def _links(lattice: Lattice) -> sparse.csr_array:
    present = lattice.neighbours >= 0
    ends = np.nonzero(present)[0].astype(np.int32), lattice.neighbours[present]
    return sparse.csr_array((np.ones(present.sum()), ends), (lattice.sites,) * 2)


def distances(lattice: Lattice, origin: int = 0) -> np.ndarray:
    """The number of bonds from `origin` to each site, which is infinite if there is no path."""
    return csgraph.dijkstra(_links(lattice), indices=origin, unweighted=True)


def ranks(values: np.ndarray) -> np.ndarray:
    """The place of each value in the sorted list. Ties go by their position."""
    return np.argsort(np.argsort(values, kind="stable"))


def require_connected(lattice: Lattice) -> None:
    """Refuse a graph in several pieces, between which nothing can move."""
    if lattice.is_graph and (apart := np.isinf(distances(lattice))).any():
        raise SettingError("lattice", f"must be connected, but no path joins sites 0 and {np.argmax(apart)}")


def directions(lattice: Lattice) -> np.ndarray:
    """For each site and slot, 1 if the neighbour lies to the right, -1 if to the left, and otherwise 0."""
    return lattice.senses * (lattice.is_graph | (np.arange(lattice.neighbours.shape[1]) < 2))


@functools.lru_cache(maxsize=8)
def heights(lattice: Lattice) -> np.ndarray | None:
    """The net steps to the right from site 0 to each site, or None if that depends on the path."""
    table, steps = lattice.neighbours, directions(lattice)
    order, parents = csgraph.breadth_first_order(_links(lattice), 0)
    height = np.zeros(lattice.sites, int)
    for site in order[1:]:
        height[site] = height[parents[site]] - steps[site, np.argmax(table[site] == parents[site])]
    return height if (height[table] - height[:, None] == steps)[table >= 0].all() else None
