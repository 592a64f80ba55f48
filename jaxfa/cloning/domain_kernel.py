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
from jaxfa.cloning.selection import pick, pick_among, total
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


def _sites(layout: Layout, block: Blocks) -> tuple[list[Array], list[Array], list[Array]]:
    """For each site of a block: whether it is up, and the down spins next to it on each side."""
    up = [block.codes & (1 << (site - layout.first)) != 0 for site in range(layout.sites)]
    left, right = [block.runs & LOW], [block.runs >> HALF]
    for from_left, from_right in zip(up[:-1], up[:0:-1], strict=True):
        left.append(jnp.where(from_left, 0, left[-1] + 1))
        right.append(jnp.where(from_right, 0, right[-1] + 1))
    return up, left, right[::-1]


def _end_runs(layout: Layout, block: Blocks) -> tuple[Array, Array]:
    """The down spins left of the block's first up spin, and right of its last. An empty block counts whole."""
    spins = (block.codes >> -layout.first) & (2**layout.sites - 1)
    before_first = lax.population_count((spins - 1) & ~spins & (2**layout.sites - 1))
    after_last = lax.clz(spins) - (32 - layout.sites)
    return (block.runs & LOW) + before_first, (block.runs >> HALF) + after_last


class DomainKernel(Kernel):
    """FA or East under a `DomainPotential`. In each pair of factors, a flip up comes before a flip down."""

    layout: Layout
    window_rates: Array  # of every site in a block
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
        self.window_rates = layout.spread(tables.controlled_rates[:, 0])

        # The margin tells whether a run goes on beyond the block, and a run that does is given one more site.
        codes = layout.row_codes()
        left_open, right_open = (~codes >> (site - layout.first) & 1 for site in (-1, layout.sites))
        up, left, right = (jnp.stack(x, 1) for x in _sites(layout, Blocks(codes, left_open | right_open << HALF)))
        sites = np.arange(layout.sites)
        to_left, to_right = (left >= sites) & (left > 0), (right >= sites[::-1]) & (right > 0)
        inner = jnp.where(to_left | to_right, 0, self._run_factor(up, left, right))
        columns = [
            jnp.sum(self.window_rates * part * direction, axis=1)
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
            ends = (look_up(self.run_factors, run) for run in stored(_end_runs(self.layout, block)))
            return look_up(self.sums, self.layout.row(number, block.codes)), *ends

        def block_rate(_: Array, parts: tuple[Array, ...], by_count: Array) -> Array:
            sums, left, right = parts
            rising, falling = (by_count[i] * (sums[i] + sums[2 + i] * left[i] + sums[4 + i] * right[i]) for i in (0, 1))
            return rising + falling

        found, by_count = over_blocks(parts, state.blocks), stored(look_up(self.count_factors, state.up_spins))
        rates = over_blocks(block_rate, found, by_count)
        return Survey(total(rates), total(rates - found[0][..., 6]), None, None, (rates, by_count.T))

    def jump(self, state: DomainState, survey: Survey, uniform: Array, go: Array) -> tuple[DomainState, Array]:
        layout, L = self.layout, self.layout.L

        def choose(blocks: Blocks, block_rates: Array, by_count: Array, uniform: Array) -> tuple[Array, Array]:
            number, uniform = stored(pick(block_rates, uniform))
            block = stored(Blocks(*(look_up(part, number) for part in blocks)))
            sites = list(zip(*_sites(layout, block), strict=True))
            window_rates = stored(look_up(self.window_rates, layout.row(number, block.codes)))
            rates = [
                rate * self._run_factor(up, left, right) * jnp.where(up, by_count[1], by_count[0])
                for rate, (up, left, right) in zip(window_rates, sites, strict=True)
            ]
            slot = stored(pick_among(stored(rates), uniform)[0])
            beside = lax.select_n(slot, *(up | left << 1 | right << HALF for up, left, right in sites))
            return number * layout.sites + slot, beside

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

        site, beside = stored(jax.vmap(choose, in_axes=-1)(state.blocks, survey.menu[0], survey.menu[1], uniform))
        count = state.up_spins + jnp.where(go, 1 - 2 * (beside & 1), 0)
        return DomainState(over_blocks(move_block, state.blocks, (site, beside, go)), count), jnp.ones_like(uniform)
