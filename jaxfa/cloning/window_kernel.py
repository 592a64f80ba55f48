"""The fast kernels for any local rule on a ring under a window control."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.cloning.blocks import Layout, over_blocks, site_tables
from jaxfa.cloning.fusion import look_up, stored
from jaxfa.cloning.kernel import Kernel, Survey
from jaxfa.cloning.selection import add_up, pick, pick_among, total
from jaxfa.models.ring import RingModel
from jaxfa.potentials.window import WindowPotential


class WindowTables(eqx.Module):
    """A `RingModel` under a `WindowPotential`, tabulated by block."""

    layout: Layout
    flips: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    move_rates: Array  # w_mod of every move in a block
    sums: Array  # a block's share of k_mod, of V and, if the model has one, of f
    increments: Array | None

    def __init__(self, model: RingModel, control: WindowPotential, s: Array, tilt: Array) -> None:
        self.layout, tables = site_tables(model, control, tilt)
        self.flips = model.flips
        rates = self.layout.spread(tables.controlled_rates)
        self.move_rates = rates.reshape(len(rates), -1)
        excess = jnp.sum(tables.controlled_rates - tables.rates, axis=1) - s * tables.integrand
        columns = [tables.controlled_rates.sum(axis=1), excess]
        if type(model).local_integrand is not RingModel.local_integrand:
            columns.append(tables.integrand)
        self.sums = self.layout.spread(jnp.stack(columns, axis=1)).sum(axis=1)
        is_activity = type(model).local_increments is RingModel.local_increments
        self.increments = None if is_activity else tables.increments.ravel()

    def shares(self, number: Array, code: Array, _: None = None) -> Array:
        """A block's row of `sums`."""
        return look_up(self.sums, self.layout.row(number, code))

    def survey(self, codes: Array) -> Survey:
        shares = over_blocks(self.shares, codes)
        escape_rate, weight_rate, *integrand = jnp.moveaxis(total(shares), -1, 0)
        return Survey(escape_rate, weight_rate, integrand[0] if integrand else None, None, shares[..., 0])

    def choose(self, number: Array, code: Array, uniform: Array, go: Array) -> tuple[Array, Array]:
        """One clone's move within a block, or -1 for none, and its increment."""
        layout, kinds = self.layout, len(self.flips)
        slot, _ = pick_among(list(stored(look_up(self.move_rates, layout.row(number, code)))), uniform)
        increment = jnp.ones_like(uniform)
        if self.increments is not None:
            slot = stored(slot)
            increment = look_up(self.increments, layout.window(code, slot // kinds) * kinds + slot % kinds)
        return jnp.where(go, number * layout.sites * kinds + slot, -1), increment

    def moved(self, number: Array, code: Array, move: Array) -> Array:
        """A block's code after a move anywhere on the ring."""
        kinds = len(self.flips)
        site, after = move // kinds if kinds > 1 else move, code
        for kind, offsets in enumerate(self.flips):
            inverted = code
            for offset in offsets:
                inverted = self.layout.invert(number, inverted, site + offset)
            after = jnp.where(move == site * kinds + kind, inverted, after)
        return jnp.where(move >= 0, after, code)


class WindowKernel(Kernel):
    """Looks up every block at every jump. The state is the blocks' codes."""

    tables: WindowTables

    def encode(self, configs: Array) -> Array:
        return self.tables.layout.encode(configs)

    def decode(self, state: Array) -> Array:
        return self.tables.layout.decode(state)

    def survey(self, state: Array) -> Survey:
        return self.tables.survey(state)

    def jump(self, state: Array, survey: Survey, uniform: Array, go: Array) -> tuple[Array, Array]:
        def choose(codes: Array, block_rates: Array, uniform: Array, go: Array) -> tuple[Array, Array]:
            number, uniform = stored(pick(block_rates, uniform))
            return self.tables.choose(number, stored(look_up(codes, number)), uniform, go)

        move, increment = jax.vmap(choose, in_axes=-1)(state, survey.menu, uniform, go)
        return over_blocks(self.tables.moved, state, move), increment


class LongRing(NamedTuple):
    codes: Array
    block_rates: Array
    # V and perhaps f, as they were at the last refresh and their change since. Apart, the small part keeps its digits.
    bases: tuple[Array, ...]
    changes: tuple[Array, ...]


class LongRingKernel(Kernel):
    """Looks up only the blocks near the last jump, and remembers the rest."""

    tables: WindowTables

    def _state(self, codes: Array) -> LongRing:
        survey = self.tables.survey(codes)
        bases = tuple(value for value in (survey.weight_rate, survey.integrand) if value is not None)
        return LongRing(codes, survey.menu, bases, tuple(map(jnp.zeros_like, bases)))

    def encode(self, configs: Array) -> LongRing:
        return self._state(self.tables.layout.encode(configs))

    def decode(self, state: LongRing) -> Array:
        return self.tables.layout.decode(state.codes)

    def refresh(self, state: LongRing) -> LongRing:
        return self._state(state.codes)

    def survey(self, state: LongRing) -> Survey:
        weight_rate, *integrand = map(jnp.add, state.bases, state.changes)
        return Survey(total(state.block_rates), weight_rate, integrand[0] if integrand else None, None, None)

    def _offsets(self) -> range:
        """From a move's block to the blocks that see it. A short last block brings the next one closer."""
        layout, flipped = self.tables.layout, [offset for kind in self.tables.flips for offset in kind]
        behind, ahead = layout.first + layout.width - 1 - min(flipped), max(flipped) - layout.first
        lost = -layout.L % layout.sites
        return range(-(behind + lost) // layout.sites, 1 - (-(ahead + lost) // layout.sites))

    def jump(self, state: LongRing, survey: Survey, uniform: Array, go: Array) -> tuple[LongRing, Array]:
        tables, blocks, offsets = self.tables, self.tables.layout.blocks, self._offsets()
        number, uniform = stored(jax.vmap(pick, in_axes=-1)(state.block_rates, uniform))
        near = number + jnp.array(offsets, jnp.int32)[:, None]
        near = stored(jnp.where(near < 0, near + blocks, jnp.where(near >= blocks, near - blocks, near)))
        before = stored(look_up(state.codes.ravel(), near * len(go) + jnp.arange(len(go))))
        move, increment = stored(jax.vmap(tables.choose)(number, before[offsets.index(0)], uniform, go))
        after = stored(jax.vmap(jax.vmap(tables.moved), (0, 0, None))(near, before, move))
        old, new = (stored(jax.vmap(jax.vmap(tables.shares))(near, codes)) for codes in (before, after))

        def replace(number: Array, value: Array, found: tuple[list[Array], list[Array]]) -> Array:
            for place, replacement in zip(*found, strict=True):
                value = jnp.where(number == place, replacement, value)
            return value

        return LongRing(
            over_blocks(replace, state.codes, (list(near), list(after))),
            over_blocks(replace, state.block_rates, (list(near), list(new[..., 0]))),
            state.bases,
            tuple(change + add_up(list((new - old)[..., i])) for i, change in enumerate(state.changes, start=1)),
        ), increment
