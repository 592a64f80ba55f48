"""Sorting the clones by an order parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Strata(NamedTuple):
    """`count` equal ranges from `low` to `high`. The outer two go on to `floor` and `ceiling`, past which clones die.

    Every field may be traced.
    """

    count: Any = 1
    low: Any = 0.0
    high: Any = 1.0
    floor: Any = -float("inf")
    ceiling: Any = float("inf")

    def of(self, order_of: Callable[[Array], Array], configs: Any, clones: int, is_graded: Any = False) -> Array:
        """The stratum of each clone, or -1 if it dies. `configs()` is called only if there are several.

        Graded ranges widen as the root of their distance from `low`, as the noise of a count does.
        """

        def sort() -> Array:
            order = jax.vmap(order_of)(configs())
            place = jnp.maximum(self.count * (order - self.low) / (self.high - self.low), 0)
            strata = jnp.minimum(jnp.where(is_graded, jnp.sqrt(self.count * place), place), self.count - 1)
            return jnp.where((order >= self.floor) & (order <= self.ceiling), strata, -1).astype(jnp.int32)

        return lax.cond(self.count > 1, sort, lambda: jnp.zeros(clones, jnp.int32))
