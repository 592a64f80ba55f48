"""The exclusion process on any lattice, closed or between reservoirs."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.errors import SettingError, require_integer
from jaxfa.jumps.models.geometry import degrees, directions, distances, ranks
from jaxfa.jumps.models.hopping import Hopping, plain, require_rate
from jaxfa.jumps.models.local import Move, Site, require_lattice

OPPOSITE = 1 / 4  # share of the starts between reservoirs


class LatticeExclusion(Hopping):
    """Particles hop to an empty neighbour, at rate `right` or `left` along axis 0 and at rate 1 along the others.

    An open lattice may have `reservoirs` in place of `particles`: the rates to enter and to leave each site of the
    first layer, and then the same for the last. The "current" is the net number of hops to the right, those through
    the ends included. On a graph, right is towards the higher number, and the ends are the first and the last site.

    >>> from jaxfa.jumps.models.lattice import Lattice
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
        lattice = require_lattice(self.lattice)
        self._require_hops(walls=lattice.open and self.reservoirs is None)
        if self.reservoirs is None:
            if self.particles is None:
                raise SettingError("particles", "is required, unless an open lattice has reservoirs")
            if self.particles in (0, lattice.sites):
                raise SettingError("particles", f"an empty or full lattice is frozen; use 1 to {lattice.sites - 1}")
            require_integer("particles", self.particles, 1, lattice.sites - 1)
            return
        if not lattice.open:
            raise SettingError("reservoirs", "need an open lattice, and this one is periodic")
        if self.particles is not None:
            raise SettingError("particles", "cannot be fixed when there are reservoirs")
        if not isinstance(self.reservoirs, tuple) or len(self.reservoirs) != 4:
            raise SettingError("reservoirs", "must be four rates: enter left, leave left, enter right, leave right")
        for rate in self.reservoirs:
            require_rate("reservoirs", rate)
        enter_left, leave_left, enter_right, leave_right = self.reservoirs
        fills = enter_left and self.right or enter_right and self.left
        if not (fills and (leave_left and self.left or leave_right and self.right)):
            raise SettingError("reservoirs", "with these rates some sites fill or empty for good")

    @property
    def _layer(self) -> int:
        """The number of sites that each reservoir touches."""
        return math.prod(self.lattice.shape[1:])

    def moves(self, site: Site) -> list[Move]:
        here, moves, graph = site.state, [], self.lattice.is_graph
        # Each bond belongs to the site on its left.
        for slot in np.flatnonzero((directions(self.lattice) > 0).any(0)) if graph else range(1, len(site.present), 2):
            there, along = site.neighbours[slot], self._direction(site, int(slot))
            right, left = (self.right, self.left) if graph or along else (1.0, 1.0)
            rate = jnp.where((here != there) & (along >= 0), jnp.where(here == 1, right, left), 0.0)
            moves.append(Move(rate, there, {int(slot): here}, self._counted(along * (here - there))))
        if self.reservoirs is not None:
            first, last = site.index < self._layer, site.index >= self.lattice.sites - self._layer
            enter, leave = (first * self.reservoirs[way] + last * self.reservoirs[2 + way] for way in (0, 1))
            step = jnp.where(first, 1 - 2 * here, 2 * here - 1)
            moves.append(Move(jnp.where(here == 1, leave, enter), 1 - here, increment=self._counted(step)))
        return moves

    @property
    def max_rate(self) -> float:
        return max([self._fastest_hop, *(self.reservoirs or ())])

    def log_equilibrium(self, config: Array) -> Array | None:
        if (potential := self._drift_potential()) is None:
            return None
        if self.reservoirs is not None:
            ends = [(*self.reservoirs[:2], potential[0]), (*self.reservoirs[2:], potential[-1])]
            if any((enter == 0) != (leave == 0) for enter, leave, _ in ends):
                return None
            levels = [math.log(enter / leave) - at for enter, leave, at in ends if enter]
            if not math.isclose(levels[0], levels[-1], rel_tol=1e-13, abs_tol=1e-13):
                return None
            potential = potential + levels[0]
        # Terms of one sign cannot cancel, which would cost the sum its relative accuracy.
        return jnp.sum(config.ravel() * potential - np.maximum(potential, 0))

    def _jams(self) -> np.ndarray:
        """Orders in which to fill the sites: by layers along each axis, or outwards from a corner, and in reverse."""
        places = np.indices(self.lattice.shape).reshape(-1, self.lattice.sites)
        outwards = distances(self.lattice, int(degrees(self.lattice).argmin()))
        orders = np.array([ranks(key) for key in (*places, places.max(0), outwards)])
        return np.concatenate([orders, self.lattice.sites - 1 - orders])

    def order_parameter(self, config: Array) -> Array:
        """Between reservoirs both an empty lattice and a full one are still, so the escape rate would confuse them."""
        if self.reservoirs is None:
            return super().order_parameter(config)
        return jnp.sum(config != (sum(self.reservoirs[::2]) > sum(self.reservoirs[1::2])))

    def confined(self, key: Array, extent: Array) -> Array:
        sites, noise = self.lattice.sites, jax.random.uniform(key, (self.lattice.sites,))
        if self.reservoirs is None:
            # The particles take random places among the first `room` sites of the order that jams best.
            particles, jams = self.particles or 0, jnp.asarray(self._jams())
            rank = jams[jax.vmap(self.rates)(jams < particles).sum(1).argmin()]
            room = particles + extent * (sites - particles)
            config = jnp.zeros(sites, int).at[jnp.argsort(noise + 2 * (rank >= room))[:particles]].set(1)
        else:
            # The least active lattice is empty or full, whichever the reservoirs disturb less.
            enter, leave = sum(self.reservoirs[::2]), sum(self.reservoirs[1::2])
            # The other of the two can win all the same, and no random filling comes near it, so some starts take it.
            is_opposite = jax.random.uniform(jax.random.fold_in(key, 1)) < OPPOSITE
            filling = jnp.where(is_opposite, enter <= leave, noise < enter / (enter + leave))
            config = jnp.where(np.arange(sites) < extent * sites, filling, enter > leave)
        return config.astype(jnp.int32).reshape(self.lattice.shape)

    def _census(self) -> tuple[int, int]:
        sites = self.lattice.sites
        return 2**sites if self.particles is None else math.comb(sites, self.particles), 1
