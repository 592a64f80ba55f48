"""Counter-based uniform numbers for the inner loop."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.fusion import stored

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 hash (Salmon et al., 2011) of two counters, bit for bit as JAX computes it.

    JAX's own version runs its rounds in a loop on a CPU. Written out, they fuse into one vectorised pass.
    """
    low, high = jax.random.key_data(key)
    schedule = (low, high, low ^ high ^ PARITY)
    first, second = first.astype(jnp.uint32) + low, second.astype(jnp.uint32) + high
    for injection in range(1, 6):
        for bits in ROTATIONS[(injection - 1) % 2]:
            first = first + second
            second = first ^ (second << bits | second >> (32 - bits))
        first = first + schedule[injection % 3]
        second = second + schedule[(injection + 1) % 3] + np.uint32(injection)
    return first, second


def key_of(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def subkey(key: Array, first: Array | int, second: Array | int) -> Array:
    """A new key for two counters. It does the job of `jax.random.fold_in`, whose loop is slow to compile and run."""
    words = threefry(key, jnp.asarray(first), jnp.asarray(second))
    return jax.random.wrap_key_data(jnp.stack(stored(words)), impl="threefry2x32")


def uniform_pair(key: Array, clone: Array, draw: Array) -> tuple[Array, Array]:
    """Two uniform numbers in the open interval (0, 1), fixed by the key, the clone and the draw's number."""
    first, second = (((bits >> 9).astype(float) + 0.5) * 2.0**-23 for bits in threefry(key, clone, draw))
    return first, second
