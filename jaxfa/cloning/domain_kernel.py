"""The fast kernel for the domain control.

In a constrained model a spin that can flip has an up neighbour, so a flip grows or shrinks one run of down spins by
one site. Its rate is the window's rate, times a factor for that run's length, times a factor for the number of up
spins. A run inside a block is known from the block's code. Only the two runs that reach the block's ends are not,
so each block carries how far they go on beyond it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.cloning.blocks import Layout, over_blocks, site_tables
from jaxfa.cloning.fusion import look_up, stored
from jaxfa.cloning.kernel import Kernel, Survey
from jaxfa.cloning.selection import entries, pick, pick_among, total
from jaxfa.models.ring import RingModel
from jaxfa.potentials.domain import DomainPotential, gaps_beside

HALF = 16  # two run lengths share one 32-bit integer
LOW = 2**HALF - 1


class Blocks(NamedTuple):
    codes: Array
    runs: Array  # down spins just left of the block, and in the upper half those just right of it


class DomainState(NamedTuple):
    blocks: Blocks
    up_spins: Array


class Move(NamedTuple):
    number: Array  # of the block
    block: Blocks
    slot: Array  # the site within the block


def _beside(layout: Layout, block: Blocks, site: Array) -> tuple[Array, Array, Array]:
    """For a site of a block: whether it is up, and the down spins next to it on each side."""
    spins = (block.codes >> -layout.first) & (2**layout.sites - 1)
    before, after = spins & ((1 << site) - 1), spins >> (site + 1)
    left = site + jnp.where(before == 0, block.runs & LOW, lax.clz(before) - 32)
    right = jnp.where(after == 0, layout.sites - 1 - site + (block.runs >> HALF), 31 - lax.clz(after & -after))
    return spins >> site & 1 == 1, left, right


def _end_runs(layout: Layout, block: Blocks) -> Array:
    """Like `runs`, but up to the block's first up spin and from its last. An empty block counts whole."""
    spins = (block.codes >> -layout.first) & (2**layout.sites - 1)
    before_first = lax.population_count((spins - 1) & ~spins & (2**layout.sites - 1))
    after_last = lax.clz(spins) - (32 - layout.sites)
    return block.runs + before_first + (after_last << HALF)


