"""Quantum Hamiltonians as jump processes.

If no off-diagonal element of H is positive, -H is a tilted generator at s = 1. Its rates are -H(C', C), no jump is
counted, and its integrand is H(C, C) less the escape rate. So the ground state's energy is -G.
"""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa.errors import ModelError, SettingError, require_finite
from jaxfa.jumps.models.geometry import distances, require_connected
from jaxfa.jumps.models.ising import bond_energy
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import LatticeModel, Move
from jaxfa.jumps.models.symmetries import inverted, lattice_images

FIELD = 1.0  # the s at which the tilted generator is -H
SIGN_PROBLEM = "H has a sign problem: no off-diagonal element may be positive in the basis that it is given in"


class Element(NamedTuple):
    """<C'|H|C> = `value`, where C' has one site in `state`, and the `neighbours` in some slots in new states."""

    value: ArrayLike
    state: ArrayLike
    neighbours: dict[int, ArrayLike] | None = None


class Hamiltonian(LatticeModel):
    """A real, symmetric H with a local term at each site. A subclass gives `initial`, `diagonal` and `off_diagonal`.

    `initial` fixes any conserved quantity, and so the sector whose ground state is found.
    """

    @abc.abstractmethod
    def diagonal(self, site: Site) -> ArrayLike:
        """This site's term in <C|H|C>."""

    @abc.abstractmethod
    def off_diagonal(self, site: Site) -> list[Element]:
        """One element of each kind at `site`. None may be positive."""

    def moves(self, site: Site) -> list[Move]:
        elements = self.off_diagonal(site)
        if not (isinstance(elements, list | tuple) and elements and all(isinstance(x, Element) for x in elements)):
            raise ModelError(f"{type(self).__name__}: off_diagonal must give a list of at least one Element")
        return [Move(0 - jnp.asarray(value), state, neighbours, 0.0) for value, state, neighbours in elements]

    def local_integrand(self, site: Site) -> Array:
        return jnp.asarray(self.diagonal(site)) - sum(jnp.asarray(move.rate) for move in self._moves_at(site))

    def log_equilibrium(self, config: Array) -> Array:
        return jnp.zeros(())

    def order_parameter(self, config: Array) -> Array:
        """The diagonal energy, which is least in the classical ground state."""
        return self.integrand(config) + self.rates(config).sum()


def require_hamiltonian(hamiltonian: object) -> None:
    if not isinstance(hamiltonian, Hamiltonian):
        raise SettingError("hamiltonian", f"must be a jaxfa.Hamiltonian, and is a {type(hamiltonian).__name__}")


class TransverseIsing(Hamiltonian):
    """H = -Σ_bonds Z Z' - field Σ X, in Pauli matrices. A site's state is (1 + Z)/2."""

    field: float

    def __check_init__(self) -> None:
        if require_finite("field", self.field) == 0:
            raise SettingError("field", "must not be 0, where H is classical and no spin ever flips")

    def initial(self, key: Array) -> Array:
        return jax.random.randint(key, self.lattice.shape, 0, 2)

    def diagonal(self, site: Site) -> Array:
        return -bond_energy(site)

    def off_diagonal(self, site: Site) -> list[Element]:
        # Turning every spin about Z changes the sign of the field, and nothing that is measured.
        return [Element(-abs(self.field), 1 - site.state)]

    def images(self, key: Array, config: Array) -> Array:
        return lattice_images(self.lattice, key, config, inverted)

    def _census(self) -> tuple[int, int]:
        return 2**self.lattice.sites, self.lattice.sites


class Heisenberg(Hamiltonian):
    """H = Σ_bonds (X X' + Y Y' + Z Z') at total Z = 0, in Pauli matrices, on a bipartite lattice."""

    def __check_init__(self) -> None:
        require_connected(self.lattice)
        table, odd = self.lattice.neighbours, distances(self.lattice) % 2
        if ((odd[table] == odd[:, None]) & (table >= 0)).any():
            raise SettingError(
                "lattice",
                "has a loop of odd length, as along an odd periodic side. The antiferromagnet is then frustrated, "
                "and has a sign problem",
            )
        if self.lattice.sites % 2:
            raise SettingError("lattice", f"total Z = 0 needs an even number of sites, not {self.lattice.sites}")

    def initial(self, key: Array) -> Array:
        return jax.random.permutation(key, np.arange(self.lattice.sites) % 2).reshape(self.lattice.shape)

    def diagonal(self, site: Site) -> Array:
        return bond_energy(site)

    def off_diagonal(self, site: Site) -> list[Element]:
        # Turning one sublattice about Z makes the exchange negative.
        elements = []
        for slot, once in self.lattice.bonds(site):
            there = site.neighbours[slot]
            elements.append(Element(jnp.where(once & (there != site.state), -2.0, 0.0), there, {slot: site.state}))
        return elements

    def images(self, key: Array, config: Array) -> Array:
        return lattice_images(self.lattice, key, config, inverted)

    def _census(self) -> tuple[int, int]:
        return math.comb(self.lattice.sites, self.lattice.sites // 2), self.lattice.sites // 2
