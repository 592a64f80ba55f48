"""The paper's short-range control, kept as a true potential."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.errors import require_integer
from jaxfa.models.ring import RingModel, window_codes
from jaxfa.potentials.base import RingPotential

MAX_RANGE = 6


def move_window(model: RingModel, d: int) -> tuple[int, int]:
    """The first offset and the width of the spins that fix a move's rate and its ΔU at range `d`."""
    offsets = [offset for kind in model.flips for offset in kind]
    first = min(-model.reach, min(offsets) - d)
    return first, max(model.reach, max(offsets) + d) - first + 1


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


class WindowPotential(RingPotential):
    """U = Σ_i φ(n_i … n_{i+d}), so that a flip changes U by u_d(n_{i-d} … n_{i+d}) (Eq. 7).

    `phi` has 2^(d+1) entries, and n_{i+j} is bit j of the index. Storing φ, and not u_d, makes u_d sum to
    zero around every closed loop of flips, without which G would be biased.

    >>> pairs = WindowPotential(jnp.array([0.0, 0.0, 0.0, 1.0]))
    >>> float(pairs(jnp.array([1, 1, 0, 1])))
    2.0
    """

    phi: Array

    @classmethod
    def zero(cls, d: int) -> "WindowPotential":
        """U = 0, with room for interactions up to distance `d`."""
        return cls(jnp.zeros(2 ** (require_integer("d", d, 1, MAX_RANGE) + 1)))

    @property
    def d(self) -> int:
        """The range of the interactions."""
        return self.phi.shape[-1].bit_length() - 2

    def __call__(self, config: Array) -> Array:
        return self.phi[window_codes(config, 0, self.d + 1)].sum()

    def change_table(self, model: RingModel) -> Array:
        """u_d: a row for each code of the model's `move_window`, and a column for each kind of move."""
        return jnp.matmul(change_matrix(model, self.d), self.phi, precision="highest")

    def changes(self, model: RingModel, config: Array) -> Array | None:
        first, width = move_window(model, self.d)
        if width > model.L:
            return None
        return self.change_table(model)[window_codes(config, first, width)].ravel()

    def roughness(self) -> Array:
        return self.phi