class DomainKernel(Kernel):
    """FA or East under a `DomainPotential`. In each pair of factors, a flip up comes before a flip down."""

    layout: Layout
    window_rates: Array  # by window
    sums: Array  # pairs for the inner runs, the left run and the right run; then k, and a filler
    run_factors: Array  # a pair for each length of the run that shrinks or grows
    count_factors: Array  # a pair for each number of up spins

    def __init__(self, model: RingModel, control: DomainPotential, tilt: Array) -> None:
        layout, tables = site_tables(model, control.window, tilt)
        g, h = control.gap_energy(), control.count_energy()
        parting = jnp.pad(g[0] - jnp.diff(g), (1, layout.sites + 1))
        self.layout = layout
        self.run_factors = jnp.exp(jnp.stack([-parting[:-1], parting[1:]], axis=1) / 2)
        self.count_factors = jnp.exp(jnp.stack([-jnp.diff(h, append=h[-1]), jnp.diff(h, prepend=h[0])], axis=1) / 2)
        self.window_rates = tables.controlled_rates[:, 0]

        # The margin tells whether a run goes on beyond the block, and a run that does is given one more site.
        codes, sites = layout.row_codes()[:, None], jnp.arange(layout.sites, dtype=jnp.int32)
        left_open, right_open = (~codes >> (site - layout.first) & 1 for site in (-1, layout.sites))
        up, left, right = _beside(layout, Blocks(codes, left_open | right_open << HALF), sites)
        to_left, to_right = (left >= sites) & (left > 0), (right >= sites[::-1]) & (right > 0)
        inner = jnp.where(to_left | to_right, 0, self._run_factor(up, left, right))
        columns = [
            jnp.sum(layout.spread(self.window_rates) * part * direction, axis=1)
            for part in (inner, to_left, to_right)
            for direction in (~up, up)
        ]
        plain = layout.spread(tables.rates[:, 0]).sum(axis=1)
        self.sums = jnp.stack([*columns, plain, plain], axis=1)

    def _run_factor(self, up: Array, left: Array, right: Array) -> Array:
        # Where a spin can flip, one of the runs beside it is empty. A down spin is itself part of the other.
        return look_up(self.run_factors.ravel(), 2 * jnp.maximum(left, right) + jnp.where(up, 1, 2))

    def encode(self, configs: Array) -> DomainState:
        layout = self.layout
        left, right = jax.vmap(gaps_beside, out_axes=-1)(configs)
        starts = np.arange(layout.blocks) * layout.sites
        runs = left[starts] | right[(starts + layout.sites - 1) % layout.L] << HALF
        return DomainState(Blocks(layout.encode(configs), runs.astype(jnp.int32)), configs.sum(1, jnp.int32))

    def decode(self, state: DomainState) -> Array:
        return self.layout.decode(state.blocks.codes)

    def survey(self, state: DomainState) -> Survey:
        def parts(number: Array, block: Blocks, _: None) -> tuple[Array, ...]:
            runs = stored(_end_runs(self.layout, block))
            ends = (look_up(self.run_factors, run) for run in (runs & LOW, runs >> HALF))
            return look_up(self.sums, self.layout.row(number, block.codes)), *ends

        def block_rate(_: Array, parts: tuple[Array, ...], by_count: Array) -> Array:
            sums, left, right = parts
            rising, falling = (by_count[i] * (sums[i] + sums[2 + i] * left[i] + sums[4 + i] * right[i]) for i in (0, 1))
            return rising + falling

        found, by_count = over_blocks(parts, state.blocks), stored(look_up(self.count_factors, state.up_spins))
        rates = over_blocks(block_rate, found, by_count)
        return Survey(total(rates), total(rates - found[0][..., 6]), None, None, (rates, by_count))

    def choose(self, state: DomainState, menu: tuple[Array, Array], uniform: Array) -> tuple[Move, None]:
        layout, (block_rates, by_count) = self.layout, menu
        number, uniform = stored(pick(block_rates, uniform))
        block = stored(Blocks(*(entries(part, number) for part in state.blocks)))
        up, left, right = _beside(layout, block, jnp.arange(layout.sites, dtype=jnp.int32)[:, None])
        factors = self._run_factor(up, left, right) * jnp.where(up, by_count[:, 1], by_count[:, 0])
        slot, _ = pick_among(list(stored(layout.by_site(self.window_rates, number, block.codes) * factors)), uniform)
        return Move(number, block, slot), None

    def apply(self, state: DomainState, move: Move, go: Array) -> DomainState:
        layout, L = self.layout, self.layout.L

        def move_block(number: Array, block: Blocks, move: tuple[Array, Array, Array]) -> Blocks:
            site, beside, go = move
            was_up, left, right = beside & 1 == 1, (beside & LOW) >> 1, beside >> HALF

            def run(before: Array, distance: Array, near: Array, far: Array) -> Array:
                """The run from a block's end towards the flipped spin, which lies `distance` sites away."""
                distance = jnp.where(distance <= 0, distance + L, distance)
                return jnp.where(distance <= near + 1, distance + jnp.where(was_up, far, -1), before)

            start = number * layout.sites
            end = start + layout.sites - 1
            runs = run(block.runs & LOW, start - site, right, left)
            runs |= run(block.runs >> HALF, site - jnp.where(end < L, end, end - L), left, right) << HALF
            after = Blocks(layout.invert(number, block.codes, site), runs)
            return jax.tree.map(lambda new, old: jnp.where(go, new, old), after, block)

        up, left, right = _beside(layout, move.block, move.slot)
        site, beside = stored((move.number * layout.sites + move.slot, up | left << 1 | right << HALF))
        count = state.up_spins + jnp.where(go, 1 - 2 * (beside & 1), 0)
        return DomainState(over_blocks(move_block, state.blocks, (site, beside, go)), count)
