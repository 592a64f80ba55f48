"""What the kinetically constrained spin models share, on a ring and on any lattice."""

import abc
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.sums import running_max
from jaxfa.errors import require_fraction
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.geometry import distances, ranks, require_connected
from jaxfa.jumps.models.lattice import Lattice, Site
from jaxfa.jumps.models.local import LatticeModel, Move
from jaxfa.jumps.models.ring import RingModel


class Constrained(Model):
    """A spin flips up at rate c and down at rate 1 - c, times a constraint that its neighbours set.

    If every site needs an up neighbour, the empty configuration is frozen and no other leads to it, so it is excluded.
    """

    if TYPE_CHECKING:  # the classes that build on this one have these as fields or properties
        c: ClassVar[float]
        _lattice: ClassVar[Lattice]

    reverses = (0,)

    @abc.abstractmethod
    def _constraint(self, index: Array | int, neighbours: Array) -> Array:
        """The factor in the rate of site `index`, from the spins in its slots."""

    @abc.abstractmethod
    def _facilitators(self) -> np.ndarray:
        """For each site, the number of neighbours that count in its constraint."""

    def __check_init__(self) -> None:
        if not self._is_traced:
            require_fraction("c", self.c)
        require_connected(self._lattice)

    def _free_rate(self, spin: Array) -> Array:
        return jnp.where(spin == 1, 1 - self.c, self.c)

    def log_equilibrium(self, config: Array) -> Array:
        return config.sum() * jnp.log(self.c / (1 - self.c))

    def initial(self, key: Array) -> Array:
        return self.confined(key, jnp.ones(()))

    def confined(self, key: Array, extent: Array) -> Array:
        # Activity lingers where a site has the fewest facilitators. If it has any, an up spin must be put there.
        counts = self._facilitators()
        rank = ranks(distances(self._lattice, int(counts.argmin())))
        spins = jax.random.bernoulli(key, self.c, rank.shape) & (rank < extent * rank.size)
        return (spins | counts.all() & (rank == 0)).astype(jnp.int32).reshape(self._lattice.shape)

    def _census(self) -> tuple[int, int]:
        counts = self._facilitators()
        return 2 ** len(counts) - int(counts.all()), int((1 - 0.5**counts).sum())


class ConstrainedRing(RingModel, Constrained):
    def constraint(self, left: Array, right: Array) -> Array:
        """The factor in the rate that the two neighbours give."""
        return self._constraint(0, jnp.stack([left, right]))

    def local_rates(self, window: Array) -> Array:
        left, spin, right = window
        return self._free_rate(spin) * self.constraint(left, right)

    def order_parameter(self, config: Array) -> Array:
        """The width of the active domain, which is all but the longest run of down spins."""
        sites = jnp.arange(self.L)
        last_up = running_max(jnp.where(config == 1, sites, -1 - jnp.argmax(config[::-1])))
        return self.L - jnp.max(sites - last_up)


class ConstrainedLattice(LatticeModel, Constrained):
    def constraint(self, site: Site) -> Array:
        """The factor in the rate, which does not depend on the site's own spin."""
        return self._constraint(site.index, site.neighbours)

    def moves(self, site: Site) -> list[Move]:
        return [Move(self._free_rate(site.state) * self.constraint(site), 1 - site.state)]

    @property
    def max_rate(self) -> Array:
        return jnp.maximum(self.c, 1 - self.c) * int(self._facilitators().max())

    def order_parameter(self, config: Array) -> Array:
        return config.sum()


def is_plain_constrained(model: object) -> bool:
    """Whether `model` is a ring with the rule and the observable of FA or of East, which a subclass may change."""
    members = ("constraint", "local_rates", "local_increments", "local_integrand", "reach", "flips")
    return isinstance(model, ConstrainedRing) and all(
        getattr(type(model), name) is getattr(ConstrainedRing, name) for name in members
    )
