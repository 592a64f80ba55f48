"""Heun's scheme for particles, steered as any diffusion is.

A step begins with the forces at the point that the last one predicted, so it evaluates them only once. That keeps
the weak order at two. It doubles the bias of a step, and nearly halves its cost.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.fusion import stored
from jaxfa.core.sums import add_up, total
from jaxfa.diffusions.integrator import LONGEST_SHIFT, Stepper, compensated, repeat
from jaxfa.diffusions.particles.angles import gaussians
from jaxfa.diffusions.particles.control import ParticlePotential
from jaxfa.diffusions.particles.forces import Forces, Motion
from jaxfa.diffusions.particles.neighbours import Neighbours, no_neighbours, overflowed, refreshed

CACHED = 2048  # particles of all the clones that a CPU moves at once, which then stay in a core's cache
VECTOR = 8  # clones


class _Outlook(NamedTuple):
    """What was found at the point that the latest step predicted."""

    motion: Motion
    shift: Array | None
    neighbours: Neighbours | None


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

    def _look(self, state: Array, neighbours: Neighbours | None) -> _Outlook:
        neighbours = refreshed(self.forces.geometry, neighbours, state[: len(self.forces.geometry.box)])
        slope = self.control.pair_slope if isinstance(self.control, ParticlePotential) else None
        motion = self.forces.motion(state, neighbours, self.step, slope)
        shift = None if self.control is None else self._shift(state, motion)
        return _Outlook(stored(motion._replace(gradient=None)), shift, neighbours)

    def _step(self, state: Array, last: _Outlook, normal: Array) -> tuple[Array, _Outlook, Array, Array]:
        """The next state and outlook, and what each particle adds to A and to the cost of the shift."""
        here, step, axes, cost = last.motion, self.step, len(self.forces.geometry.box), jnp.zeros_like(state[0])
        if last.shift is not None:
            normal, cost = normal + last.shift, add_up(list(last.shift * (normal + last.shift / 2)))
        kick, angles = jnp.sqrt(step) * self.forces.amplitudes * normal, ((0, len(state) - axes), (0, 0), (0, 0))
        first = stored(kick + jnp.pad(step * here.velocities, angles))
        there = (ahead := self._look(stored(state + first), last.neighbours)).motion
        moved = stored(first + jnp.pad(step / 2 * (there.velocities - here.velocities), angles))
        added = add_up(list((here.increments + there.increments) * moved[:axes])) / 2
        added += (here.integrand + there.integrand) * (step / (2 * state.shape[1]))
        return state + moved, ahead, added, cost

    def _together(self, key: Array, steps: Array, start: Array, numbers: Array, on_cpu: bool = True) -> tuple:
        geometry, (size, count, _), axes = self.forces.geometry, start.shape, len(self.forces.geometry.box)
        drawn = (size * count + 1) // 2
        places = jnp.arange(drawn, dtype=jnp.uint32)[:, None] + numbers.astype(jnp.uint32) * drawn

        def one_step(carry: tuple) -> tuple:
            number, state, outlook, sums = carry
            normal = gaussians(key, places, number).reshape(2 * drawn, -1)[: size * count].reshape(start.shape)
            state, outlook, *changes = self._step(state, outlook, normal)
            sums = [compensated(*pair, stored(change)) for pair, change in zip(sums, changes, strict=True)]
            return number + 1, state, outlook, sums

        def goes_on(carry: tuple) -> Array:
            return (carry[0] < steps) & ~overflowed(geometry, carry[2].neighbours)

        outlook, zeros = self._look(start, no_neighbours(geometry, start[:axes])), jnp.zeros_like(start[0])
        before = self._potential(start, outlook.neighbours)
        first = jnp.int32(0), start, outlook, [(zeros, zeros)] * 2
        if geometry.has_lists:
            _, end, outlook, sums = lax.while_loop(goes_on, one_step, first)
        else:
            _, end, outlook, sums = repeat(lambda _, carry: one_step(carry), steps, first, not on_cpu)
        listed = refreshed(geometry, outlook.neighbours, end[:axes])
        end, (added, cost) = self.forces.wrapped(end), (total(each) for each, _ in sums)
        log_weights = -self.s * added - cost - (self._potential(end, listed) - before) / 2
        is_sound = jnp.isfinite(log_weights + end.sum(axis=(0, 1))) & ~overflowed(geometry, listed)
        return end, jnp.where(is_sound, log_weights, jnp.nan), added

    def advance(self, key: Array, steps: Array, x: Array, numbers: Array, on_cpu: bool) -> tuple[Array, Array, Array]:
        clones = len(numbers)
        if not on_cpu or (lanes := _lanes(clones, x.shape[1])) == clones:
            return self._together(key, steps, x, numbers, on_cpu)
        groups = jnp.minimum(jnp.arange(clones + -clones % lanes), clones - 1).reshape(-1, lanes)
        found = lax.map(lambda group: self._together(key, steps, stored(x[..., group]), numbers[group]), groups)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :clones], found)
