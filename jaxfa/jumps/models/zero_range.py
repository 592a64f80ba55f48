"""The zero-range process on any lattice."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.errors import SettingError, require_finite, require_integer
from jaxfa.jumps.models.geometry import directions
from jaxfa.jumps.models.hopping import Hopping, plain
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import MAX_STATES, LatticeModel, Move


class ZeroRange(LatticeModel, Hopping):
    """A site with n ≥ 1 particles sends one to each neighbour at 1 + b/n times the hop rate.

    The hop rates and the observables are those of `LatticeExclusion`. A dense system condenses if b > 2.

    >>> from jaxfa import Lattice
    >>> ZeroRange(Lattice(3), particles=3, b=3, left=0).rates(jnp.array([2, 0, 1])).tolist()
    [2.5, 0.0, 4.0]
    """

    particles: int = eqx.field(converter=plain)
    b: float = eqx.field(default=0.0, converter=plain)
    right: float = eqx.field(default=1.0, converter=plain)
    left: float = eqx.field(default=1.0, converter=plain)
    observable: Literal["activity", "current"] = "activity"

    def __check_init__(self) -> None:
        require_integer("particles", self.particles, 1, MAX_STATES - 1)
        if not self._is_traced and require_finite("b", self.b) <= -1:
            raise SettingError("b", f"must be above -1, so that a lone particle can hop, not {self.b:g}")

    @property
    def states(self) -> int:  # type: ignore
        return self.particles + 1

    def _hops(self) -> np.ndarray:
        """The hop rate from each site into each slot."""
        return np.array([self.left, 1.0, self.right])[directions(self.lattice) + 1] * (self.lattice.neighbours >= 0)

    def moves(self, site: Site) -> list[Move]:
        leaving, moves = jnp.where(site.state > 0, 1 + self.b / jnp.maximum(site.state, 1), 0.0), []
        steps, hops = directions(self.lattice), self._hops()
        for slot in range(len(site.present)):
            if self.lattice.is_graph:
                hop, along = jnp.asarray(hops[:, slot])[site.index], jnp.asarray(steps[:, slot])[site.index]
            elif not (hop := self._hop(along := 2 * slot - 1 if slot < 2 else 0)):
                continue
            moves.append(Move(hop * leaving, site.state - 1, {slot: site.neighbours[slot] + 1}, self._counted(along)))
        return moves

    @property
    def reverses(self) -> tuple[int, ...] | None:  # type: ignore
        """A hop is undone by one into the opposite slot. A graph has no such slot, and a one-way hop no reverse."""
        if self.lattice.is_graph or 0 in (self.right, self.left):
            return None
        return tuple(slot ^ 1 for slot in range(2 * len(self.lattice.shape)))

    @property
    def max_rate(self) -> float:
        return self._fastest_hop * max(1 + self.b, 1 + self.b / self.particles)

    def log_equilibrium(self, config: Array) -> Array | None:
        if (potential := self._drift_potential()) is None:
            return None
        # The number of particles is fixed, so each may carry a constant. This one gives all terms one sign.
        costs = np.log1p(self.b / np.arange(1, self.particles + 1)) - math.log1p(min(self.b, 0))
        return jnp.sum(config.ravel() * potential - jnp.asarray(np.r_[0, costs.cumsum()])[config.ravel()])

    def confined(self, key: Array, extent: Array) -> Array:
        # The condensate sits where it leaks least, and a fraction `extent` of the particles leave it.
        home = int(self._hops().sum(1).argmin())
        scattered = jax.random.randint(key, (self.particles,), 0, self.lattice.sites)
        places = jnp.where(np.arange(self.particles) < extent * self.particles, scattered, home)
        return jnp.bincount(places, length=self.lattice.sites).astype(jnp.int32).reshape(self.lattice.shape)

    def _census(self) -> tuple[int, int]:
        return math.comb(self.particles + self.lattice.sites - 1, self.particles), 1
