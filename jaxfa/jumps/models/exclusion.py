"""The exclusion process on a ring."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.errors import SettingError, require_integer
from jaxfa.jumps.models.hopping import require_rate
from jaxfa.jumps.models.lattice import MAX_SITES
from jaxfa.jumps.models.ring import RingModel


class Exclusion(RingModel):
    """Particles hop to an empty neighbour at rate `right` or `left`: the ASEP, SSEP or TASEP.

    The observable counts all hops ("activity"), or hops to the right less hops to the left ("current").

    >>> model = Exclusion(L=4, particles=1, right=0.75, left=0.25)
    >>> model.rates(jnp.array([0, 1, 0, 0])).tolist()
    [0.25, 0.75, 0.0, 0.0]
    """

    L: int
    particles: int
    right: float = 1.0
    left: float = 1.0
    observable: Literal["activity", "current"] = "activity"

    def __check_init__(self) -> None:
        require_integer("L", self.L, 3, MAX_SITES)
        if self.particles in (0, self.L):
            raise SettingError("particles", f"an empty or full ring is frozen; use 1 to {self.L - 1}")
        require_integer("particles", self.particles, 1, self.L - 1)
        require_rate("right", self.right)
        require_rate("left", self.left)
        if self.right == self.left == 0:
            raise SettingError("right", "with right and left both 0 no particle can move")
        if self.observable not in ("activity", "current"):
            raise SettingError("observable", f"must be 'activity' or 'current', not {self.observable!r}")

    @property
    def flips(self) -> tuple[tuple[int, ...], ...]:
        return ((0, 1),)

    def local_rates(self, window: Array) -> Array:
        _, here, ahead = window
        return self.right * here * (1 - ahead) + self.left * (1 - here) * ahead

    def local_increments(self, window: Array) -> Array:
        _, here, ahead = window
        return here - ahead if self.observable == "current" else jnp.ones(())

    def log_equilibrium(self, config: Array) -> Array | None:
        return jnp.zeros(()) if self.right == self.left and self.observable == "activity" else None

    def _census(self) -> tuple[int, int]:
        hops = ((self.right > 0) + (self.left > 0)) * self.particles * (self.L - self.particles) // (self.L - 1)
        return math.comb(self.L, self.particles), hops

    def initial(self, key: Array) -> Array:
        return self.confined(key, jnp.ones(()))

    def confined(self, key: Array, extent: Array) -> Array:
        # The particles take random places among the first `room` sites, so extent 0 is a single jam.
        room = self.particles + extent * (self.L - self.particles)
        order = jnp.argsort(jax.random.uniform(key, (self.L,)) + 2 * (jnp.arange(self.L) >= room))
        return jnp.zeros(self.L, jnp.int32).at[order[: self.particles]].set(1)
