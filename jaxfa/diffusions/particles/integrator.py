"""Heun's scheme for particles, steered as any diffusion is."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.fusion import stored
from jaxfa.core.sums import total
from jaxfa.diffusions.integrator import LONGEST_SHIFT, Stepper, compensated
from jaxfa.diffusions.particles.angles import gaussians
from jaxfa.diffusions.particles.control import ParticlePotential
from jaxfa.diffusions.particles.forces import Forces, Motion
from jaxfa.diffusions.particles.neighbours import Neighbours, no_neighbours, overflowed, refreshed

CACHED = 2048  # particles of all the clones that a CPU moves at once, which then stay in a core's cache
VECTOR = 8  # clones


def _lanes(clones: int, particles: int) -> int:
    """About as many clones as are cached, in whole vectors, and with few left idle at the end."""
    usual = max(VECTOR, CACHED // particles)
    return min(range(VECTOR, 2 * usual, VECTOR), key=lambda lanes: math.ceil(clones / lanes) * (lanes + usual / 4))


class ParticleIntegrator(Stepper):
    """A state is [coordinate, particle, clone]."""

    forces: Forces
    step: Array
    s: Array
    control: Any

    def encode(self, configs: Array) -> Array:
        return configs.T

    def decode(self, state: Array) -> Array:
        return state.T

    def _potential(self, state: Array, neighbours: Neighbours | None) -> Array:
        if isinstance(self.control, ParticlePotential):
            return self.control.values(state, neighbours)
        return jnp.zeros(state.shape[-1]) if self.control is None else jax.vmap(self.control)(state.T)

    def _shift(self, state: Array, motion: Motion) -> Array:
        push, angles = self.s * motion.increments, ((0, len(state) - len(motion.increments)), (0, 0), (0, 0))
        if isinstance(self.control, ParticlePotential):
            push = jnp.pad(push + motion.gradient / 2, angles) + self.control.collective_gradient(state) / 2
        else:
            push = (
                jnp.pad(push, angles)
                + jax.grad(lambda x: self._potential(self.forces.wrapped(x), None).sum())(state) / 2
            )
        return stored(jnp.clip(-jnp.sqrt(self.step) * self.forces.amplitudes * push, -LONGEST_SHIFT, LONGEST_SHIFT))

    def _step(self, state: Array, neighbours: Any, normal: Array) -> tuple[Array, Any, Array, Array]:
        """The next state and its list, and what each particle adds to A and to the cost of the shift."""
        forces, geometry, step, axes = self.forces, self.forces.geometry, self.step, len(self.forces.geometry.box)
        slope = self.control.pair_slope if isinstance(self.control, ParticlePotential) else None
        here, cost = forces.motion(state, neighbours, step, slope), jnp.zeros_like(state[0])
        if self.control is not None:
            shift = self._shift(state, here)
            normal, cost = normal + shift, sum(shift * (normal + shift / 2))
        kick, angles = jnp.sqrt(step) * forces.amplitudes * normal, ((0, len(state) - axes), (0, 0), (0, 0))
        first = stored(kick + jnp.pad(step * here.velocities, angles))
        neighbours = refreshed(geometry, neighbours, (ahead := stored(state + first))[:axes])
        there = forces.motion(ahead, neighbours, step)
        moved = stored(first + jnp.pad(step / 2 * (there.velocities - here.velocities), angles))
        added = sum((here.increments + there.increments) * moved[:axes]) / 2
        added += (here.integrand + there.integrand) * (step / (2 * geometry.particles))
        return (state := stored(state + moved)), refreshed(geometry, neighbours, state[:axes]), added, cost

    def _together(self, key: Array, steps: Array, start: Array, numbers: Array) -> tuple[Array, Array, Array]:
        geometry, (size, count, _) = self.forces.geometry, start.shape
        places = (
            jnp.arange(drawn := (size * count + 1) // 2, dtype=jnp.uint32)[:, None] + numbers.astype(jnp.uint32) * drawn
        )

        def one_step(carry: tuple) -> tuple:
            number, state, neighbours, sums = carry
            normal = gaussians(key, places, number).reshape(2 * drawn, -1)[: size * count].reshape(start.shape)
            state, neighbours, *changes = self._step(state, neighbours, normal)
            sums = [compensated(*pair, stored(change)) for pair, change in zip(sums, changes, strict=True)]
            return number + 1, state, neighbours, sums

        def goes_on(carry: tuple) -> Array:
            return (carry[0] < steps) & ~overflowed(geometry, carry[2])

        positions, zeros = start[: len(geometry.box)], jnp.zeros_like(start[0])
        listed = refreshed(geometry, no_neighbours(geometry, positions), positions)
        before, first = self._potential(start, listed), (jnp.int32(0), start, listed, [(zeros, zeros)] * 2)
        _, end, listed, sums = lax.while_loop(goes_on, one_step, first)
        end, (added, cost) = self.forces.wrapped(end), (total(each) for each, _ in sums)
        log_weights = -self.s * added - cost - (self._potential(end, listed) - before) / 2
        is_sound = jnp.isfinite(log_weights + end.sum(axis=(0, 1))) & ~overflowed(geometry, listed)
        return end, jnp.where(is_sound, log_weights, jnp.nan), added

    def advance(self, key: Array, steps: Array, x: Array, numbers: Array, on_cpu: bool) -> tuple[Array, Array, Array]:
        clones = len(numbers)
        if not on_cpu or (lanes := _lanes(clones, x.shape[1])) == clones:
            return self._together(key, steps, x, numbers)
        groups = jnp.minimum(jnp.arange(clones + -clones % lanes), clones - 1).reshape(-1, lanes)
        found = lax.map(lambda group: self._together(key, steps, stored(x[..., group]), numbers[group]), groups)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :clones], found)
