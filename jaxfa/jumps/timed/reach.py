"""The configurations that some starts can lead to, at any time. They may freeze, and need not recur."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.varying import Varying, at_time
from jaxfa.jumps.exact.limits import too_large
from jaxfa.jumps.exact.search import search
from jaxfa.jumps.models.base import Model


class _Ever(Model):
    """Has every move that the model allows at any of some times."""

    inner: Any
    times: Any

    def initial(self, key: Array) -> Array:
        return at_time(self.inner, self.times[0]).initial(key)

    def rates(self, config: Array) -> Array:
        return jax.vmap(lambda t: jnp.asarray(at_time(self.inner, t).rates(config), float))(self.times).max(axis=0)

    def apply(self, config: Array, move: Array) -> Array:
        return at_time(self.inner, self.times[0]).apply(config, move)


def reachable(model: Any, times: np.ndarray, starts: np.ndarray, most: int) -> np.ndarray:
    """This raises `SettingError` if there are more than `most`. Call it in float64 mode."""
    ever, found = _Ever(model, times if isinstance(model, Varying) else times[:1]), starts[:0]
    while len(starts):
        space = search(ever, starts[0], most=most)
        found, starts = np.unique(np.r_[found, space.configs], axis=0), starts[~space.holds(starts)]
        if len(found) > most:
            raise too_large(f"it has over {most:,} states")
    return found
