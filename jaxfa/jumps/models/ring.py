"""Local, translation-invariant rules for 0/1 variables on a ring."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jax import Array

from jaxfa.core.fusion import stored
from jaxfa.core.sums import add_up
from jaxfa.errors import ModelError, require_integer
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.lattice import MAX_SITES, Lattice, Site
from jaxfa.jumps.models.local import LatticeModel, Move

MAX_REACH = 6


def all_windows(width: int) -> np.ndarray:
    """Every pattern of `width` spins, one per row. Spin j is bit j of the row's number, its code."""
    return (np.arange(2**width, dtype=np.int32)[:, None] >> np.arange(width, dtype=np.int32)) & 1


def ring_windows(config: Array, first: int, width: int) -> Array:
    """Row i holds the `width` spins that start at site i + `first`."""
    return jnp.stack([jnp.roll(config, -(first + j)) for j in range(width)], axis=-1)


def window_codes(config: Array, first: int, width: int) -> Array:
    """The code of every row of `ring_windows`."""
    L = len(config)
    padded = stored(jnp.tile(jnp.roll(config, -first), 2 + width // L)[: L + width].astype(jnp.int32))
    return add_up([padded[j : j + L] << j for j in range(width)])


class RingModel(Model):
    """A model of L spins n_i ∈ {0, 1} on a ring, with the same local rule at every site.

    A subclass gives `L`, `initial` and `local_rates`, and runs on the fast kernel. The rule at site i sees
    the window n_{i-reach} … n_{i+reach}. `flips` lists the kinds of move: each is the offsets from i of
    the spins that it inverts, so `((0,),)` is a spin flip and `((0, 1),)` is an exchange with the right
    neighbour. Move number `i * len(flips) + kind` is that kind at site i.
    """

    L: AbstractVar[int]

    @property
    def reach(self) -> int:
        """How many sites the rule sees on each side."""
        return 1

    @property
    def flips(self) -> tuple[tuple[int, ...], ...]:
        """For each kind of move, the offsets of the spins that it inverts."""
        return ((0,),)

    @abc.abstractmethod
    def local_rates(self, window: Array) -> Array:
        """The rate of each kind of move at the window's centre: a vector, or a scalar for one kind."""

    def local_increments(self, window: Array) -> Array:
        """What each kind of move adds to the observable. The default, 1, makes it the activity."""
        return jnp.ones(len(self.flips))

    def local_integrand(self, window: Array) -> Array:
        """This site's term in the function whose time integral is added to the observable."""
        return jnp.zeros(())

    def __check_init__(self) -> None:
        require_integer("reach", self.reach, 0, MAX_REACH)
        require_integer("L", self.L, max(3, 2 * self.reach + 1), MAX_SITES)
        advice = "override a local_ method, or use LatticeModel if the rule differs from site to site"
        self._require_inherited(RingModel, "rule", advice)
        within = set(range(-self.reach, self.reach + 1))
        if not self.flips or not all(0 < len(kind) == len(within & set(kind)) for kind in self.flips):
            raise ModelError(
                f"{type(self).__name__}: each entry of flips must hold distinct offsets within "
                f"reach = {self.reach}, but flips is {self.flips}"
            )

    @property
    def _integrates(self) -> bool:
        return type(self).local_integrand is not RingModel.local_integrand

    @property
    def _lattice(self) -> Lattice:
        return Lattice(self.L)

    def rule(self, windows: Array | np.ndarray) -> tuple[Array, Array, Array]:
        """The rates, increments and integrand of each row of `windows`; the first two have a column per kind."""
        windows = jnp.asarray(windows)
        shape = (len(windows), len(self.flips))

        def per_kind(values: Array) -> Array:
            return jnp.broadcast_to(values.reshape(len(windows), -1), shape).astype(float)

        return (
            per_kind(jax.vmap(self.local_rates)(windows)),
            per_kind(jax.vmap(self.local_increments)(windows)),
            jax.vmap(self.local_integrand)(windows).astype(float),
        )

    def _rule_at_sites(self, config: Array) -> tuple[Array, Array, Array]:
        return self.rule(ring_windows(config, -self.reach, 2 * self.reach + 1))

    def rates(self, config: Array) -> Array:
        return self._rule_at_sites(config)[0].ravel()

    def increments(self, config: Array) -> Array:
        return self._rule_at_sites(config)[1].ravel()

    def integrand(self, config: Array) -> Array:
        return self._rule_at_sites(config)[2].sum()

    def apply(self, config: Array, move: Array) -> Array:
        masks = np.zeros((len(self.flips), self.L), bool)
        for kind, offsets in enumerate(self.flips):
            masks[kind, list(offsets)] = True
        site, kind = jnp.divmod(move, len(self.flips))
        return config ^ jnp.asarray(masks)[kind, (jnp.arange(self.L) - site) % self.L]

    @property
    def max_rate(self) -> Array:
        return self.rule(all_windows(2 * self.reach + 1))[0].max()

    @property
    def max_integrand(self) -> Array:
        return self.L * jnp.abs(self.rule(all_windows(2 * self.reach + 1))[2]).max()

    def on_lattice(self) -> LatticeModel:
        """The same process as a `LatticeModel`, which numbers its moves kind by kind."""
        return _OnLattice(Lattice(self.L), self)


class _OnLattice(LatticeModel):
    ring: RingModel

    @property
    def offsets(self) -> tuple[tuple[int], ...]:  # type: ignore
        return tuple((sign * distance,) for distance in range(1, max(1, self.ring.reach) + 1) for sign in (-1, 1))

    def _slot(self, offset: int) -> int:
        return 2 * (abs(offset) - 1) + (offset > 0)

    def _window(self, site: Site) -> Array:
        offsets = range(-self.ring.reach, self.ring.reach + 1)
        return jnp.stack([site.neighbours[self._slot(offset)] if offset else site.state for offset in offsets])

    def moves(self, site: Site) -> list[Move]:
        window, flips = self._window(site), self.ring.flips
        rates = jnp.broadcast_to(self.ring.local_rates(window), (len(flips),))
        increments = jnp.broadcast_to(self.ring.local_increments(window), (len(flips),))
        return [
            Move(
                rates[kind],
                1 - site.state if 0 in offsets else site.state,
                {slot: 1 - site.neighbours[slot] for slot in map(self._slot, filter(None, offsets))},
                increments[kind],
            )
            for kind, offsets in enumerate(flips)
        ]

    def local_integrand(self, site: Site) -> Array:
        return self.ring.local_integrand(self._window(site))

    @property
    def _source(self) -> Model:
        return self.ring

    @property
    def _integrates(self) -> bool:
        return self.ring._integrates

    def initial(self, key: Array) -> Array:
        return self.ring.initial(key)

    def confined(self, key: Array, extent: Array) -> Array:
        return self.ring.confined(key, extent)

    def images(self, key: Array, config: Array) -> Array:
        return self.ring.images(key, config)

    def log_equilibrium(self, config: Array) -> Array | None:
        return self.ring.log_equilibrium(config)

    @property
    def reverses(self) -> tuple[int, ...] | None:  # type: ignore
        return self.ring.reverses

    @property
    def absorbing(self) -> bool:  # type: ignore
        return self.ring.absorbing

    @property
    def max_rate(self) -> Array:
        return self.ring.max_rate

    @property
    def max_integrand(self) -> Array:
        return self.ring.max_integrand
