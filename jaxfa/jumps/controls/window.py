"""The paper's short-range control, kept as a true potential."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import placed
from jaxfa.core.control import Potential, Vectors
from jaxfa.core.fusion import look_up, stored
from jaxfa.errors import SettingError, require_integer
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.ring import RingModel, window_codes

DEFAULT_RANGE, MAX_RANGE = 4, 6


def move_window(model: RingModel, d: int) -> tuple[int, int]:
    """The first offset and the width of the spins that fix a move's rate and its ΔU at range `d`."""
    offsets = [offset for kind in model.flips for offset in kind]
    first = min(-model.reach, min(offsets) - d)
    return first, max(model.reach, max(offsets) + d) - first + 1


def window_fits(model: Model, d: int, most: float = np.inf) -> bool:
    """Whether `model` is a ring on which those spins are all different, and at most `most` in number."""
    return isinstance(model, RingModel) and move_window(model, d)[1] <= min(model.L, most)


def flip_masks(model: RingModel, first: int) -> np.ndarray:
    """The bits that each kind of move inverts in the code of a window that starts at offset `first`."""
    return np.array([sum(1 << (offset - first) for offset in kind) for kind in model.flips], np.int32)


def change_matrix(model: RingModel, d: int) -> np.ndarray:
    """How often each kind of move creates each pattern of d + 1 spins, less how often it destroys it, by window."""
    first, width = move_window(model, d)
    before = np.arange(2**width)[:, None]
    matrix = np.zeros((2**width, len(model.flips), 2 ** (d + 1)), np.int8)
    for codes, sign in ((before ^ flip_masks(model, first), 1), (before, -1)):
        for start in range(width - d):
            matrix[before, np.arange(len(model.flips)), (codes >> start) % 2 ** (d + 1)] += sign
    return matrix


class WindowPotential(Potential):
    """U = Σ_i φ(n_i … n_{i+d}), so that a flip changes U by u_d(n_{i-d} … n_{i+d}) (Eq. 7).

    `phi` has 2^(d+1) entries, and n_{i+j} is bit j of the index. Storing φ, and not u_d, makes u_d sum to
    zero around every closed loop of flips, without which G would be biased.

    >>> pairs = WindowPotential(jnp.array([0.0, 0.0, 0.0, 1.0]))
    >>> float(pairs(jnp.array([1, 1, 0, 1])))
    2.0
    """

    kind: ClassVar[str] = "window"
    layout: ClassVar = {"phi": ("window", "phi(n_i ... n_i+d), where n_i+j is bit j of the index")}
    phi: Array

    @classmethod
    def zero(cls, d: int) -> "WindowPotential":
        """U = 0, with room for interactions up to distance `d`."""
        return cls(placed(np.zeros(2 ** (require_integer("d", d, 1, MAX_RANGE) + 1))))

    @staticmethod
    def objection(model: Model) -> str | None:
        return None if isinstance(model, RingModel) else "the window control needs a RingModel"

    @classmethod
    def for_model(cls, model: Model, d: int | None) -> "WindowPotential":
        fitting = (d for d in range(1, DEFAULT_RANGE + 1) if window_fits(model, d))
        return cls.zero(max(fitting, default=1) if d is None else d)

    def check(self, model: Model) -> None:
        if not isinstance(model, RingModel):
            raise SettingError("control", "a window or domain control needs a RingModel")
        if 2 * self.d + 1 > model.L:
            raise SettingError("d", f"a window of {2 * self.d + 1} sites is wider than the ring, L = {model.L}")

    @property
    def d(self) -> int:
        """The range of the interactions."""
        return self.phi.shape[-1].bit_length() - 2

    def __call__(self, config: Array) -> Array:
        # Indexing φ would give the gradient a sum of floats, whose order is not fixed on a GPU. Counts are exact.
        return jnp.sum(self.phi * jnp.bincount(window_codes(config, 0, self.d + 1), length=len(self.phi)))

    def change_table(self, model: RingModel) -> Array:
        """u_d: a row for each code of the model's `move_window`, and a column for each kind of move."""
        return jnp.matmul(change_matrix(model, self.d), self.phi, precision="highest")

    def changes(self, model: Any, config: Array) -> Array | None:
        if not window_fits(model, self.d):
            return None
        return look_up(self.change_table(model), stored(window_codes(config, *move_window(model, self.d)))).ravel()

    def roughness(self) -> Array:
        return self.phi

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        return {"d": self.d}, {"phi": np.asarray(self.phi, float)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "WindowPotential":
        return cls(jnp.asarray(vectors["phi"][np.arange(2 ** (description["d"] + 1))]))
