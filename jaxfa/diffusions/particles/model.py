"""The interface of interacting particles."""

import abc
import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa.core.members import Members

# A type checker would take an abstract attribute for an argument of the constructor.
if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Frame(NamedTuple):
    """What a model sees of one configuration. Only the entries that it reads are computed."""

    positions: Array  # [particle, axis], inside the box
    directions: Array  # [particle, axis]: u, or 0 if the particles have no angle
    energy: Array  # E
    forces: Array  # [particle, axis]: -∇E
    laplacian: Array  # ∇²E, with no term from the cut


class Particles(Members):
    """dr = (mobility F + propulsion u + driving) dt + √(2 mobility T) dW, and dA = integrand dt + increments ∘ dr.

    F comes from `pair_energy`, which is cut at `cutoff` and shifted to 0 there. With a `rotational_diffusion` each
    particle in a plane has an angle that diffuses, and u points along it. A configuration has a row for each
    particle: its position, and then any angle.
    """

    particles: AbstractVar[int]
    box: AbstractVar[Any]  # its 2 or 3 sides
    cutoff: AbstractVar[Any]  # one distance, or a matrix by species
    # With no annotation these are not fields, and a subclass is free to make them so, or properties.
    temperature = 1.0
    mobility = 1.0
    propulsion = 0.0
    rotational_diffusion = None
    species = None  # a number from 0 for each particle

    @abc.abstractmethod
    def pair_energy(self, r: Array, a: Array, b: Array) -> ArrayLike:
        """Of two particles of the species a and b, at the distance r."""

    def driving(self, frame: Frame) -> ArrayLike:
        """A further velocity, for each particle and axis."""
        return 0.0

    def increments(self, frame: Frame) -> ArrayLike:
        """What a unit of displacement adds to the observable, for each particle and axis."""
        return 0.0

    def integrand(self, frame: Frame) -> ArrayLike:
        """The function whose time integral is added to the observable."""
        return 0.0

    def initial(self, key: Array) -> Array:
        """A configuration to start from. The default is a lattice, with the species and the angles at random."""
        return scattered(key, lattice(self.particles, tuple(map(float, self.box))), self.rotational_diffusion)


@functools.cache
def lattice(particles: int, box: tuple[float, ...]) -> np.ndarray:
    """Points that lie far apart, for any number and any box: the multiples of the best of many steps."""
    numbers, tries = np.arange(particles)[:, None], min(particles ** (len(box) - 1) * 8, 2**22 // particles)
    steps = np.random.default_rng(0).integers(particles, size=(tries, 1, len(box)))
    fractions = numbers * steps % particles / particles
    gaps = np.linalg.norm(np.minimum(fractions, 1 - fractions)[:, 1:] * box, axis=-1).min(axis=1)
    return fractions[gaps.argmax()] * box


def scattered(key: Array, points: np.ndarray, rotational_diffusion: float | None) -> Array:
    """A configuration with the particles on these points in a random order."""
    order, angles = jax.random.uniform(key, (2, len(points), 1))
    positions = jnp.asarray(points, float)[jnp.argsort(order[:, 0])]
    return positions if rotational_diffusion is None else jnp.hstack([positions, 2 * math.pi * angles])
