"""The Fredrickson–Andersen model on any lattice."""

import jax.numpy as jnp
from jax import Array

from jaxfa.jumps.models.facilitated import Facilitated
from jaxfa.jumps.models.geometry import degrees
from jaxfa.jumps.models.local import Site


class LatticeFA(Facilitated):
    """Site i flips at rate [c (1 - n_i) + (1 - c) n_i] times its number of up neighbours.

    The empty configuration is frozen and no other leads to it, so it is excluded.

    >>> from jaxfa.jumps.models.lattice import Lattice
    >>> LatticeFA(Lattice((2, 2), open=True), c=0.25).rates(jnp.array([[1, 1], [0, 1]])).tolist()
    [0.75, 1.5, 0.5, 0.75]
    """

    c: float = 0.3

    def constraint(self, site: Site) -> Array:
        return site.neighbours.sum()

    @property
    def max_rate(self) -> Array:
        return jnp.maximum(self.c, 1 - self.c) * int(degrees(self.lattice).max())

    def confined(self, key: Array, extent: Array) -> Array:
        # A lone up spin is least active where it has the fewest neighbours.
        return self._active_near(int(degrees(self.lattice).argmin()), key, extent, seeded=True)

    def _census(self) -> tuple[int, int]:
        return 2**self.lattice.sites - 1, self.lattice.sites // 2
