"""The box and the lengths of a model of particles, checked and held as plain numbers."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `spatial` at its first use
from jax import Array

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.diffusions.particles.model import Particles
from jaxfa.errors import ModelError, SettingError

# Rises of the pair energy, in units of T: where two particles touch, the hardest collision that is still common, one
# that never happens, and an overlap.
TOUCHING, HARD, CLOSEST, OVERLAPPING = 1.0, 8.0, 30.0, 1e3
LEEWAY = 1 / 4  # of a length between its size and the cut-off, that a particle may move before its list is made again

Table = tuple[tuple[float, ...], ...]


class Geometry(NamedTuple):
    box: tuple[float, ...]
    species: tuple[int, ...]
    cutoffs: Table  # by species
    is_oriented: bool
    closest: float  # share of its cut-off within which no pair comes
    size: float  # of the smallest particle, or a share of the range of a soft one

    @property
    def particles(self) -> int:
        return len(self.species)

    @property
    def periods(self) -> np.ndarray:
        """Of a particle's coordinates: its position, and its angle if it has one."""
        return np.array([*self.box, *[2 * np.pi] * self.is_oriented])

    @property
    def shape(self) -> tuple[int, int]:
        """Of a configuration."""
        return self.particles, len(self.periods)

    @property
    def leeway(self) -> float:
        return LEEWAY * math.sqrt(self.size * min(map(min, self.cutoffs)))

    @property
    def reach(self) -> float:
        """Of a list of neighbours."""
        return max(map(max, self.cutoffs)) + 2 * self.leeway

    @property
    def usual_neighbours(self) -> float:
        return (
            self.particles * math.pi * (1, 4 / 3)[len(self.box) - 2] * self.reach ** len(self.box) / math.prod(self.box)
        )

    @property
    def has_lists(self) -> bool:
        """A pair from a list costs several times more than one of all pairs, taken in order."""
        return 5 * self.usual_neighbours < self.particles

    @property
    def capacity(self) -> int:
        """As many as can be packed within reach. Soft particles get room for 4 times less than their mean spacing."""
        spacing = (math.prod(self.box) / self.particles) ** (1 / len(self.box))
        least = max(self.closest * min(map(min, self.cutoffs)), min(spacing, self.reach) / 4)
        return min(self.particles - 1, math.ceil((2 * self.reach / least + 1) ** len(self.box)))

    def tree(self, config: np.ndarray) -> "scipy.spatial.KDTree":
        positions = np.mod(np.asarray(config, float)[:, : len(self.box)], self.box)
        return scipy.spatial.KDTree(np.where(positions < self.box, positions, 0), boxsize=self.box)


class Potentials(NamedTuple):
    """What the pair energies show, by species."""

    offsets: np.ndarray  # the energy at the cut-off
    stiffness: float  # the largest curvature in a common collision
    overlaps: np.ndarray  # distances


def by_species(table: Any, a: Array, b: Array) -> Any:
    """`table[a, b]` as a choice among its values, which XLA vectorises."""
    table = np.asarray(table, float)
    found: Any = float(table[0, 0])
    for i, j in np.argwhere(table != table[0, 0]).tolist():
        found = jnp.where((a == i) & (b == j), float(table[i, j]), found)
    return found


def _refuse(model: Particles, cause: str) -> ModelError:
    return ModelError(f"{type(model).__name__}: {cause}")


def _numbers(model: Particles, name: str) -> np.ndarray:
    try:
        return np.asarray(getattr(model, name), float)
    except (TypeError, ValueError):
        return np.array(math.nan)


