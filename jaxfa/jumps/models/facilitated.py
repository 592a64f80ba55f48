"""What the kinetically constrained models on a lattice share."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.errors import require_fraction
from jaxfa.jumps.models.base import AbstractVar
from jaxfa.jumps.models.geometry import distances, ranks, require_connected
from jaxfa.jumps.models.local import LatticeModel, Move, Site, require_lattice


class Facilitated(LatticeModel):
    """A spin flips up at rate c and down at rate 1 - c, times a constraint that its neighbours set."""

    c: AbstractVar[float]

    @abc.abstractmethod
    def constraint(self, site: Site) -> Array:
        """The factor in the rate, which does not depend on the site's own spin."""

    def __check_init__(self) -> None:
        require_fraction("c", self.c)
        require_connected(require_lattice(self.lattice))

    def moves(self, site: Site) -> list[Move]:
        return [Move(jnp.where(site.state == 1, 1 - self.c, self.c) * self.constraint(site), 1 - site.state)]

    def log_equilibrium(self, config: Array) -> Array:
        return config.sum() * jnp.log(self.c / (1 - self.c))

    def order_parameter(self, config: Array) -> Array:
        return config.sum()

    def initial(self, key: Array) -> Array:
        return self.confined(key, jnp.ones(()))

    def _active_near(self, origin: int, key: Array, extent: Array, seeded: bool) -> Array:
        """Equilibrium at the sites nearest to `origin`, and down spins beyond. If `seeded`, the origin is up."""
        rank = ranks(distances(self.lattice, origin))
        spins = jax.random.bernoulli(key, self.c, rank.shape) & (rank < extent * rank.size)
        return (spins | seeded & (rank == 0)).astype(jnp.int32).reshape(self.lattice.shape)
