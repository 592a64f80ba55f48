"""The default control of particles. A translation or a relabelling leaves it as it is."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Potential, Vectors
from jaxfa.core.custom import Custom
from jaxfa.core.fusion import stored
from jaxfa.core.sums import total
from jaxfa.diffusions.particles.angles import on_circle, polynomial
from jaxfa.diffusions.particles.forces import derivative
from jaxfa.diffusions.particles.geometry import Geometry, by_species, geometry_of
from jaxfa.diffusions.particles.model import Particles
from jaxfa.diffusions.particles.neighbours import Neighbours, Pair, over_pairs
from jaxfa.errors import SettingError

RADIAL, POWERS = 6, 3
SOFTENING = 1 / 16  # added to r² in units of the cut-off, since soft particles pass through each other
# Row k holds the coefficients of y² T_k(2y - 1), with the highest power first.
_BASIS = np.array(
    [
        np.pad(
            np.polynomial.Chebyshev.basis(k, [0, 1]).convert(kind=np.polynomial.Polynomial).coef, (2, RADIAL - 1 - k)
        )[::-1]
        for k in range(RADIAL)
    ]
)


class ParticlePotential(Potential):
    """U = Σ_pairs f(r) + N Σ_modes g(|mean of exp(iφ)|²), where f and each g are short series.

    The phases φ of a mode are the angles, or the positions along one axis as a share of the box. So these terms see
    collective motion and the separation of phases. f vanishes smoothly at the cut-off.
    """

    kind: ClassVar[str] = "particles"
    layout: ClassVar = Custom.layout
    parameters: Array
    geometry: Geometry = eqx.field(static=True)

    def __init__(self, geometry: Geometry, parameters: Any = None) -> None:
        self.geometry, count = geometry, RADIAL + POWERS * (1 + geometry.is_oriented)
        self.parameters = jnp.asarray(np.zeros(count) if parameters is None else parameters[:count], float)

    def _closeness(self, square: Array, pair: Pair) -> Array:
        """From 0 at the cut-off to 1 at the closest approach. It goes as 1/r², like the usual pair energies."""
        least, most = 1 / (1 + SOFTENING), 1 / (self.geometry.closest**2 + SOFTENING)
        scale = by_species(np.array(self.geometry.cutoffs) ** -2, pair.a, pair.b)
        return jnp.clip((1 / (square * scale + SOFTENING) - least) * (1 / (most - least)), 0, 1)

    def _series(self) -> Array:
        return jnp.matmul(self.parameters[:RADIAL], _BASIS, precision="highest")

    def pair_slope(self, pair: Pair) -> Array:
        """df/dr over r."""
        series = list(stored(self._series()))
        return 2 * derivative(lambda square: polynomial(series, self._closeness(square, pair)))(pair.square)

    def _modes(self, state: Array) -> tuple[Array, Array, np.ndarray]:
        """exp(iφ) as [part, mode, particle, clone], its mean over the particles, and the period of each mode."""
        periods = self.geometry.periods.astype(state.dtype)[:, None, None]
        waves = stored(on_circle(state * (1 / periods)))
        return waves, total(jnp.moveaxis(waves, 2, 0)) / self.geometry.particles, periods

    def _collective(self, means: Array) -> Array:
        """N Σ g for each clone. The first term is like the modulus, which is how a broken symmetry enters."""
        count, orders = self.geometry.particles, means[0] ** 2 + means[1] ** 2
        weights = self.parameters[RADIAL:].reshape(-1, POWERS)[(np.arange(len(orders)) >= len(self.geometry.box)) * 1]
        terms = jnp.stack([jnp.sqrt(orders + 1 / count), orders, orders**2], axis=1)
        return count * jnp.sum(weights[..., None] * terms, axis=(0, 1))

    def collective_gradient(self, state: Array) -> Array:
        """Of the terms of the modes, for a state of [coordinate, particle, clone]."""
        waves, means, periods = self._modes(state)
        pulls = stored(jax.grad(lambda means: self._collective(means).sum())(means))[:, :, None]
        return (pulls[1] * waves[0] - pulls[0] * waves[1]) * (2 * np.pi / self.geometry.particles / periods)

    def values(self, state: Array, neighbours: Neighbours | None) -> Array:
        """U of each clone."""

        def terms(pair: Pair) -> tuple[list[Array], list]:
            y = stored(self._closeness(pair.square, pair))
            found = [y**2, y**2 * (2 * y - 1)]
            while len(found) < RADIAL:
                found.append((4 * y - 2) * found[-1] - found[-2])
            return found, []

        # Each parameter multiplies a sum that is free of them, so a gradient costs no more than the value.
        sums = jnp.stack(over_pairs(self.geometry, state[: len(self.geometry.box)], neighbours, terms)[0])
        return jnp.sum(self.parameters[:RADIAL, None] * sums, axis=0) + self._collective(self._modes(state)[1])

    def __call__(self, config: Array) -> Array:
        return self.values(jnp.asarray(config, float).T[..., None], None)[0]

    def roughness(self) -> Array:
        return self.parameters

    def check(self, model: Any) -> None:
        if not isinstance(model, Particles) or geometry_of(model)[0][:4] != self.geometry[:4]:
            raise SettingError("control", "was made for other particles, or another box")

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        return self.geometry._asdict(), {"parameters": np.asarray(self.parameters)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "ParticlePotential":
        box, species, cutoffs, *rest = (description[name] for name in Geometry._fields)
        return cls(Geometry(tuple(box), tuple(species), tuple(map(tuple, cutoffs)), *rest), vectors["parameters"])
