"""Active discs, and the glass former of Kob and Andersen."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.diffusions.particles.model import Frame, Particles
from jaxfa.errors import SettingError, require_integer, require_positive

MOST_PARTICLES = 2**14
DEPTHS, DIAMETERS = np.array([[1, 1.5], [1.5, 0.5]]), np.array([[1, 0.8], [0.8, 0.88]])


def _lennard_jones(r: Array, diameter: Array | float = 1.0) -> Array:
    sixth = (diameter / r) ** 6
    return 4 * sixth * (sixth - 1)


def _check(model: "ActiveDiscs | LennardJones", own: str, *observables: str) -> None:
    require_integer("particles", model.particles, 2, MOST_PARTICLES)
    for name in ("density", own):
        require_positive(name, getattr(model, name))
    if model.observable not in observables:
        raise SettingError("observable", f"must be {' or '.join(observables)}, not {model.observable!r}")


class ActiveDiscs(Particles):
    """dr = (u + D F) dt + √(2D) dW and dθ = √(2/persistence) dW, with D = 1/(3 persistence) and WCA forces.

    `density` is the share of the plane that discs of diameter 1 cover. A is the active work, Σ ∫ u ∘ dr.
    """

    particles: int
    density: float = 0.65
    persistence: float = 5.0
    observable: str = "work"
    cutoff = 2 ** (1 / 6)
    propulsion = 1.0

    def __check_init__(self) -> None:
        _check(self, "persistence", "work")

    @property
    def box(self) -> tuple[float, ...]:
        return (math.sqrt(math.pi * self.particles / self.density) / 2,) * 2

    @property
    def mobility(self) -> float:
        return 1 / (3 * self.persistence)

    @property
    def rotational_diffusion(self) -> float:
        return 1 / self.persistence

    def pair_energy(self, r: Array, a: Array, b: Array) -> Array:
        return _lennard_jones(r)

    def increments(self, frame: Frame) -> Array:
        return frame.directions


class LennardJones(Particles):
    """The mixture of Kob and Andersen (1995) with dr = F dt + √(2T) dW. Every fifth particle is of the smaller kind.

    A is the time integral of the "energy", or of the "effective-potential" F²/4T + ∇·F/2.
    """

    particles: int
    temperature: float
    density: float = 1.2
    observable: str = "energy"

    def __check_init__(self) -> None:
        _check(self, "temperature", "energy", "effective-potential")

    @property
    def box(self) -> tuple[float, ...]:
        return ((self.particles / self.density) ** (1 / 3),) * 3

    @property
    def cutoff(self) -> np.ndarray:
        return 2.5 * DIAMETERS

    @property
    def species(self) -> np.ndarray:
        return (np.arange(self.particles) % 5 == 4).astype(int)

    def pair_energy(self, r: Array, a: Array, b: Array) -> Array:
        def entry(table: np.ndarray) -> Array:
            return jnp.where(a != b, table[0, 1], jnp.where(a == 0, table[0, 0], table[1, 1]))

        return entry(DEPTHS) * _lennard_jones(r, entry(DIAMETERS))

    def integrand(self, frame: Frame) -> Array:
        if self.observable == "energy":
            return frame.energy
        return jnp.sum(frame.forces**2) / (4 * self.temperature) - frame.laplacian / 2
