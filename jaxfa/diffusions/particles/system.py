"""Particles as a `System`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.core.control import Control, Potential
from jaxfa.core.dynamics import Workload
from jaxfa.core.system import Gauges
from jaxfa.diffusions.model import Terms, weight_rate
from jaxfa.diffusions.particles.control import ParticlePotential
from jaxfa.diffusions.particles.forces import Forces, Motion
from jaxfa.diffusions.particles.geometry import Geometry, geometry_of
from jaxfa.diffusions.particles.integrator import ParticleIntegrator
from jaxfa.diffusions.particles.model import Particles, lattice, scattered
from jaxfa.diffusions.system import SteppedSystem
from jaxfa.errors import ModelError, RunError, SettingError

STRIDE = 1 / 10  # sizes that the noise or the drift may move a particle in the longest step
LONGEST = 4  # times that step, beyond which particles would jump into each other
LASTING = 1024  # of the slowest time of one particle, in steps of that length: the least for a run of open length

_motions = jit_unoptimised(lambda forces, configs: jax.vmap(forces.alone)(configs))
_starts = jit_unoptimised(lambda model: jax.vmap(model.initial)(jax.random.split(jax.random.key(0), 4)))


def _finite(title: str, motions: Motion) -> Motion:
    for name, values in zip(("a force or the driving", "an increment", "the integrand"), motions, strict=False):
        if not np.isfinite(values).all():
            raise ModelError(f"{title}: {name} is not finite")
    return motions


def _checked_starts(forces: Forces, overlaps: np.ndarray) -> Motion:
    model, geometry, title = forces.model, forces.geometry, type(forces.model).__name__
    if all(getattr(type(model), name) is getattr(Particles, name) for name in ("increments", "integrand")):
        raise ModelError(f"{title} has no observable; give it increments, an integrand or both")
    shape, names = geometry.shape, "initial"
    try:
        if (starts := np.asarray(_starts(model), jnp.result_type(float))).shape[1:] != shape:
            raise ValueError(f"it must give shape {shape}, not {starts.shape[1:]}")
        names = f"driving or increments, which give shape {(shape[0], len(geometry.box))}, or integrand"
        motions = jax.device_get(_motions(forces, starts))
    except Exception as error:
        raise ModelError(f"{title}: {names} fails when JAX traces it: {str(error).partition(chr(10))[0]}") from error
    if not np.isfinite(starts).all():
        raise ModelError(f"{title}: initial gives coordinates that are not finite")
    for start in starts:
        near = (tree := geometry.tree(start)).sparse_distance_matrix(tree, overlaps.max(), output_type="ndarray")
        for i, j, r in near[near["i"] < near["j"]].tolist():
            if r < overlaps[geometry.species[i], geometry.species[j]]:
                cause = f"particles {i} and {j} overlap at the start, at a distance of {r:.3g}"
                raise ModelError(f"{title}: {cause}; lower the density, or give another `initial`")
    return _finite(title, motions)


def _slab(geometry: Geometry) -> np.ndarray:
    """Points that fill no more of the box than particles that touch would, if all were of the largest kind."""
    largest = geometry.size * np.max(geometry.cutoffs) / np.min(geometry.cutoffs)
    share = min(1.0, max(geometry.particles * largest ** len(geometry.box) / math.prod(geometry.box), 1 / 2))
    return lattice(geometry.particles, (share * geometry.box[0], *geometry.box[1:]))


class ParticleSystem(SteppedSystem):
    forces: Forces
    sweep_time: float = eqx.field(static=True)  # in which a particle moves by a part of its size
    usual_steps: float = eqx.field(static=True)

    @classmethod
    def of(cls, model: Particles, step: float | None = None) -> "ParticleSystem":
        """The step is by default about the longest that is stable."""
        geometry, potentials = geometry_of(model)
        forces = Forces(model, geometry, tuple(map(tuple, potentials.offsets.tolist())))
        with float64_on_cpu():
            motions = _checked_starts(forces, potentials.overlaps)
        diffusion, mobility = float(model.mobility * model.temperature), float(model.mobility)
        speed = max(abs(float(model.propulsion)), float(np.abs(motions.velocities.mean(axis=1)).max()))

        def time_to_move(length: float) -> float:
            return 1 / max(2 * len(geometry.box) * diffusion / length**2, speed / length)

        longest = 1 / max(mobility * potentials.stiffness, 1 / time_to_move(STRIDE * geometry.size))
        longest = float(f"{longest:.1g}")
        if step is not None and step > LONGEST * longest:
            cause = f"{step:g} is so long that the particles would jump into each other, and the run would blow up"
            raise SettingError("step", f"{cause}; the limit for this model is {LONGEST * longest:g}")
        slowest = max(time_to_move(geometry.size), 1 / float(model.rotational_diffusion or math.inf))
        times = (float(f"{time:.2g}") for time in (time_to_move(geometry.size) / 4, LASTING * slowest / longest))
        return cls(model, np.asarray(step or longest, float), forces, *times)

    def blank(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.forces.geometry.shape, jnp.result_type(float))

    def check(self, configs: np.ndarray) -> None:
        title, geometry, configs = type(self.model).__name__, self.forces.geometry, np.asarray(configs)
        if not np.isfinite(configs).all():
            raise RunError(f"blow-up: a force of {title} is not finite, or its driving is not")
        for tree in map(geometry.tree, configs if geometry.has_lists else ()):
            if tree.query_ball_point(tree.data, geometry.reach, return_length=True).max() - 1 > geometry.capacity:
                cause = f"a particle of {title} has over {geometry.capacity} others within {geometry.reach:.3g}"
                raise RunError(f"neighbour-overflow: {cause}, so they have collapsed; give them a harder core")
        for first in range(0, min(len(configs), 32), 4):
            _finite(title, _motions(self.forces, np.resize(configs[first : first + 4], (4, *configs.shape[1:]))))

    def default_control(self) -> Potential:
        return ParticlePotential(self.forces.geometry)

    def workload(self, control: Control | None) -> Workload:
        geometry = self.forces.geometry
        pairs = 6 * geometry.usual_neighbours if geometry.has_lists else 2 * geometry.particles
        step = geometry.particles * (20 + pairs) * (1 if control is None else 1.5)
        memory = geometry.particles * (400 + 4 * geometry.capacity * geometry.has_lists)
        return Workload(step, max(1, self.sweep_time / float(self.step)), 16, step, memory, self.usual_steps)

    def propagator(self, s: Array, control: Control | None) -> ParticleIntegrator:
        return ParticleIntegrator(self.forces, self.step, s, control)

    def start(self, key: Array, extent: Array) -> Array:
        """Those of small extent leave a part of the box empty."""
        slab = scattered(key, _slab(self.forces.geometry), self.model.rotational_diffusion)
        return self.forces.wrapped(jnp.where(extent < 1 / 4, slab, self.model.initial(key)).T[..., None])[..., 0].T

    def roam(self, configs: Array, key: Array, moves: Array | int) -> Array:
        """Arrangements that the particles might never reach, however high the barriers on the way.

        Half of the clones are moved as a whole, into any other well of an outer field. Some have their species sorted
        along an axis, some have all their angles alike, and some are spread over the box or over half of it.
        """
        geometry, numbers = self.forces.geometry, np.arange(len(configs))[:, None, None]
        axes, keys = len(geometry.box), jax.random.split(key, len(configs))
        ranks = np.argsort(np.argsort(geometry.species, kind="stable"))

        def spread(points: np.ndarray) -> Array:
            return jax.vmap(lambda key: scattered(key, points, self.model.rotational_diffusion))(keys)

        moved = jnp.where(numbers % 16 == 3, spread(lattice(geometry.particles, geometry.box)), configs)
        moved = jnp.where(numbers % 16 == 11, spread(_slab(geometry)), moved)
        # Only particles of one size can change places.
        if len(set(geometry.species)) > 1 and np.ptp(geometry.cutoffs) == 0:
            moved = jnp.where(numbers % 8 >= 6, jax.vmap(lambda x: x[jnp.argsort(x[:, 0])[ranks]])(moved), moved)
        shifts = jax.random.uniform(key, (len(configs), 1, axes)) * np.array(geometry.box) * (numbers % 4 >= 2)
        moved = self.forces.wrapped(moved.at[..., :axes].add(shifts).T).T
        # A particle that has landed in a wall would be thrown across the box.
        speeds = lax.map(lambda x: jnp.abs(self.forces.alone(x).velocities).max(), moved)
        configs = jnp.where((speeds * self.step < geometry.size)[:, None, None], moved, configs)
        return configs.at[::2, :, -1].set(configs[::2, :1, -1]) if geometry.is_oriented else configs

    def order(self, config: Array) -> Array:
        """The square of the longest density wave, less that of the polarisation."""
        squares = jnp.abs(jnp.exp(2j * np.pi * config / self.forces.geometry.periods).mean(axis=0)) ** 2
        return squares[len(self.forces.geometry.box) :].sum() - squares[: len(self.forces.geometry.box)].sum()

    def steering(self, control: Control, config: Array) -> Array:
        """For all particles together, since each may be pushed hard in a collision."""
        pushes = jax.grad(control)(config) * self.forces.amplitudes[:, 0, 0] * math.sqrt(self.sweep_time)
        return pushes.ravel() / math.sqrt(len(config))

    def _terms(self, x: Array) -> Terms:
        motion = self.forces.alone(x.reshape(shape := self.blank().shape))
        noise = jnp.broadcast_to(self.forces.amplitudes[:, 0, 0], shape)
        return Terms(motion.velocities.ravel(), noise.ravel(), motion.increments.ravel(), motion.integrand)

    def weight_rate(self, s: Array | float, control: Control, config: Array) -> Array:
        return weight_rate(self._terms, s, lambda x: control(x.reshape(config.shape)), config.ravel())

    def behaviour(self, config: Array) -> Array:
        # A lattice may have no pair in range, so the particles are also drawn together.
        parts: list[Any] = [
            *self._terms(config.ravel()),
            *self._terms(0.8 * config.ravel())[::3],
            self.forces.geometry.box,
        ]
        return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])

    def gauges(self, config: Array) -> Gauges:
        """Forces cancel on a lattice, so only their scale is given. An energy shows once two particles touch."""
        geometry, model = self.forces.geometry, self.model
        touching = config.at[1].set(config[0].at[0].add(0.99 * geometry.size))
        motion, force = self.forces.alone(touching), model.temperature / geometry.size
        scales = geometry.size, self.sweep_time, model.temperature, model.mobility, force
        return Gauges(0.0, 0.0, 0.0, jnp.array([*scales, jnp.abs(motion.increments).max(), motion.integrand], float))

    @property
    def named_measures(self) -> tuple[str, ...]:
        return ()

    @property
    def memory(self) -> float:
        return 1 / float(self.model.rotational_diffusion or math.inf)

    @property
    def longest_crossing(self) -> float:
        return 4 * self.forces.geometry.particles ** (1 / len(self.forces.geometry.box))
