"""U = 0, for a model that no other control suits."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxfa.core.control import Potential, Vectors
from jaxfa.errors import SettingError


class ZeroPotential(Potential):
    """The rates still carry exp(-sa). So unlike standard cloning, this makes a rare move as often as it matters."""

    kind: ClassVar[str] = "zero"
    layout: ClassVar = {}

    @staticmethod
    def objection(model: Any) -> None:
        return None

    @classmethod
    def for_model(cls, model: Any, d: int | None) -> "ZeroPotential":
        if d is not None:
            raise SettingError("d", "has no meaning without a window or domain control")
        return cls()

    def __call__(self, config: Array) -> Array:
        return jnp.zeros(())

    def changes(self, model: Any, config: Array) -> Array:
        return jnp.zeros(())

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        return {}, {}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "ZeroPotential":
        return cls()
