"""A walk that ignores the rates, and so gets past moves that a run would never make."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.models.base import Model


def wandered(model: Model, configs: Array, key: Array, most: Array | int) -> Array:
    """Each configuration after enough moves for a front to diffuse across the lattice, and at `most` so many.

    A move is drawn evenly from those that are allowed, and one that would freeze the dynamics is not made.
    """
    steps = jnp.minimum(min(max(model.rates(configs[0]).size, 2) ** 2, 2**31 - 1), most)

    def move_on(config: Array, uniform: Array, go: Array) -> Array:
        allowed = jnp.cumsum(model.rates(config) > 0)
        after = model.apply(config, jnp.sum(allowed <= uniform * allowed[-1], dtype=jnp.int32)).astype(config.dtype)
        return jnp.where(go & model.rates(after).any() if model.absorbing else go, after, config)

    def step(number: Array, configs: Array) -> Array:
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (2, len(configs)))
        # Skipping some steps keeps the walk from being tied to the parity of its length.
        return jax.vmap(move_on)(configs, uniforms[0], uniforms[1] < 0.75)

    return lax.fori_loop(0, steps, step, configs)
