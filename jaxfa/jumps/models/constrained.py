"""Kinetically constrained spin models on a ring, biased on their activity."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.errors import require_fraction
from jaxfa.jumps.models.base import AbstractVar
from jaxfa.jumps.models.ring import RingModel


class ConstrainedRing(RingModel):
    """Site i flips at rate [c (1 - n_i) + (1 - c) n_i] times a constraint set by its neighbours.

    The empty configuration is frozen and no other leads to it, so it is excluded: every start has an up spin.
    """

    c: AbstractVar[float]

    @abc.abstractmethod
    def constraint(self, left: Array, right: Array) -> Array:
        """The factor in the rate that the two neighbours give. It is 0 when both are down."""

    def __check_init__(self) -> None:
        require_fraction("c", self.c)

    def local_rates(self, window: Array) -> Array:
        left, spin, right = window
        return jnp.where(spin == 1, 1 - self.c, self.c) * self.constraint(left, right)

    def log_equilibrium(self, config: Array) -> Array:
        return config.sum() * jnp.log(self.c / (1 - self.c))

    def order_parameter(self, config: Array) -> Array:
        """The width of the active domain, which is all but the longest run of down spins."""

        def extend(run: Array, spin: Array) -> tuple[Array, Array]:
            run = jnp.where(spin == 1, 0, run + 1)
            return run, run

        return self.L - jax.lax.scan(extend, jnp.argmax(config[::-1]), config)[1].max()

    def initial(self, key: Array) -> Array:
        return self.confined(key, jnp.ones(()))

    def confined(self, key: Array, extent: Array) -> Array:
        sites = jnp.arange(self.L)
        spins = jax.random.bernoulli(key, self.c, (self.L,)) & (sites < extent * self.L)
        return (spins | (sites == 0)).astype(jnp.int32)


class FredricksonAndersen(ConstrainedRing):
    """The FA ring, with constraint n_{i-1} + n_{i+1}.

    >>> FredricksonAndersen(L=4, c=0.25).rates(jnp.array([1, 1, 0, 0])).tolist()
    [0.75, 0.75, 0.25, 0.25]
    """

    L: int
    c: float = 0.3

    def constraint(self, left: Array, right: Array) -> Array:
        return left + right

    def _census(self) -> tuple[int, int]:
        return 2**self.L - 1, 3 * self.L // 4


class East(ConstrainedRing):
    """The East ring, with constraint n_{i-1}.

    >>> East(L=4, c=0.25).rates(jnp.array([1, 1, 0, 0])).tolist()
    [0.0, 0.75, 0.25, 0.0]
    """

    L: int
    c: float = 0.3

    def constraint(self, left: Array, right: Array) -> Array:
        return left

    def _census(self) -> tuple[int, int]:
        return 2**self.L - 1, self.L // 2


def is_plain_constrained(model: object) -> bool:
    """Whether `model` has the rule and the observable of FA or of East, which a subclass may have changed."""
    members = ("constraint", "local_rates", "local_increments", "local_integrand", "reach", "flips")
    return any(
        isinstance(model, kind) and all(getattr(type(model), name) is getattr(kind, name) for name in members)
        for kind in (FredricksonAndersen, East)
    )
