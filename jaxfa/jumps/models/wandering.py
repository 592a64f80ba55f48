"""A walk that ignores the rates, and so gets past moves that a run would never make."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.jumps.models.base import Model

DRAWN = 1 / 4  # share of the walks that head for a uniform configuration


def wandered(model: Model, configs: Array, key: Array, most: Array | int) -> Array:
    """Each configuration after enough moves for a front to diffuse across the lattice, and at `most` so many.

    A move is drawn evenly from those that are allowed, and one that would freeze the dynamics is not made.

    A uniform configuration is often a trap, and is too rare for an even walk to meet. So half way, some walks take the
    state of one site, and from then on seldom make a move that leaves fewer sites in that state.
    """
    steps, size = jnp.minimum(min(max(model.rates(configs[0]).size, 2) ** 2, 2**31 - 1), most), configs[0].size
    shares, places = jax.random.uniform(jax.random.fold_in(key, steps), (2, len(configs)))

    def move_on(config: Array, state: Array, pull: Array, uniforms: Array) -> Array:
        allowed = jnp.cumsum(model.rates(config) > 0)
        move = jnp.sum(allowed <= uniforms[0] * allowed[-1], dtype=jnp.int32)
        after = model.apply(config, move).astype(config.dtype)
        # Skipping some steps keeps the walk from being tied to the parity of its length.
        go = uniforms[1] < 0.75 * jnp.exp(pull * jnp.minimum(jnp.sum(after == state) - jnp.sum(config == state), 0))
        return jnp.where(go & model.rates(after).any() if model.absorbing else go, after, config)

    def step(number: Array, walks: tuple[Array, Array]) -> tuple[Array, Array]:
        (configs, states), is_early = walks, number <= steps // 2
        seen = configs.reshape(len(configs), size)[jnp.arange(len(configs)), (places * size).astype(int)]
        states, pulls = jnp.where(is_early, seen, states), (~is_early & (shares < DRAWN)) * 2 * math.log(size)
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (len(configs), 2))
        return jax.vmap(move_on)(configs, states, pulls, uniforms), states

    return lax.fori_loop(0, steps, step, (configs, jnp.zeros(len(configs), configs.dtype)))[0]
