"""Merging the states that nothing in the tilted generator tells apart.

States that a symmetry relates are of this kind, whether or not the model knows of that symmetry. Both top eigenvectors
are equal on them. Merging them removes the eigenvalues that nearly meet the top one when the symmetry is broken.
"""

import dataclasses

import numpy as np
from scipy.sparse import csgraph

from jaxfa.jumps.exact.space import Graph, Space

# The order of a sum can change its last digits, so values this close count as equal.
_ROUNDING = 32 * float(np.finfo(float).eps)


@dataclasses.dataclass(frozen=True, eq=False)
class Lumps:
    """A space's jumps and terms between classes of states. State i is in class `of[i]`, and `first` has one of each."""

    of: np.ndarray
    first: np.ndarray
    graph: Graph
    rate: np.ndarray
    increment: np.ndarray
    integrand: np.ndarray
    death: np.ndarray
    multiplicity: np.ndarray
    log_weight: np.ndarray | None


def _levels(values: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """A label for each value, which is shared by those that differ only by the rounding of themselves or of `scale`."""
    distinct = np.unique(values)
    starts = distinct[1:][np.diff(distinct) > _ROUNDING * np.maximum(np.abs(distinct[1:]), scale)]
    return np.searchsorted(starts, values, side="right")


def _hashed(*labels: np.ndarray) -> np.ndarray:
    """64 bits for each row of labels, so well mixed that a sum of them stands for the set of its terms."""
    bits = np.zeros(len(labels[0]), np.uint64)
    for label in labels:
        bits += label.astype(np.uint64) + np.uint64(1)
        for _ in range(2):
            bits *= np.uint64(0x9E3779B97F4A7C15)
            bits ^= bits >> np.uint64(32)
    return bits


def _classes(space: Space) -> np.ndarray:
    """The coarsest classes whose members have equal terms, and equal jumps to and from every class."""
    graph, (backward, order) = space.graph, space.graph.reversed()
    kind = _hashed(_levels(space.rate), _levels(space.increment)) | np.uint64(1)
    kind_back = kind[order]
    integrand = _levels(space.integrand, float(np.median(np.abs(space.integrand))))
    colour = _hashed(integrand, _levels(space.death), space.multiplicity)
    links, count = graph.matrix(np.ones(len(kind))), 0
    while True:
        colour = _hashed(
            colour,
            graph.total(kind * _hashed(colour)[graph.target]),
            backward.total(kind_back * _hashed(colour)[backward.target]),
        )
        _, classes, sizes = np.unique(colour, return_inverse=True, return_counts=True)
        if len(sizes) in (count, graph.size):
            return classes
        if not count:
            # Members of a class are equally far from any other. This saves a long chain a round for each of its states.
            rarest = np.flatnonzero(classes == sizes.argmin())
            colour = _hashed(colour, csgraph.dijkstra(links, indices=rarest, unweighted=True, min_only=True))
        count = len(sizes)


def lumped(space: Space, log_weight: np.ndarray | None) -> Lumps:
    """The classes of `space`. `log_weight` is log p_eq of each of its states, if detailed balance holds."""
    graph, classes = space.graph, _classes(space)
    # The classes keep the order of their first members, so the jumps stay sorted by source.
    first, of = np.unique(np.unique(classes, return_index=True)[1][classes], return_inverse=True)
    kept, sizes = first[of[graph.source]] == graph.source, np.bincount(of)
    merged = Graph(len(first), *(of[ends[kept]].astype(np.int32) for ends in (graph.source, graph.target)))
    terms = space.rate[kept], space.increment[kept], space.integrand[first], space.death[first]
    log_weight = None if log_weight is None else log_weight[first] + np.log(sizes)
    return Lumps(of, first, merged, *terms, space.multiplicity[first] * sizes, log_weight)
