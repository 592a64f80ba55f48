"""The East model: site i flips at rate [c (1 - n_i) + (1 - c) n_i] Σ_axes n(i - e_axis)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.jumps.models.constrained import Constrained, ConstrainedLattice, ConstrainedRing
from jaxfa.jumps.models.symmetries import lattice_images


class _East(Constrained):
    def _constraint(self, index: Array | int, neighbours: Array) -> Array:
        if self._lattice.is_graph:
            behind = jnp.asarray(self._lattice.senses < 0)[index]
            return (behind * neighbours).sum() + ~behind.any()
        felt = neighbours[::2].sum()
        return felt + (index == 0) if self._lattice.open else felt

    def _facilitators(self) -> np.ndarray:
        return (self._lattice.senses < 0).sum(axis=1)

    def images(self, key: Array, config: Array) -> Array:
        return lattice_images(self._lattice, key, config, mirrors=())


class East(ConstrainedRing, _East):
    """The East ring: site i flips at rate [c (1 - n_i) + (1 - c) n_i] n_{i-1}.

    >>> East(L=4, c=0.25).rates(jnp.array([1, 1, 0, 0])).tolist()
    [0.0, 0.75, 0.25, 0.0]
    """

    L: int
    c: float = 0.3


class LatticeEast(ConstrainedLattice, _East):
    """Site i flips at rate [c (1 - n_i) + (1 - c) n_i] Σ_axes n(i - e_axis).

    On a graph the sum runs over the neighbours with lower numbers. A site with nothing to sum, such as site 0 of an
    open lattice, has constraint 1.

    >>> from jaxfa import Lattice
    >>> LatticeEast(Lattice((2, 2), open=True), c=0.25).rates(jnp.array([[0, 1], [1, 1]])).tolist()
    [0.25, 0.0, 0.0, 1.5]
    """

    c: float = 0.3
