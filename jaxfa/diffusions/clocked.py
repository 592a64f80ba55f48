"""A diffusion that changes in time, as one that has the time for its last coordinate."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.protocols import require_period
from jaxfa.core.varying import Varying, at_first, period_of
from jaxfa.diffusions.model import Diffusion, equation_of


class Clocked(Diffusion):
    varying: Varying
    box: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Varying, is_periodic: bool) -> "Clocked":
        periods, period = equation_of(first := at_first(model)).periods, period_of(model) if is_periodic else math.inf
        if is_periodic:
            starts = np.asarray(jax.vmap(first.initial)(jax.random.split(jax.random.key(0), 4)), float)
            require_period(model, starts, period)
        return cls(model, (*periods, period))

    def _padded(self, name: str, x: Array, last: float) -> Array:
        own = jnp.asarray(getattr(self.varying.at(x[-1]), name)(x[:-1]), x.dtype)
        return jnp.append(jnp.broadcast_to(own, len(x) - 1), last)

    def initial(self, key: Array) -> Array:
        return jnp.append(jnp.asarray(self.varying.at(jnp.zeros(())).initial(key), float), 0)

    def drift(self, x: Array) -> Array:
        return self._padded("drift", x, 1)

    def noise(self, x: Array) -> Array:
        return self._padded("noise", x, 0)

    def increments(self, x: Array) -> Array:
        return self._padded("increments", x, 0)

    def integrand(self, x: Array) -> Any:
        return self.varying.at(x[-1]).integrand(x[:-1])
