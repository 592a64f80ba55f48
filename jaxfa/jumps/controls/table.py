"""A potential with one value for each configuration."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Potential, Vectors
from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.validation import check_shapes


class TabulatedPotential(Potential):
    """U(C) = values[i] where C = configs[i], and 0 for a configuration that is not listed.

    The table stays in float64 on the host, and JAX reads it in whichever precision is in force.

    >>> potential = TabulatedPotential(np.array([[2, 0], [0, 1], [-1, 3]]), np.array([0.5, 1.5, 2.5]))
    >>> jax.vmap(potential)(jnp.array([[0, 1], [-1, 3], [1, 1]])).tolist()
    [1.5, 2.5, 0.0]
    """

    kind: ClassVar[str] = "table"
    layout: ClassVar = {"table": ("table_entry", "for each listed configuration, its entries and then its U")}
    words: np.ndarray
    values: np.ndarray
    lowest: int = eqx.field(static=True)
    highest: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of a configuration

    def __init__(self, configs: np.ndarray, values: np.ndarray) -> None:
        self.lowest, self.highest, self.size = int(configs.min()), int(configs.max()), configs[0].size
        flat = configs.reshape(len(configs), -1)
        words = np.concatenate([self._packed(flat[i : i + 2**14], np) for i in range(0, len(flat), 2**14)])
        order = np.lexsort(words.T[::-1])
        self.words, self.values = words[order], np.asarray(values, float)[order]

    @property
    def _bits(self) -> int:
        return max(1, (self.highest - self.lowest).bit_length())

    def _packed(self, flat: Any, xp: Any) -> Any:
        """Rows of sites as rows of 32-bit words, the widest integer that JAX has in both precisions."""
        bits, per_word = self._bits, 32 // self._bits
        digits = (flat.astype(xp.int32) - self.lowest).astype(xp.uint32)
        digits = xp.pad(digits, ((0, 0), (0, -flat.shape[1] % per_word))).reshape(len(flat), -1, per_word)
        return (digits << (bits * np.arange(per_word, dtype=np.uint32))).sum(axis=-1, dtype=xp.uint32)

    def __call__(self, config: Array) -> Array:
        words, last = jnp.asarray(self.words), len(self.words) - 1
        if self.size == 1 and last == self.highest - self.lowest:
            place = jnp.ravel(config)[0] - self.lowest
            return jnp.where((place >= 0) & (place <= last), jnp.asarray(self.values)[place], 0)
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

    def check(self, model: Any) -> None:
        if not isinstance(model, Model) or check_shapes(model)[0].size != self.size:
            raise SettingError("control", f"this table is for configurations of {self.size} entries")

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        words = np.asarray(self.words, np.int64)[..., None]
        digits = (words >> self._bits * np.arange(32 // self._bits)) % 2**self._bits
        rows = np.c_[self.lowest + digits.reshape(len(words), -1)[:, : self.size], self.values]
        return {"rows": rows.shape}, {"table": rows.ravel()}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "TabulatedPotential":
        rows = vectors["table"][: math.prod(description["rows"])].reshape(description["rows"])
        return cls(rows[:, :-1].astype(int), rows[:, -1])
