"""What the models of hopping particles share."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from jaxfa.errors import SettingError, require_finite
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.geometry import heights, require_connected
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.symmetries import EVERY_AXIS, lattice_images


def plain(value: Any) -> Any:
    """`value` in Python's own types. `jit` would trace a NumPy number, and these numbers choose the kinds of move."""
    value = value.tolist() if hasattr(value, "tolist") and not isinstance(value, Tracer) else value
    return tuple(map(plain, value)) if isinstance(value, list | tuple) else value


def require_rate(setting: str, rate: Any) -> None:
    """Refuse anything but a finite number that is not negative."""
    if require_finite(setting, rate) < 0:
        raise SettingError(setting, f"a rate cannot be negative, and this one is {rate:g}")


class Hopping(Model):
    """Particles hop at rate `right` or `left` along axis 0, and at rate 1 each way along the others.

    On a graph every bond counts as axis 0, and runs to the right from its lower site number to its higher one.
    """

    if TYPE_CHECKING:  # the classes that build on this one have these as fields or properties
        right: ClassVar[float]
        left: ClassVar[float]
        observable: ClassVar[str]
        _lattice: ClassVar[Lattice]

    def __check_init__(self) -> None:
        require_connected(self._lattice)
        if self.observable not in ("activity", "current"):
            raise SettingError("observable", f"must be 'activity' or 'current', not {self.observable!r}")
        if self._is_traced:
            return
        require_rate("right", self.right)
        require_rate("left", self.left)
        if self.right == self.left == 0:
            raise SettingError("right", "with right and left both 0 no particle can move along axis 0")
        if self._lattice.open and self._is_closed and 0 in (self.right, self.left):
            cause = "must be positive between closed ends, or the particles pile up at one of them for good"
            raise SettingError("left" if self.right else "right", cause)

    @property
    def _is_closed(self) -> bool:
        """Whether the number of particles is fixed."""
        return True

    def _hop(self, steps_right: int) -> float:
        return (self.left, 1.0, self.right)[steps_right + 1]

    def _counted(self, steps_right: ArrayLike) -> ArrayLike:
        return steps_right if self.observable == "current" else 1.0

    @property
    def _fastest_hop(self) -> float:
        return max(self.right, self.left, 1.0 * (len(self._lattice.shape) > 1))

    def _drift_potential(self) -> np.ndarray | None:
        """The log weight of a particle at each site, with 0 the highest, if the hops obey detailed balance."""
        if self.observable != "activity" or 0 in (self.right, self.left):
            return None
        if self.right == self.left:
            return np.zeros(self._lattice.sites)
        if (height := heights(self._lattice)) is None:
            return None
        potential = height * math.log(self.right / self.left)
        return potential - potential.max()

    @property
    def _is_undirected(self) -> bool:
        """Whether the hops and the observable are the same with right and left exchanged."""
        return self.right == self.left and self.observable == "activity"

    def images(self, key: Array, config: Array) -> Array:
        lattice = self._lattice
        # On a ring the rates may be traced, and nothing depends on them.
        mirrors = EVERY_AXIS if (lattice.open or len(lattice.shape) > 1) and self._is_undirected else (1, 2)
        alike = mirrors if 0 in mirrors and self.right == 1 else (1, 2)
        return lattice_images(lattice, key, config, None, mirrors, alike)

    def initial(self, key: Array) -> Array:
        return self.confined(key, jnp.ones(()))
