"""Glauber dynamics of the Ising model on any lattice."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.errors import SettingError, require_finite
from jaxfa.jumps.models.geometry import degrees, distances, ranks
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import LatticeModel, Move
from jaxfa.jumps.models.symmetries import inverted, lattice_images

# Rounds of updates that bring a start near to equilibrium. Each visits about half of the sites.
_WARMING_ROUNDS = 64


def bond_energy(site: Site) -> Array:
    """Half of σσ', summed over the site's bonds, with σ = 2n - 1."""
    return (2 * site.state - 1) * (2 * site.neighbours.sum() - site.present.sum()) / 2


class Ising(LatticeModel):
    """The spin σ = 2n - 1 flips at rate 1 / (1 + exp(β ΔE)), with E = -Σ_bonds σσ' - field Σσ.

    The observable counts the flips ("activity"), or is the time integral of the "energy" or the "magnetisation".

    >>> from jaxfa import Lattice
    >>> float(Ising(Lattice(4), beta=0.4, field=0.5, observable="energy").integrand(jnp.array([1, 1, 1, 0])))
    -1.0
    """

    beta: float
    field: float = 0.0
    observable: Literal["activity", "energy", "magnetisation"] = "activity"
    reverses = (0,)

    def __check_init__(self) -> None:
        if not self._is_traced:
            require_finite("beta", self.beta)
            require_finite("field", self.field)
        if self.observable not in ("activity", "energy", "magnetisation"):
            cause = f"must be 'activity', 'energy' or 'magnetisation', not {self.observable!r}"
            raise SettingError("observable", cause)

    def moves(self, site: Site) -> list[Move]:
        rate = 1 / (1 + jnp.exp(self.beta * (4 * bond_energy(site) + 2 * self.field * (2 * site.state - 1))))
        return [Move(rate, 1 - site.state, increment=float(self.observable == "activity"))]

    def local_integrand(self, site: Site) -> Array | float:
        spin = 2 * site.state - 1
        if self.observable == "energy":
            return -bond_energy(site) - self.field * spin
        return spin if self.observable == "magnetisation" else 0.0

    @property
    def max_rate(self) -> Array:
        return jax.nn.sigmoid(2.0 * abs(self.beta) * (int(degrees(self.lattice).max()) + abs(self.field)))

    @property
    def max_integrand(self) -> float:
        if self.observable == "energy":
            return int(degrees(self.lattice).sum()) / 2 + abs(self.field) * self.lattice.sites
        return float(self.lattice.sites * (self.observable == "magnetisation"))

    def log_equilibrium(self, config: Array) -> Array:
        spins, table = config.ravel(), self.lattice.neighbours
        broken = ((spins[:, None] != spins[table]) & (table >= 0)).sum()
        # Counted from the ground state, the two terms cannot cancel and lose their relative accuracy.
        return -self.beta * (broken + 2.0 * abs(self.field) * (spins != (self.field >= 0)).sum())

    def initial(self, key: Array) -> Array:
        return self.confined(key, jnp.ones(()))

    def confined(self, key: Array, extent: Array) -> Array:
        distance = np.nan_to_num(distances(self.lattice), posinf=self.lattice.sites)
        # A negative β favours unlike neighbours.
        ordered = (self.beta * self.field >= 0) ^ (self.beta < 0) & jnp.asarray(distance % 2 == 1)
        free = ranks(distance) < extent * self.lattice.sites

        def warm(spins: Array, key: Array) -> tuple[Array, None]:
            return spins ^ free & (jax.random.uniform(key, spins.shape) < self.rates(spins) / 2), None

        spins, _ = jax.lax.scan(warm, ordered, jax.random.split(key, _WARMING_ROUNDS))
        return spins.astype(jnp.int32).reshape(self.lattice.shape)

    def images(self, key: Array, config: Array) -> Array:
        is_even = self.observable != "magnetisation" and self.field == 0
        # A field that is an array is traced, and cannot choose the number of images.
        partner = None if is_even is False else lambda spins: jnp.where(is_even, inverted(spins), spins)
        return lattice_images(self.lattice, key, config, partner)

    def _census(self) -> tuple[int, int]:
        return 2**self.lattice.sites, self.lattice.sites
