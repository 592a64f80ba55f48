"""A model's velocities and observable, for many clones at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.fusion import stored
from jaxfa.diffusions.particles.angles import on_circle
from jaxfa.diffusions.particles.geometry import OVERLAPPING, Geometry, Table, by_species
from jaxfa.diffusions.particles.model import Frame, Particles
from jaxfa.diffusions.particles.neighbours import Neighbours, Pair, over_pairs


class Motion(NamedTuple):
    """All but the integrand are [axis, particle, clone]."""

    velocities: Array
    increments: Array
    integrand: Array
    gradient: Any  # of a further pair function


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class Forces(eqx.Module):
    model: Particles
    geometry: Geometry = eqx.field(static=True)
    offsets: Table = eqx.field(static=True)

    @property
    def amplitudes(self) -> Array:
        """Of the noise, as [coordinate, 1, 1]."""
        model, is_oriented = self.model, self.geometry.is_oriented
        diffusion = [model.mobility * model.temperature] * len(self.geometry.box)
        return jnp.sqrt(2 * jnp.array(diffusion + [model.rotational_diffusion] * is_oriented, float))[:, None, None]

    def wrapped(self, state: Array) -> Array:
        periods = self.geometry.periods.astype(state.dtype)[: len(state), None, None]
        return state - periods * jnp.floor(state * (1 / periods))

    def _terms(self, most: Array, pair: Pair) -> tuple[list[Array], Array]:
        """A pair's part of E and of ∇²E, and its dE/dr over r."""

        def energy(r: Array) -> Array:
            return jnp.vectorize(lambda *x: jnp.asarray(self.model.pair_energy(*x), r.dtype))(r, pair.a, pair.b)

        is_near = pair.square < by_species(np.square(self.geometry.cutoffs), pair.a, pair.b)
        r = jnp.sqrt(pair.square + (jnp.finfo(pair.square.dtype).eps * self.geometry.size) ** 2)
        pull = stored(jnp.where(is_near, jnp.clip(derivative(energy)(r), -most, most) / r, 0))
        own = jnp.where(is_near, energy(r) - by_species(self.offsets, pair.a, pair.b), 0)
        curvature = jnp.where(is_near, derivative(derivative(energy))(r), 0) + (len(self.geometry.box) - 1) * pull
        # Only an unstable step makes particles overlap. That does little to their capped force, and ruins these sums.
        is_sound = own < OVERLAPPING * self.model.temperature
        return [jnp.where(is_sound, x, jnp.nan) for x in (own, 2 * curvature)], pull

    def motion(
        self, state: Array, neighbours: Neighbours | None, step: Any = 0.0, slope: Callable[[Pair], Array] | None = None
    ) -> Motion:
        """At a state of [coordinate, particle, clone]. `slope` is the derivative of a pair function, over r.

        No pair pushes a particle by more than the leeway in one `step`. That keeps a long step stable, and as a
        part of its bias it vanishes faster than any power.
        """
        model, positions = self.model, state[: len(self.geometry.box)]
        most = self.geometry.leeway / (model.mobility * jnp.asarray(step, state.dtype))

        def terms(pair: Pair) -> tuple[list[Array], list[Array]]:
            numbers, pull = self._terms(most, pair)
            return numbers, [pull] if slope is None else [pull, slope(pair)]

        (energy, laplacian), gradients = over_pairs(self.geometry, positions, neighbours, terms)
        forces = -gradients[0]
        directions = stored(on_circle(state[-1] * (1 / (2 * np.pi)))) if self.geometry.is_oriented else 0 * positions

        def own(positions: Array, directions: Array, energy: Array, forces: Array, laplacian: Array) -> list[Array]:
            frame = Frame(positions.T, directions.T, energy, forces.T, laplacian)
            parts = (jnp.asarray(part(frame), state.dtype) for part in (model.driving, model.increments))
            integrand = jnp.asarray(model.integrand(frame), state.dtype).reshape(())
            return [*(jnp.broadcast_to(part, frame.positions.shape).T for part in parts), integrand]

        given = self.wrapped(positions), directions, energy, forces, laplacian
        driving, increments, integrand = jax.vmap(own, -1, -1)(*given)
        velocities = model.mobility * forces + driving
        if self.geometry.is_oriented:
            velocities += model.propulsion * directions
        return Motion(velocities, increments, integrand, None if slope is None else gradients[1])

    def alone(self, config: Array) -> Motion:
        """For one configuration, in its own layout. An angle has no velocity and no increment."""
        found = self.motion(config.T[..., None], None)
        velocities, increments = (
            jnp.pad(x[..., 0].T, ((0, 0), (0, int(self.geometry.is_oriented)))) for x in found[:2]
        )
        return Motion(velocities, increments, found.integrand[0], None)
