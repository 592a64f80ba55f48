"""The exclusion process: particles hop to empty neighbours, on a ring, on any lattice, or between reservoirs."""

import math
from typing import TYPE_CHECKING, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.errors import SettingError, require_integer
from jaxfa.jumps.models.geometry import degrees, distances, ranks
from jaxfa.jumps.models.hopping import Hopping, plain, require_rate
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import LatticeModel, Move, require_lattice
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.symmetries import EVERY_AXIS, inverted, lattice_images
from jaxfa.jumps.models.validation import check_shapes

OPPOSITE = 1 / 4  # share of the starts between reservoirs


class _Exclusion(Hopping):
    """The rule, and a system with a fixed number of particles."""

    if TYPE_CHECKING:  # the classes that build on this one have these as fields or properties
        particles: ClassVar[int | None]

    def __check_init__(self) -> None:
        if not self._is_closed:
            return
        if self.particles is None:
            raise SettingError("particles", "is required, unless an open lattice has reservoirs")
        sites = self._lattice.sites
        if self.particles in (0, sites):
            raise SettingError("particles", f"an empty or full lattice is frozen; use 1 to {sites - 1}")
        require_integer("particles", self.particles, 1, sites - 1)

    def _exchange(self, here: Array, there: Array, along: int = 1) -> tuple[Array, Array]:
        """The rate and the increment of a swap with the site ahead, on axis 0 if `along` and otherwise on another."""
        rate = jnp.where(here != there, jnp.where(here == 1, self._hop(along), self._hop(-along)), 0.0)
        return rate, jnp.asarray(self._counted(along * (here - there)))

    def _potential(self) -> np.ndarray | None:
        return self._drift_potential()

    def log_equilibrium(self, config: Array) -> Array | None:
        if (potential := self._potential()) is None:
            return None
        # Terms of one sign cannot cancel, which would cost the sum its relative accuracy.
        return jnp.sum(config.ravel() * potential - np.maximum(potential, 0))

    def _jam(self) -> Array:
        """The rank of each site in the order of filling that leaves the least activity."""
        return jnp.arange(self._lattice.sites)

    def confined(self, key: Array, extent: Array) -> Array:
        # The particles take random places among the first `room` sites, so extent 0 is a single jam.
        sites, particles = self._lattice.sites, self.particles or 0
        room = particles + extent * (sites - particles)
        order = jnp.argsort(jax.random.uniform(key, (sites,)) + 2 * (self._jam() >= room))
        return jnp.zeros(sites, jnp.int32).at[order[:particles]].set(1).reshape(self._lattice.shape)

    def _census(self) -> tuple[int, int]:
        sites, particles = self._lattice.sites, self.particles
        if particles is None:
            return 2**sites, 1
        hops = sum(rate > 0 for rate in (self.right, self.left)) * int((self._lattice.senses > 0).sum())
        return math.comb(sites, particles), hops * particles * (sites - particles) // (sites * (sites - 1))


class Exclusion(RingModel, _Exclusion):
    """Particles on a ring hop to an empty neighbour at rate `right` or `left`: the ASEP, SSEP or TASEP.

    The observable counts all hops ("activity"), or hops to the right less hops to the left ("current").

    >>> model = Exclusion(L=4, particles=1, right=0.75, left=0.25)
    >>> model.rates(jnp.array([0, 1, 0, 0])).tolist()
    [0.25, 0.75, 0.0, 0.0]
    """

    L: int
    particles: int
    right: float = 1.0
    left: float = 1.0
    observable: Literal["activity", "current"] = "activity"
    reverses = (0,)

    @property
    def flips(self) -> tuple[tuple[int, ...], ...]:
        return ((0, 1),)

    def local_rates(self, window: Array) -> Array:
        return self._exchange(window[1], window[2])[0]

    def local_increments(self, window: Array) -> Array:
        return self._exchange(window[1], window[2])[1]


