"""A potential with one value for each configuration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class TabulatedPotential(eqx.Module):
    """U(C) = values[i] where C = configs[i], and 0 for a configuration that is not listed.

    The table stays in float64 on the host, and JAX reads it in whichever precision is in force.

    >>> potential = TabulatedPotential(np.array([[2, 0], [0, 1], [-1, 3]]), np.array([0.5, 1.5, 2.5]))
    >>> jax.vmap(potential)(jnp.array([[0, 1], [-1, 3], [1, 1]])).tolist()
    [1.5, 2.5, 0.0]
    """

    words: np.ndarray
    values: np.ndarray
    lowest: int = eqx.field(static=True)
    highest: int = eqx.field(static=True)

    def __init__(self, configs: np.ndarray, values: np.ndarray) -> None:
        self.lowest, self.highest = int(configs.min()), int(configs.max())
        flat = configs.reshape(len(configs), -1)
        words = np.concatenate([self._packed(flat[i : i + 2**14], np) for i in range(0, len(flat), 2**14)])
        order = np.lexsort(words.T[::-1])
        self.words, self.values = words[order], np.asarray(values, float)[order]

    def _packed(self, flat: Any, xp: Any) -> Any:
        """Rows of sites as rows of 32-bit words, the widest integer that JAX has in both precisions."""
        bits = max(1, (self.highest - self.lowest).bit_length())
        per_word = 32 // bits
        digits = (flat.astype(xp.int32) - self.lowest).astype(xp.uint32)
        digits = xp.pad(digits, ((0, 0), (0, -flat.shape[1] % per_word))).reshape(len(flat), -1, per_word)
        return (digits << (bits * np.arange(per_word, dtype=np.uint32))).sum(axis=-1, dtype=xp.uint32)

    def __call__(self, config: Array) -> Array:
        words, last = jnp.asarray(self.words), len(self.words) - 1
        key = self._packed(jnp.reshape(config, (1, -1)), jnp)[0]

        # `searchsorted` cannot compare rows, so this is its binary search, one bit of the index at a time.
        def descend(index: Array, stride: Array) -> tuple[Array, None]:
            trial = jnp.minimum(index + stride, last)
            word = jnp.argmax(words[trial] != key)
            return jnp.where(words[trial, word] <= key[word], trial, index), None

        strides = 1 << jnp.arange(last.bit_length(), dtype=jnp.int32)[::-1]
        index, _ = jax.lax.scan(descend, jnp.zeros((), jnp.int32), strides)
        listed = (words[index] == key).all() & (config.min() >= self.lowest) & (config.max() <= self.highest)
        return jnp.where(listed, jnp.asarray(self.values)[index], 0)
