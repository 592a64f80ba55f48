"""The kernel for any local rule on any lattice, under a pair control or none.

Each clone carries the control's field, to which a jump adds a row of the couplings for each site that it changes.
Every ΔU is read off that field, so a jump costs a few vector operations per site, whatever the couplings' range.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import add_up, partial_sums, total
from jaxfa.jumps.controls.pair import PairPotential, PairTables, local_form, writes_of
from jaxfa.jumps.kernels.kernel import Kernel, Survey
from jaxfa.jumps.kernels.selection import entries, pick_among, pick_by_sums
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import LatticeModel, Move

CACHED_SITES = 2**14  # of all lanes together


class LatticeState(NamedTuple):
    spins: Array  # by site
    field: Array | None  # by channel and site
    counts: Array | None  # by channel


class Write(NamedTuple):
    """A move's effect on one site."""

    place: Array
    old: Array
    new: Array


def across(function: Any, *per_clone: Any) -> Any:
    return jax.vmap(function, in_axes=-1, out_axes=-1)(*per_clone)


def _places(model: LatticeModel, sites: Array) -> Array:
    """[slot, clone]. The site itself is the last slot."""
    table = model.lattice.neighbours
    return look_up(jnp.asarray(np.c_[table, np.arange(len(table))], jnp.int32), sites).T


def writes_at(model: LatticeModel, site: Site, kind: Array | int) -> tuple[list[Write], Array]:
    """What each clone's move writes, and its increment."""
    moves, places = across(model._moves_at, site), _places(model, site.index)
    # Only one kind is made, so the kinds share their writes. One that is left over rewrites the site itself.
    writes, increment, idle = [], moves[0].increment, Write(site.index, site.state, site.state)
    for number, move in enumerate(moves):
        increment = jnp.where(kind == number, move.increment, increment)
        others = [Write(places[slot], site.neighbours[slot], new) for slot, new in (move.neighbours or {}).items()]
        for turn, made in enumerate([idle._replace(new=move.state), *others]):
            writes += [idle] * (turn == len(writes))
            writes[turn] = jax.tree.map(lambda a, b, k=number: jnp.where(kind == k, a, b), made, writes[turn])
    return writes, increment


def _on_grid(tables: PairTables) -> PairTables:
    """The couplings rounded so that every field is a sum with no round-off, which therefore cannot drift."""
    largest = jnp.abs(tables.couplings).sum(axis=(2, 3)).max() * (tables.energies.shape[1] - 1)
    unit = jnp.ldexp(jnp.finfo(largest.dtype).eps, jnp.frexp(jnp.maximum(largest, 1e-6))[1])
    return eqx.tree_at(lambda tables: tables.couplings, tables, jnp.round(tables.couplings / unit) * unit)


class LatticeKernel(Kernel):
    patience: ClassVar[float] = 2.0
    model: LatticeModel
    tables: PairTables | None
    bonds: Array | None
    rows: Array | None  # of the couplings
    s: Array
    tilt: Array
    bounds: Array  # on a rate and on the integrand, with room for rounding

    def __init__(self, model: Model, control: PairPotential | None, s: Array, tilt: Array) -> None:
        self.model, self.s, self.tilt = local_form(model), s, tilt
        self.tables = None if control is None else _on_grid(control.tables())
        self.bonds = None if self.tables is None else self.tables.bonds(self.model.lattice.neighbours)
        self.rows = None
        if self.tables is not None:
            # Rows that lie a power of two apart would push each other out of a core's cache.
            size = self.tables.couplings[0, 0].size
            self.rows = jnp.pad(self.tables.couplings.reshape(size, size), ((0, 0), (0, 16)))
        self.bounds = (1 + 1e-5) * jnp.array([model.max_rate, model.max_integrand], float)

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        return 60 + (3 if controlled else 1) * moves

    @property
    def lanes(self) -> int:  # type: ignore
        return int(np.clip(CACHED_SITES // self.model.lattice.sites, 16, 128))

    def encode(self, configs: Array) -> LatticeState:
        spins = configs.reshape(len(configs), -1).T.astype(jnp.int32)
        return LatticeState(spins, *((None, None) if self.tables is None else across(self.tables.sums, spins)))

    def decode(self, state: LatticeState) -> Array:
        return state.spins.T.reshape(-1, *self.model.lattice.shape)

    def survey(self, state: LatticeState) -> Survey:
        tables, (moves, integrand) = self.tables, across(self.model.rule_at, state.spins)
        plain = stored([jnp.where((m.rate >= 0) & (m.rate <= self.bounds[0]), m.rate, jnp.nan) for m in moves])
        rates = plain
        if tables is not None:

            def change_of(move: Move, *one: Array) -> Array:
                return tables.change(writes_of(self.model.lattice, move), self.bonds, *one)  # type: ignore

            def controlled(move: Move, rate: Array) -> Array:
                by_count = stored(tables.count_changes(state.counts, tables.reach(1 + len(move.neighbours or ()))))  # type: ignore
                change = across(change_of, move, state.spins, state.field, by_count)
                return jnp.where(rate == 0, 0, rate * jnp.exp(-self.tilt * move.increment - change / 2))

            rates = stored(list(map(controlled, moves, plain)))
        sums = partial_sums(stored(add_up(rates)) if len(rates) > 1 else rates[0])
        escape_rate = add_up(list(sums[-1]))
        weight_rate = jnp.zeros_like(escape_rate) if tables is None else escape_rate - total(add_up(plain))
        menu = sums, rates if len(rates) > 1 else None
        if not self.model._integrates:
            return Survey(escape_rate, weight_rate, None, None, menu)
        integrand = total(stored(integrand))
        broken = ~(jnp.abs(integrand) <= self.bounds[1])
        return Survey(escape_rate, weight_rate - self.s * integrand, integrand, broken, menu)

    def choose(self, state: LatticeState, menu: Any, uniform: Array) -> tuple[list[Write], Array]:
        sums, by_kind = menu
        site, uniform = stored(pick_by_sums(sums, uniform))
        kind = 0 if by_kind is None else pick_among([entries(rates, site) for rates in by_kind], uniform)[0]
        places = stored(_places(self.model, site))
        around = stored(jnp.where(places >= 0, entries(state.spins, jnp.maximum(places, 0)), 0))
        return stored(writes_at(self.model, Site(site, around[-1], around[:-1], places[:-1] >= 0), kind))

    def apply(self, state: LatticeState, move: list[Write], go: Array) -> LatticeState:
        spins, field, counts = state
        sites = jnp.arange(len(spins), dtype=jnp.int32)[:, None]
        for place, old, new in stored([write._replace(new=jnp.where(go, write.new, write.old)) for write in move]):
            spins = spins + jnp.where(sites == place, new - old, 0)
            if self.tables is None or self.rows is None or field is None or counts is None:
                continue
            steps = jnp.stack(self.tables.channels(new)) - jnp.stack(self.tables.channels(old))
            columns = jnp.arange(len(self.rows), dtype=jnp.int32).reshape(*field.shape[:2], 1)
            for k, step in enumerate(steps):
                field += step * look_up(self.rows.ravel(), (k * len(spins) + place) * self.rows.shape[1] + columns)
            counts += steps
        return LatticeState(spins.astype(jnp.int32), field, counts)