class LatticeExclusion(LatticeModel, _Exclusion):
    """Particles hop to an empty neighbour, at rate `right` or `left` along axis 0 and at rate 1 along the others.

    An open lattice may have `reservoirs` in place of `particles`: the rates to enter and to leave each site of the
    first layer, and then the same for the last. The "current" is the net number of hops to the right, those through
    the ends included. On a graph, right is towards the higher number, and the ends are the first and the last site.

    >>> from jaxfa import Lattice
    >>> model = LatticeExclusion(Lattice(3, open=True), left=0.25, reservoirs=(0.5, 0, 0, 0.75))
    >>> model.rates(jnp.array([0, 1, 1])).tolist()
    [0.25, 0.0, 0.0, 0.5, 0.0, 0.75]
    """

    particles: int | None = eqx.field(default=None, converter=plain)
    right: float = eqx.field(default=1.0, converter=plain)
    left: float = eqx.field(default=1.0, converter=plain)
    observable: Literal["activity", "current"] = "activity"
    reservoirs: tuple[float, float, float, float] | None = eqx.field(default=None, converter=plain)

    def __check_init__(self) -> None:
        if self.reservoirs is None:
            return
        if not require_lattice(self.lattice).open:
            raise SettingError("reservoirs", "need an open lattice, and this one is periodic")
        if self.particles is not None:
            raise SettingError("particles", "cannot be fixed when there are reservoirs")
        if not isinstance(self.reservoirs, tuple) or len(self.reservoirs) != 4:
            raise SettingError("reservoirs", "must be four rates: enter left, leave left, enter right, leave right")
        if self._is_traced:
            return
        for rate in self.reservoirs:
            require_rate("reservoirs", rate)
        enter_left, leave_left, enter_right, leave_right = self.reservoirs
        fills = enter_left and self.right or enter_right and self.left
        if not (fills and (leave_left and self.left or leave_right and self.right)):
            raise SettingError("reservoirs", "with these rates some sites fill or empty for good")

    @property
    def _is_closed(self) -> bool:
        return self.reservoirs is None

    def moves(self, site: Site) -> list[Move]:
        here, moves = site.state, []
        for slot, once in self.lattice.bonds(site):
            there = site.neighbours[slot]
            rate, increment = self._exchange(here, there, int(self.lattice.is_graph or slot == 1))
            moves.append(Move(once * rate, there, {slot: here}, increment))
        if self.reservoirs is not None:
            layer = math.prod(self.lattice.shape[1:])
            first, last = site.index < layer, site.index >= self.lattice.sites - layer
            enter, leave = (first * self.reservoirs[way] + last * self.reservoirs[2 + way] for way in (0, 1))
            step = jnp.where(first, 1 - 2 * here, 2 * here - 1)
            moves.append(Move(jnp.where(here == 1, leave, enter), 1 - here, increment=self._counted(step)))
        return moves

    @property
    def reverses(self) -> tuple[int, ...]:  # type: ignore
        """An exchange across a bond, or with a reservoir, is undone by the same."""
        return tuple(range(check_shapes(self)[1] // self.lattice.sites))

    @property
    def max_rate(self) -> float:
        return max([self._fastest_hop, *(self.reservoirs or ())])

    def _potential(self) -> np.ndarray | None:
        if (potential := self._drift_potential()) is None or self.reservoirs is None:
            return potential
        ends = [(*self.reservoirs[:2], potential[0]), (*self.reservoirs[2:], potential[-1])]
        if any((enter == 0) != (leave == 0) for enter, leave, _ in ends):
            return None
        levels = [math.log(enter / leave) - at for enter, leave, at in ends if enter]
        return potential + levels[0] if math.isclose(levels[0], levels[-1], rel_tol=1e-13, abs_tol=1e-13) else None

    def _jam(self) -> Array:
        # The candidates go by layers along each axis, or outwards from a corner, and the same in reverse.
        places = np.indices(self.lattice.shape).reshape(-1, self.lattice.sites)
        outwards = distances(self.lattice, int(degrees(self.lattice).argmin()))
        orders = np.array([ranks(key) for key in (*places, places.max(0), outwards)])
        jams = jnp.concatenate([orders, self.lattice.sites - 1 - orders])
        return jams[jax.vmap(self.rates)(jams < (self.particles or 0)).sum(1).argmin()]

    def order_parameter(self, config: Array) -> Array:
        """Between reservoirs both an empty lattice and a full one are still, so the escape rate would confuse them."""
        if self.reservoirs is None:
            return super().order_parameter(config)
        return jnp.sum(config != (sum(self.reservoirs[::2]) > sum(self.reservoirs[1::2])))

    def confined(self, key: Array, extent: Array) -> Array:
        if self.reservoirs is None:
            return super().confined(key, extent)
        # The least active lattice is empty or full, whichever the reservoirs disturb less.
        sites, enter, leave = self.lattice.sites, sum(self.reservoirs[::2]), sum(self.reservoirs[1::2])
        # The other of the two can win all the same, and no random filling comes near it, so some starts take it.
        is_opposite = jax.random.uniform(jax.random.fold_in(key, 1)) < OPPOSITE
        filling = jnp.where(is_opposite, enter <= leave, jax.random.uniform(key, (sites,)) < enter / (enter + leave))
        config = jnp.where(np.arange(sites) < extent * sites, filling, enter > leave)
        return config.astype(jnp.int32).reshape(self.lattice.shape)

    def images(self, key: Array, config: Array) -> Array:
        if not self.lattice.open or self.lattice.is_graph:
            return super().images(key, config)
        # Closed ends are alike in every way, and holes can stand in for particles if they are as many.
        enter_left, leave_left, enter_right, leave_right = self.reservoirs or (0, 0, 0, 0)
        has_holes, partner = self.particles in (None, self.lattice.sites / 2), None
        if has_holes and self._is_undirected and (enter_left, enter_right) == (leave_left, leave_right):
            partner = inverted
        elif has_holes and (enter_left, leave_left) == (leave_right, enter_right):
            partner = _holes_in_a_mirror
        is_mirrored = self._is_undirected and (enter_left, leave_left) == (enter_right, leave_right)
        alike = EVERY_AXIS if is_mirrored and self._is_closed and self.right == 1 else (1, 2)
        return lattice_images(self.lattice, key, config, partner, EVERY_AXIS if is_mirrored else (1, 2), alike)


def _holes_in_a_mirror(config: Array) -> Array:
    return inverted(jnp.flip(config, 0))