def _checked(model: Particles) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The box, the species and the cut-offs."""
    names = ["temperature", "mobility"] + ["rotational_diffusion"] * (model.rotational_diffusion is not None)
    for name in names:
        if (value := _numbers(model, name)).shape or not 0 < value < math.inf:
            raise _refuse(model, f"{name} must be one positive number, not {getattr(model, name)!r}")
    if not isinstance(model.particles, int | np.integer) or model.particles < 2:
        raise _refuse(model, f"particles must be a whole number, at least 2, not {model.particles!r}")
    if (box := _numbers(model, "box")).shape not in ((2,), (3,)) or not np.all((box > 0) & (box < math.inf)):
        raise _refuse(model, f"box must hold 2 or 3 positive sides, not {model.box!r}")
    if (speed := _numbers(model, "propulsion")).shape or not np.isfinite(speed):
        raise _refuse(model, f"propulsion must be one number, not {model.propulsion!r}")
    if len(box) == 3 and model.rotational_diffusion is not None or speed and model.rotational_diffusion is None:
        raise _refuse(model, "propulsion needs a rotational_diffusion, and that needs a box with 2 sides")
    species = np.zeros(model.particles) if model.species is None else _numbers(model, "species")
    if species.shape != (model.particles,) or not np.isin(species, np.arange(16)).all():
        raise _refuse(model, f"species must hold a whole number from 0 to 15 for each of {model.particles} particles")
    cutoffs, kinds = _numbers(model, "cutoff"), int(species.max()) + 1
    cutoffs = (
        cutoffs[:kinds, :kinds] if cutoffs.ndim == 2 else np.full((kinds, kinds), cutoffs if cutoffs.ndim == 0 else 0)
    )
    if cutoffs.shape != (kinds, kinds) or not np.all((cutoffs > 0) & (cutoffs == cutoffs.T)):
        raise _refuse(model, "cutoff must be one positive distance, or a symmetric matrix with a row for each species")
    if box.min() < 2 * cutoffs.max() * (1 - 1e-12):
        cause = f"the box has a side of {box.min():.4g}, which is less than twice the cut-off, {cutoffs.max():.4g}"
        raise _refuse(model, f"{cause}; use more particles")
    return box, species.astype(int), cutoffs


@jit_unoptimised
def _curves(model: Particles, r: Any, a: Any, b: Any) -> tuple[Array, Array]:
    def energy(r: Array, a: Array, b: Array) -> Array:
        return jnp.asarray(model.pair_energy(r, a, b), float).reshape(())

    return jnp.vectorize(energy)(r, a, b), jnp.vectorize(jax.grad(jax.grad(energy)))(r, a, b)


def geometry_of(model: Particles) -> tuple[Geometry, Potentials]:
    """This raises `ModelError` if a member of the model is out of range, or its pair energy is not sound."""
    box, species, cutoffs = _checked(model)
    shares, (a, b) = np.linspace(1 - 1e-9, 1e-3, 1000), np.indices(cutoffs.shape)[..., None]
    try:
        with float64_on_cpu():
            energies, curvatures = map(np.asarray, _curves(model, cutoffs[..., None] * shares, a, b))
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise _refuse(model, f"pair_energy must give one number when JAX traces it: {cause}") from error
    # An energy that is undefined behind a high wall does no harm.
    rises = np.fmax.accumulate(energies - np.fmin.accumulate(energies, axis=-1), axis=-1) / model.temperature
    for i, j, place in np.argwhere(~np.isfinite(energies + curvatures) & ~(rises > CLOSEST))[:1]:
        raise _refuse(model, f"pair_energy or its force is not finite at r = {cutoffs[i, j] * shares[place]:.4g}")
    for i, j in itertools.combinations(range(len(cutoffs)), 2):
        if not np.allclose(*(energies[at] / model.temperature for at in ((i, j), (j, i))), equal_nan=True):
            raise _refuse(model, f"pair_energy changes when the species {i} and {j} are exchanged")

    def share(rise: float) -> np.ndarray:
        return np.where(rises >= rise, shares, 0).max(axis=-1)

    size = float(np.min(np.maximum(share(TOUCHING), 1 / 4) * cutoffs))
    static = tuple(box.tolist()), tuple(species.tolist()), tuple(map(tuple, cutoffs.tolist()))
    geometry = Geometry(*static, model.rotational_diffusion is not None, float(share(CLOSEST).min()), size)
    stiffness = float(np.abs(curvatures[rises <= HARD]).max())
    return geometry, Potentials(energies[..., 0], stiffness, share(OVERLAPPING) * cutoffs)


def geometry_for(model: Any, configs: Any) -> Geometry:
    """For a model and the configurations of a trajectory, as a user gives them."""
    if not isinstance(model, Particles):
        raise SettingError("model", f"must be jaxfa.Particles, not {type(model).__name__}")
    geometry = geometry_of(model)[0]
    if np.shape(configs)[1:] != geometry.shape:
        raise SettingError("trajectory", "must come from jaxfa.trajectory, for this model")
    return geometry
