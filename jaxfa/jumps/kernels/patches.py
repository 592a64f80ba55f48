"""The kernel for the pair control on a large hypercubic lattice, where a jump changes only the rates near it.

For one turn, each site feels the latest jumps in its patch, and the rest of the lattice as it was when the turn began.
So the rates use a guess at each ΔU. Those guesses are added up, and the end of the turn corrects the weight to the true
change in U. A guess therefore affects the noise and never the mean.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import look_up, overwrite, stored
from jaxfa.core.sums import add_up, partial_sums, total
from jaxfa.jumps.controls.pair import PairPotential, PairTables, Written, local_form
from jaxfa.jumps.kernels.kernel import Mover, Survey
from jaxfa.jumps.kernels.lattice import LatticeKernel, across
from jaxfa.jumps.kernels.patch import Patch
from jaxfa.jumps.kernels.selection import added_at, pick, pick_among, pick_by_sums
from jaxfa.jumps.kernels.step import BURST, Walkers
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import LatticeModel, Move

STALE = 1 / 2  # the jumps in a turn, for each site that can move
CANCELLED = 2**-6  # of the largest escape rate so far, below which running sums have lost too many digits


class _Open(NamedTuple):
    """Clones during a turn. The first three hold a row of `Patch.stride` places for each clone, end to end."""

    spins: Array
    fields: list[Array]  # by written slot and channel: the field at that slot, as this site's moves see it
    rates: Array  # of all moves of a site, and negative if it belongs to the second class
    sums: Array  # [class and group, clone]
    tally: Array  # the count of the first channel
    bases: list[Array]  # k and f as the turn began
    changes: list[Array]  # of those since, which keep their digits apart
    guessed: Array  # the sum of the guesses at ΔU
    largest: Array  # escape rate
    left: Array  # jumps


class _Local(NamedTuple):
    """What the rule and the control give at some sites."""

    moves: list[Move]
    rates: list[Array]  # by kind, with the control
    changes: list[Array]  # by kind: the guess at ΔU
    plain: list[Array]  # each site's part of k, and of f


class _Patches(eqx.Module):
    """Jumps during a turn.

    Where each move flips one spin, the down spins and the up spins are two classes whose rates are summed apart.
    h multiplies each by one factor, and so is exact. Otherwise there is one class, and the slope of h joins the field.
    """

    brief: ClassVar[bool] = False
    whole: "PatchKernel"

    @property
    def classes(self) -> int:
        return 1 + (self.whole.model.states == 2 and len(self.whole.patch.written) == 1)

    def _local(self, site: Site, fields: list[Array]) -> _Local:
        """For a vector of sites."""
        model, tables, written = self.whole.model, self.whole.tables, self.whole.patch.written
        index, channels = site.index if model.lattice.open else np.zeros(1, int), len(fields) // len(written)
        energies = {n: tables.energies[model.lattice.neighbours[:, n] if n >= 0 else slice(None)] for n in written}
        moves, integrand = across(lambda site: (model._moves_at(site), model._integrand_at(site)), site)

        def change_of(move: Move) -> Array:
            writes = {}
            for slot, new in ({-1: move.state} | (move.neighbours or {})).items():
                old, field = (
                    site.neighbours[slot] if slot >= 0 else site.state,
                    fields[written.index(slot) * channels :],
                )
                writes[slot] = Written(old, jnp.asarray(new), energies[slot][index], field)
            return tables.local_change(writes, self.whole.bonds[:, :, index])[0]  # type: ignore

        plain = [jnp.where((m.rate >= 0) & (m.rate <= self.whole.bounds[0]), m.rate, jnp.nan) for m in moves]  # type: ignore
        changes = list(map(change_of, moves))
        rates = [
            jnp.where(rate == 0, 0, rate * jnp.exp(-self.whole.tilt * move.increment - change / 2))
            for move, rate, change in zip(moves, plain, changes, strict=True)
        ]
        return _Local(moves, rates, changes, [add_up(plain), integrand][: 1 + model._integrates])

    def _signed(self, rates: list[Array], spins: Array) -> Array:
        return add_up(rates) if self.classes == 1 else jnp.where(spins == 1, -add_up(rates), add_up(rates))

    def _by_class(self, rates: Array) -> list[Array]:
        return [jnp.maximum(sign * rates, 0) for sign in (1, -1)[: self.classes]]

    def open(self, spins: Array) -> _Open:
        """From configurations that have the clones on their first axis."""
        patch, tables, lattice = self.whole.patch, self.whole.tables, self.whole.patch.lattice

        def one(spins: Array) -> tuple:
            field, counts = stored(tables.sums(spins))
            if self.classes == 1:
                field += jnp.diff(tables.count_changes(counts, 1)[:, ::2]) / 2
            fields = stored([patch.seen(part, slot) for slot in patch.written for part in field])
            around = jnp.stack(stored([patch.seen(spins, slot) for slot in range(len(lattice.offsets))]))
            found = self._local(
                Site(jnp.arange(len(spins)), spins, around, jnp.asarray(lattice.neighbours.T >= 0)), fields
            )
            rates, plain = stored((self._signed(found.rates, spins), found.plain))
            rows = jax.tree.map(
                lambda x: jnp.pad(x, (0, patch.stride - len(x))), (spins.astype(self.whole.narrow), fields, rates)
            )
            grouped = rows[2].reshape(-1, patch.group)[: patch.groups]
            sums = jnp.concatenate([part.sum(axis=1) for part in self._by_class(grouped)])
            return rows, (sums, counts[0], [part.sum() for part in plain], STALE * jnp.sum(rates != 0))

        rows, (sums, count, bases, left) = jax.vmap(one, out_axes=(0, -1))(spins)
        zeros, left = jnp.zeros(len(spins)), BURST * jnp.maximum(jnp.round(left / BURST), 1)
        spins, fields, rates = jax.tree.map(jnp.ravel, rows)
        return _Open(spins, fields, rates, sums, count, bases, [zeros] * len(bases), zeros, zeros, left)

    def spins(self, state: _Open) -> Array:
        return state.spins.reshape(len(state.left), -1)[:, : self.whole.patch.lattice.sites].astype(jnp.int32)

    def owed(self, before: Array, state: _Open) -> Array:
        """The log weight that the guesses have left out, since the clones were in the configurations `before`."""
        # With two classes the guesses hold no h, which was exact.
        true = jax.vmap(self.whole.tables.difference, (0, 0, None))(before, self.spins(state), self.classes == 1)
        return (state.guessed - true) / 2

    def survey(self, state: _Open) -> Survey:
        sums = jnp.maximum(state.sums, 0)
        if self.classes == 2:
            factors = stored(look_up(self.whole.factors, state.tally))
            sums = sums * jnp.where(np.arange(len(sums))[:, None] < len(sums) // 2, factors.real, factors.imag)
        sums = partial_sums(stored(sums))
        escape_rate = add_up(list(sums[-1]))
        spent = (state.left <= 0) | (escape_rate < CANCELLED * state.largest)
        weight_rate = escape_rate - state.bases[0] - state.changes[0]
        found = Survey(jnp.where(spent, 1, escape_rate), weight_rate, None, None, (sums, escape_rate), spent)
        if len(state.bases) == 1:
            return found
        integrand = state.bases[1] + state.changes[1]
        broken = ~(jnp.abs(integrand) <= self.whole.bounds[1])
        return found._replace(weight_rate=weight_rate - self.whole.s * integrand, integrand=integrand, broken=broken)

    def _flat(self, places: Array) -> Array:
        return places + self.whole.patch.stride * jnp.arange(places.shape[-1], dtype=jnp.int32)

    def _around(self, places: Array, spins: Array, fields: list[Array], count: int | None = None) -> _Local:
        """At the first `count` sites of the patch, from the region."""
        patch = self.whole.patch
        own, sites = slice(count or len(patch.offsets)), patch.lattice.sites
        rows = np.array([patch.rows(slot)[own] for slot in range(len(patch.slots) - 1)])
        around = [spins[row].ravel() for row in rows]
        present = [
            places[row].ravel() < sites if patch.lattice.open else jnp.ones(len(around[0]), bool) for row in rows
        ]
        # XLA vectorises one long axis best.
        site = Site(
            jnp.minimum(places[own], sites - 1).ravel(), spins[own].ravel(), jnp.stack(around), jnp.stack(present)
        )
        found = self._local(site, [field[own].ravel() for field in fields])
        found = jax.tree.map(lambda x: x.reshape(-1, places.shape[1]), found)
        if not patch.lattice.open:
            return found
        rates, plain = jax.tree.map(lambda x: jnp.where(places[own] < sites, x, 0), (found.rates, found.plain))
        return found._replace(rates=rates, plain=plain)

    def choose(self, state: _Open, menu: Any, uniform: Array) -> tuple[tuple, Array]:
        patch, (sums, escape_rate) = self.whole.patch, menu
        chosen, uniform = stored(pick_by_sums(sums, uniform))
        is_second = chosen >= patch.groups
        first = (chosen - is_second * patch.groups) * patch.group
        rates = stored(
            look_up(state.rates.reshape(-1, patch.group), lax.div(self._flat(first), np.int32(patch.group)))
        ).T
        site, uniform = stored(pick(stored(jnp.maximum(jnp.where(is_second, -rates, rates), 0)), uniform))
        places = stored(patch.places(jnp.minimum(first + site, patch.lattice.sites - 1)))
        flat = self._flat(places)
        fields = [look_up(field, flat[: len(patch.offsets)]) for field in state.fields]
        spins, fields, rates = stored(
            (look_up(state.spins, flat).astype(jnp.int32), fields, look_up(state.rates, flat[: len(fields[0])]))
        )
        found = jax.tree.map(lambda x: x[..., 0, :], self._around(places, spins, fields, 1))
        kind = pick_among(found.rates, uniform)[0] if patch.kinds > 1 else 0
        # Round-off can leave a trace in the sum of a group that has no move, and then nothing happens.
        is_real = jnp.where(is_second, rates[0] < 0, rates[0] > 0)
        news, increment, change = {slot: spins[patch.rows(slot)[0]] for slot in patch.written}, 0.0, 0.0
        for number, (move, guess) in enumerate(zip(found.moves, found.changes, strict=True)):
            is_made = is_real & (kind == number)
            increment, change = jnp.where(is_made, move.increment, increment), jnp.where(is_made, guess, change)
            for slot, new in ({-1: move.state} | (move.neighbours or {})).items():
                news[slot] = jnp.where(is_made, new, news[slot])
        return stored(
            ((places, spins, fields, rates, list(news.values()), change, escape_rate), jnp.asarray(increment))
        )

    def apply(self, state: _Open, move: tuple, go: Array) -> _Open:
        (places, spins, fields, rates, news, change, escape_rate), patch = move, self.whole.patch
        tables, own, targets = self.whole.tables, len(patch.offsets), [patch.rows(slot)[0] for slot in patch.written]
        near = self.whole.near[..., places[0] if patch.lattice.open else np.zeros(1, int)]
        after, moved, count, is_valid = spins, fields, state.tally, True
        for row, new, couplings in zip(targets, news, near, strict=True):
            new = jnp.where(go, new, spins[row])
            is_valid &= (new >= 0) & (new < self.whole.model.states)
            after = jnp.where(np.arange(len(spins))[:, None] == row, new, after)
            steps = [a - b for a, b in zip(tables.channels(new), tables.channels(spins[row]), strict=True)]
            for step, by_field in zip(steps, couplings, strict=True):
                moved = [field + step * coupling for field, coupling in zip(moved, by_field, strict=True)]
            count = count + steps[0]
        after, moved = stored((after, moved))
        old, found = self._around(places, spins, fields), self._around(places, after, moved)
        new = stored(jnp.where(go, self._signed(found.rates, after[:own]), rates))
        changes = [x + total(stored(a - b)) for x, a, b in zip(state.changes, found.plain, old.plain, strict=True)]

        # Only the jumping site can change its class, so its old rate is taken off by itself.
        groups = jnp.minimum(lax.div(places[:own], np.int32(patch.group)), patch.groups - 1)
        rows = jnp.concatenate(
            [
                groups + patch.groups * (after[:own] == 1) * (self.classes - 1),
                groups[:1] + patch.groups * (rates[:1] < 0),
            ]
        )
        added = jnp.concatenate([jnp.abs(new) - jnp.abs(rates) * (np.arange(own) > 0)[:, None], -jnp.abs(rates[:1])])
        flat = self._flat(places)
        return state._replace(
            spins=overwrite(state.spins, flat[np.array(targets)], after[np.array(targets)].astype(state.spins.dtype)),
            fields=[overwrite(whole, flat[:own], part) for whole, part in zip(state.fields, moved, strict=True)],
            rates=overwrite(state.rates, flat[:own], new),
            sums=added_at(state.sums, rows, added),
            tally=count,
            changes=changes,
            # A state out of range spoils the weight, and the check of the model then names the fault.
            guessed=jnp.where(is_valid, state.guessed + jnp.where(go, change, 0), jnp.nan),
            largest=jnp.maximum(state.largest, escape_rate),
            left=state.left - go,
        )


class Resting(NamedTuple):
    """Clones between turns."""

    spins: Array  # by site
    escape_rate: Array
    weight_rate: Array


class PatchKernel(Mover):
    """Its jumps are those of `_Patches`, within each `turn`."""

    lanes: ClassVar[int] = 80
    patience: ClassVar[float] = 4.0
    model: LatticeModel
    tables: PairTables
    bonds: Array
    s: Array
    tilt: Array
    bounds: Array  # on a rate and on the integrand, with room for rounding
    patch: Patch = eqx.field(static=True)
    near: Array  # [written slot, its channel, entry of `_Open.fields`, site of the patch, jumping site or just one]
    factors: Array  # by count: what h does to the rate of a flip up, and in the imaginary part to that of a flip down

    def __init__(self, model: Model, control: PairPotential, s: Array, tilt: Array) -> None:
        self.model, self.s, self.tilt, self.tables = local_form(model), s, tilt, self._tables_of(control)
        self.bounds = (1 + 1e-5) * jnp.array([model.max_rate, model.max_integrand], float)
        self.bonds = self.tables.bonds(self.model.lattice.neighbours)
        self.patch = patch = Patch.of(local_form(model))
        sites = patch.lattice.sites
        places = patch.places(np.arange(sites if patch.lattice.open else 1)).clip(0, sites - 1)
        seen = places[np.array([patch.rows(slot) for slot in patch.written])]
        near = self.tables.between(seen[:, None, :1], seen).transpose(0, 4, 1, 5, 2, 3)
        self.near = near.reshape(*near.shape[:2], -1, *near.shape[4:])
        h = self.tables.count_energies[0]
        self.factors = lax.complex(jnp.exp(-jnp.diff(h, append=h[-1]) / 2), jnp.exp(jnp.diff(h, prepend=h[0]) / 2))

    @staticmethod
    def _tables_of(control: PairPotential) -> PairTables:
        """The same U, with the mean coupling moved into h. It can cancel h, and so must be as fresh."""
        tables = control.tables(by_step=True)
        if not tables.ordered:
            return tables
        sites, states = tables.energies.shape
        mean = (tables.couplings.sum() / sites if tables.by_step is None else tables.by_step.sum()) / (sites - 1)
        by_step = tables.by_step
        if by_step is not None:
            by_step = by_step - mean * (np.arange(sites) > 0).reshape(by_step.shape)
        couplings = tables.couplings - mean * ~jnp.eye(sites, dtype=bool)[:, None]
        energies = tables.energies - mean * np.arange(states) ** 2.0 / 2
        by_count = tables.count_energies + mean * np.arange(tables.count_energies.shape[1]) ** 2.0 / 2
        return dataclasses.replace(
            tables, couplings=couplings, energies=energies, count_energies=by_count, by_step=by_step
        )

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        return 220 + 70 * moves / sites + 3 * sites**0.5

    @staticmethod
    def idle_cost(sites: int, moves: int) -> float:
        return 12 * sites + 4 * moves

    @staticmethod
    def pays(model: LatticeModel) -> bool:
        """Whether it beats `LatticeKernel`, by enough to make up for some noise."""
        if model.lattice.is_graph:
            return False
        sites, patch = model.lattice.sites, Patch.of(model)
        own, dense = (kind.cost(sites, patch.kinds * sites, True) for kind in (PatchKernel, LatticeKernel))
        return 1.25 * own < dense and 4 * len(patch.region) < sites

    @property
    def narrow(self) -> Any:
        return np.min_scalar_type(self.model.states - 1)

    @property
    def bursts(self) -> int:  # type: ignore
        return max(1, int(STALE * self.patch.lattice.sites / BURST))

    def _resting(self, state: _Open) -> Resting:
        patches = _Patches(self)
        survey = patches.survey(state)
        return Resting(patches.spins(state).astype(self.narrow).T, survey.menu[1], survey.weight_rate)

    def encode(self, configs: Array) -> Resting:
        return self._resting(_Patches(self).open(configs.reshape(len(configs), -1).astype(jnp.int32)))

    def decode(self, state: Resting) -> Array:
        return state.spins.T.reshape(-1, *self.model.lattice.shape).astype(jnp.int32)

    def survey(self, state: Resting) -> Survey:
        return Survey(state.escape_rate, state.weight_rate, None, None, None)

    def turn(self, burst: Callable[[Any, Walkers], Walkers], walkers: Walkers, step: Array) -> Walkers:
        patches, spins = _Patches(self), walkers.state.spins
        before = stored(spins.T.ravel()).reshape(spins.shape[::-1]).astype(jnp.int32)
        state = patches.open(before)
        # A few jumps that are left over would cost a whole turn.
        is_last = walkers.remaining * step * walkers.state.escape_rate < 1.5 * state.left
        state = state._replace(left=jnp.where(is_last, 4, 1) * state.left)

        def goes_on(walkers: Walkers) -> Array:
            return jnp.any((walkers.remaining > 0) & ~patches.survey(walkers.state).spent)  # type: ignore

        end = lax.while_loop(goes_on, lambda x: burst(patches, x), walkers._replace(state=state))
        state = jax.tree.map(
            lambda *both: jnp.where(walkers.remaining > 0, *both), self._resting(end.state), walkers.state
        )
        return end._replace(state=state, log_weight=end.log_weight + patches.owed(before, end.state))
