"""The Fredrickson–Andersen model: site i flips at rate [c (1 - n_i) + (1 - c) n_i] Σ_neighbours n_j."""

import numpy as np
from jax import Array

from jaxfa.jumps.models.constrained import Constrained, ConstrainedLattice, ConstrainedRing
from jaxfa.jumps.models.geometry import degrees
from jaxfa.jumps.models.symmetries import lattice_images


class _FA(Constrained):
    def _constraint(self, index: Array | int, neighbours: Array) -> Array:
        return neighbours.sum()

    def _facilitators(self) -> np.ndarray:
        return degrees(self._lattice)

    def images(self, key: Array, config: Array) -> Array:
        return lattice_images(self._lattice, key, config)


class FredricksonAndersen(ConstrainedRing, _FA):
    """The FA ring: site i flips at rate [c (1 - n_i) + (1 - c) n_i] (n_{i-1} + n_{i+1}).

    >>> FredricksonAndersen(L=4, c=0.25).rates(np.array([1, 1, 0, 0])).tolist()
    [0.75, 0.75, 0.25, 0.25]
    """

    L: int
    c: float = 0.3


class LatticeFA(ConstrainedLattice, _FA):
    """Site i flips at rate [c (1 - n_i) + (1 - c) n_i] times its number of up neighbours.

    >>> from jaxfa import Lattice
    >>> LatticeFA(Lattice((2, 2), open=True), c=0.25).rates(np.array([[1, 1], [0, 1]])).tolist()
    [0.75, 1.5, 0.5, 0.75]
    """

    c: float = 0.3
