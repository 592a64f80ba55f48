"""The East model on any lattice."""

import jax.numpy as jnp
from jax import Array

from jaxfa.jumps.models.facilitated import Facilitated
from jaxfa.jumps.models.geometry import directions
from jaxfa.jumps.models.local import Site


class LatticeEast(Facilitated):
    """Site i flips at rate [c (1 - n_i) + (1 - c) n_i] Σ_axes n(i - e_axis).

    On a graph the sum runs over the neighbours with lower numbers. A site with nothing to sum, such as site 0 of an
    open lattice, has constraint 1. A periodic lattice has no such site, so its empty configuration is excluded.

    >>> from jaxfa.jumps.models.lattice import Lattice
    >>> LatticeEast(Lattice((2, 2), open=True), c=0.25).rates(jnp.array([[0, 1], [1, 1]])).tolist()
    [0.25, 0.0, 0.0, 1.5]
    """

    c: float = 0.3

    def constraint(self, site: Site) -> Array:
        if self.lattice.is_graph:
            behind = jnp.asarray(directions(self.lattice) < 0)[site.index]
            return (behind * site.neighbours).sum() + ~behind.any()
        felt = site.neighbours[::2].sum()
        return felt + (site.index == 0) if self.lattice.open else felt

    @property
    def max_rate(self) -> Array:
        most = (directions(self.lattice) < 0).sum(1).max() if self.lattice.is_graph else len(self.lattice.shape)
        return jnp.maximum(self.c, 1 - self.c) * int(most)

    def confined(self, key: Array, extent: Array) -> Array:
        return self._active_near(0, key, extent, seeded=not self.lattice.open)

    def _census(self) -> tuple[int, int]:
        return 2**self.lattice.sites - (not self.lattice.open), self.lattice.sites // 2
