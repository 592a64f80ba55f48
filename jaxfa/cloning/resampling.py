"""Resampling, as a pure function of a key."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.dynamics.randomness import subkey


def systematic_offspring(key: Array, log_weights: Array) -> Array:
    """Each clone's number of offspring: N w / Σw on average, and always that rounded up or down.

    The running sum of the fractional parts is kept in 32-bit fixed point, where every overflow is one more
    offspring. A float32 sum would lose small weights in a large population, and could pick a zero weight.
    """
    weights = jnp.exp(log_weights - log_weights.max())
    expected = weights / weights.mean()
    whole = jnp.floor(expected)
    fractions = ((expected - whole) * 2.0**32).astype(jnp.uint32)
    running = jax.random.key_data(subkey(key, 0, 0))[0] + jnp.cumsum(fractions, dtype=jnp.uint32)
    offspring = whole.astype(jnp.int32) + (running < fractions)
    # Round-off in the mean can leave the total off by one, which the heaviest clone absorbs.
    return offspring.at[jnp.argmax(weights)].add(len(weights) - offspring.sum(dtype=jnp.int32))


def parents_of(offspring: Array) -> Array:
    """The parent of each clone in the next generation, in increasing order."""
    ends = jnp.zeros_like(offspring).at[jnp.cumsum(offspring)].add(1, mode="drop", wrap_negative_indices=False)
    return jnp.cumsum(ends, dtype=jnp.int32)


def softened(log_weights: Array) -> Array:
    """The log weights, halved until resampling would leave most of the clones with offspring."""

    def too_uneven(relative: Array) -> Array:
        return jnp.exp(relative).var() > jnp.exp(relative).mean() ** 2 / 2

    return lax.while_loop(too_uneven, lambda relative: relative / 2, log_weights - log_weights.max())
