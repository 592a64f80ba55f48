"""The fast kernels for any local rule on a ring under a window control."""

import itertools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import add_up, total
from jaxfa.jumps.controls.window import WindowPotential
from jaxfa.jumps.kernels.kernel import Kernel, Survey
from jaxfa.jumps.kernels.ring.blocks import Layout, in_rows, over_blocks, site_tables
from jaxfa.jumps.kernels.selection import entries, pick, with_entries
from jaxfa.jumps.models.ring import RingModel

BLOCK_SITES = 6


class WindowTables(eqx.Module):
    """A `RingModel` under a `WindowPotential`, tabulated by block."""

    layout: Layout
    flips: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    thresholds: Array  # by block, the share of its k_mod that lies in the moves up to each one
    sums: Array  # a block's share of k_mod, of V and, if the model has one, of f
    increments: Array | None

    def __init__(self, model: RingModel, control: WindowPotential | None, s: Array, tilt: Array) -> None:
        control = WindowPotential(jnp.zeros(2)) if control is None else control
        self.layout, tables = site_tables(model, control, tilt, BLOCK_SITES)
        self.flips = model.flips
        by_move = self.layout.spread(tables.controlled_rates)
        *reached, whole = itertools.accumulate(by_move.reshape(len(by_move), -1).T)
        # Past the last allowed move the share must be exactly 1, which a division need not give.
        self.thresholds = in_rows(jnp.stack([jnp.where(x < whole, x / whole, 1) for x in (*reached, whole)], axis=1))
        excess = jnp.sum(tables.controlled_rates - tables.rates, axis=1) - s * tables.integrand
        columns = [tables.controlled_rates.sum(axis=1), excess]
        if model._integrates:
            columns.append(tables.integrand)
        self.sums = self.layout.spread(jnp.stack(columns, axis=1)).sum(axis=1)
        is_activity = type(model).local_increments is RingModel.local_increments
        self.increments = None if is_activity else tables.increments.ravel()

    def shares(self, number: Array, code: Array, _: None = None) -> Array:
        """A block's row of `sums`."""
        return look_up(self.sums, self.layout.row(number, code))

    def survey(self, codes: Array) -> Survey:
        shares = over_blocks(self.shares, codes)
        # Summing the interleaved columns first leaves far fewer numbers to take apart.
        sums = stored(total(shares.reshape(len(shares), -1))).reshape(shares.shape[1:])
        escape_rate, weight_rate, *integrand = sums.T
        return Survey(escape_rate, weight_rate, integrand[0] if integrand else None, None, shares)

    def choose(self, number: Array, code: Array, uniform: Array) -> tuple[Array, Array | None]:
        """Each clone's move within the given block, and its increment."""
        layout, kinds = self.layout, len(self.flips)
        thresholds = stored(look_up(self.thresholds, layout.row(number, code)))
        uniform = jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).eps)
        slot = add_up([(thresholds[:, k] <= uniform).astype(jnp.int32) for k in range(layout.sites * kinds)])
        increment = None
        if self.increments is not None:
            slot = stored(slot)
            increment = look_up(self.increments, layout.window(code, slot // kinds) * kinds + slot % kinds)
        return number * layout.sites * kinds + slot, increment

    def moved(self, number: Array, code: Array, move: Array) -> Array:
        """A block's code after a move anywhere on the ring, or -1 for none."""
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

    lanes: ClassVar[int] = 160
    brief: ClassVar[bool] = True
    tables: WindowTables

    def __init__(self, *ingredients: Any) -> None:
        self.tables = WindowTables(*ingredients)

    def encode(self, configs: Array) -> Array:
        return self.tables.layout.encode(configs)

    def decode(self, state: Array) -> Array:
        return self.tables.layout.decode(state)

    def survey(self, state: Array) -> Survey:
        return self.tables.survey(state)

    def choose(self, state: Array, menu: Array, uniform: Array) -> tuple[Array, Array | None]:
        number, uniform = stored(pick(menu[..., 0], uniform))
        return self.tables.choose(number, stored(entries(state, number)), uniform)

    def apply(self, state: Array, move: Array, go: Array) -> Array:
        return over_blocks(self.tables.moved, state, jnp.where(go, move, -1))


class LongRing(NamedTuple):
    codes: Array
    block_rates: Array
    # V and perhaps f, as they were at the last refresh and their change since. Apart, the small part keeps its digits.
    bases: tuple[Array, ...]
    changes: tuple[Array, ...]


class LongRingKernel(Kernel):
    """Looks up only the blocks near the last jump, and remembers the rest."""

    lanes: ClassVar[int] = WindowKernel.lanes
    tables: WindowTables

    def __init__(self, *ingredients: Any) -> None:
        self.tables = WindowTables(*ingredients)

    def _state(self, codes: Array) -> LongRing:
        survey = self.tables.survey(codes)
        bases = tuple(value for value in (survey.weight_rate, survey.integrand) if value is not None)
        return LongRing(codes, survey.menu[..., 0], bases, tuple(map(jnp.zeros_like, bases)))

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

    def choose(self, state: LongRing, menu: None, uniform: Array) -> tuple[tuple[Array, Array], Array | None]:
        number, uniform = stored(pick(state.block_rates, uniform))
        move, increment = self.tables.choose(number, stored(entries(state.codes, number)), uniform)
        return (number, move), increment

    def apply(self, state: LongRing, move: tuple[Array, Array], go: Array) -> LongRing:
        tables, blocks = self.tables, self.tables.layout.blocks
        near = move[0] + jnp.array(self._offsets(), jnp.int32)[:, None]
        near = stored(jnp.where(near < 0, near + blocks, jnp.where(near >= blocks, near - blocks, near)))
        before = stored(entries(state.codes, near))
        after = stored(jax.vmap(jax.vmap(tables.moved), (0, 0, None))(near, before, jnp.where(go, move[1], -1)))
        old, new = (stored(jax.vmap(jax.vmap(tables.shares))(near, codes)) for codes in (before, after))
        return LongRing(
            with_entries(state.codes, near, after),
            with_entries(state.block_rates, near, new[..., 0]),
            state.bases,
            tuple(change + add_up(list((new - old)[..., i])) for i, change in enumerate(state.changes, start=1)),
        )
