"""The functions of two sites, and of one, that a pair control is built from. They are part of the file format.

A coupling J_ij is the sum of a near part, a function of the step from i to j, and a far part, a smooth function of
both places. A periodic lattice needs only the first. On a small open one the far part alone frees every pair.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxfa.jumps.controls.knots import crowded_knots, hats
from jaxfa.jumps.models.lattice import Lattice

# Parameters in each part, unless there are so many states that even the coarsest basis has more.
NEAR, FAR, ONE_SITE = 160, 144, 160
ALL_PAIRS = 325


class Basis(NamedTuple):
    lattice: Lattice
    near: np.ndarray  # [step, function]. A step is a distance on a graph, and otherwise a place in `grid`
    far: np.ndarray  # [site, function]
    one_site: np.ndarray  # [site, function]
    distances: np.ndarray | None  # on a graph

    @property
    def grid(self) -> tuple[int, ...]:
        """The periodic box that holds every step once."""
        return tuple(side * (1 + self.lattice.open) for side in self.lattice.shape)

    @property
    def near_pairs(self) -> np.ndarray:
        """Each near function, summed over all pairs of sites."""
        if self.distances is not None:
            return np.bincount(self.distances.ravel(), minlength=len(self.near))[: len(self.near)] @ self.near
        sides = self.lattice.shape
        along = [np.abs(side - np.arange(2 * side)) if self.lattice.open else np.full(side, side) for side in sides]
        return functools.reduce(np.kron, along) @ self.near

    def correlations(self, values: Array) -> Array:
        """Σ_i values[a, i] values[b, i + step], as [step, a, b]."""
        if self.distances is not None:
            masks = jnp.asarray(self.distances) == jnp.arange(len(self.near))[:, None, None]
            return jnp.einsum("ai,dij,bj->dab", values, masks.astype(float), values, precision="highest")
        axes = range(-len(self.grid), 0)
        spectra = jnp.fft.rfftn(values.reshape(-1, *self.lattice.shape), self.grid, axes)
        sums = jnp.fft.irfftn(spectra.conj()[:, None] * spectra, self.grid, axes)
        return jnp.moveaxis(sums.reshape(len(values), len(values), -1), -1, 0)

    def steps(self) -> Array:
        """The step from each site to each other."""
        if self.distances is not None:
            return jnp.asarray(self.distances)
        found = jnp.zeros((), jnp.int32)
        for side, place in zip(self.grid, np.indices(self.lattice.shape, np.int32), strict=True):
            found = found * side + (jnp.ravel(place) - jnp.ravel(place)[:, None]) % side
        return found


def _growing_knots(last: int, ratio: float) -> np.ndarray:
    """0, 1, … `last`, each about `ratio` times the one before."""
    return np.unique(np.r_[0, np.round(np.geomspace(1, last, 1 + math.ceil(math.log(last, ratio))))])


def _near(lattice: Lattice, most: float) -> np.ndarray:
    """Hats over the steps, wider for longer ones. Of two opposite steps only one is needed."""
    grid = [side * (1 + lattice.open) for side in lattice.shape]
    steps = [(np.arange(side) + (side - 1) // 2) % side - (side - 1) // 2 for side in grid]
    ends = [side - 1 if lattice.open else side // 2 for side in lattice.shape]
    ratios = 1 + np.geomspace(0.2, max(ends) + 1, 24)
    choices = [[np.union1d(half := _growing_knots(end, ratio), -half) for end in ends] for ratio in ratios]
    knots = next((knots for knots in choices if math.prod(map(len, knots)) // 2 <= most), choices[-1])
    table = functools.reduce(np.kron, map(hats, knots, steps))
    forward = np.array([knot > (0,) * len(grid) for knot in itertools.product(*knots)])
    return table[:, forward & table.any(axis=0)]


def _patches(lattice: Lattice, most: float, distances: np.ndarray | None) -> np.ndarray:
    """At most `most` smooth bumps that add up to 1, or the sites themselves. In a box they crowd at the walls."""
    if lattice.sites <= most:
        return np.eye(lattice.sites)
    if distances is None:
        counts = [2] * len(lattice.shape)
        for axis in list(range(len(counts))) * int(most):
            if counts[axis] < lattice.shape[axis] and math.prod(counts) / counts[axis] * (counts[axis] + 1) <= most:
                counts[axis] += 1
        axes = [
            hats(crowded_knots(side - 1, n), np.arange(side)) for side, n in zip(lattice.shape, counts, strict=True)
        ]
        return functools.reduce(np.kron, axes)
    centres = [0]
    while len(centres) + 1 <= most:
        centres.append(int(distances[centres].min(axis=0).argmax()))
    bumps = np.exp(-((distances[centres].T / distances[centres].min(axis=0).max()) ** 2))
    return bumps / bumps.sum(axis=1, keepdims=True)


def _distances(lattice: Lattice) -> np.ndarray:
    """Along the bonds. Sites that are not connected count as one bond further than any that are."""
    here, slot = np.nonzero(lattice.neighbours >= 0)
    bonds = sparse.csr_array((np.ones(len(here)), (here, lattice.neighbours[here, slot])), (lattice.sites,) * 2)
    found = csgraph.shortest_path(bonds, unweighted=True)
    return np.minimum(found, found[np.isfinite(found)].max() + 1).astype(np.int32)


@functools.lru_cache(8)
def basis_for(lattice: Lattice, channels: int, levels: int) -> Basis:
    """The basis for couplings between `channels` numbers a site, and for `levels` energies a site."""
    sites, distances = lattice.sites, _distances(lattice) if lattice.is_graph else None
    if not lattice.open:
        near, far, one_site = _near(lattice, NEAR / channels**2), np.zeros((sites, 0)), np.ones((sites, 1))
    elif math.comb(sites * channels + 1, 2) <= ALL_PAIRS:
        near, far, one_site = np.zeros((1, 0)), np.eye(sites), np.eye(sites)
    else:
        near = (
            _near(lattice, NEAR / 2 / channels**2) if distances is None else np.eye(min(distances.max(), 8) + 1)[:, 1:]
        )
        far = _patches(lattice, math.sqrt(2 * FAR) / channels, distances)
        one_site = _patches(lattice, ONE_SITE / levels, distances)
    # With these norms all features fluctuate about equally, which keeps learning's linear systems well scaled.
    return Basis(lattice, near / near.sum(axis=0), far / np.sqrt(far.sum(axis=0)), one_site, distances)
