"""The state of the kernels whose controls know the lengths of the runs of down spins.

In a constrained model a spin that can flip has an up neighbour, so a flip grows or shrinks one run by one site. Most
runs begin and end within a block's code. For the two that reach its ends, each block carries how far they go on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jax import Array, lax

from jaxfa.core.fusion import look_up, stored
from jaxfa.jumps.controls.domain import DomainPotential, gaps_beside
from jaxfa.jumps.kernels.kernel import Kernel
from jaxfa.jumps.kernels.ring.blocks import Layout, over_blocks, site_tables
from jaxfa.jumps.models.ring import RingModel

BLOCK_SITES = 8
HALF = 16  # two run lengths share one 32-bit integer
LOW = 2**HALF - 1
# The windows of three spins that see a lone up spin, and those that see a lone pair.
ONE_UP, TWO_UP = ((0, 0, 1), (0, 1, 0), (1, 0, 0)), ((0, 0, 1), (0, 1, 1), (1, 1, 0), (1, 0, 0))


class Blocks(NamedTuple):
    codes: Array
    runs: Array  # down spins just left of the code, and in the upper half those just right of it


class RunState(NamedTuple):
    blocks: Blocks
    counts: Array  # of up spins, and in the upper half of pairs of up neighbours


class Move(NamedTuple):
    number: Array  # of the block
    block: Blocks
    slot: Array  # the site within the block


def highest(bits: Array) -> Array:
    """The place of the highest bit that is set, read off a float's exponent. Few CPUs count zeros in vectors."""
    return (lax.bitcast_convert_type(bits.astype(jnp.float32), jnp.int32) >> 23) - 127


def lowest(bits: Array) -> Array:
    return highest(bits & -bits)


def beside(layout: Layout, block: Blocks, site: Array) -> tuple[Array, Array, Array]:
    """For a site of a block: whether it is up, and the down spins next to it on each side."""
    bit = site - layout.first
    before, after = block.codes & ((1 << bit) - 1), block.codes >> (bit + 1)
    left = bit + jnp.where(before == 0, block.runs & LOW, -1 - highest(before))
    right = jnp.where(after == 0, layout.bits - 1 - bit + (block.runs >> HALF), lowest(after))
    return block.codes >> bit & 1 == 1, left, right


def code_ends(layout: Layout, number: Array | np.ndarray) -> tuple[Array, Array]:
    """The sites of the ring at which a block's code begins and ends."""
    start = number * layout.sites + layout.first
    end = start + layout.bits - 1
    return start + layout.L * (start < 0), end - layout.L * (end >= layout.L)  # type: ignore


class Factors(NamedTuple):
    """A flip's rate is that of its window, times a factor for its run, times one for the number of up spins."""

    window_rates: Array
    by_run: Array  # by the run's length, for a flip up at its end and for a flip down just past it
    by_count: tuple[Array, Array]  # for flips up, and down
    # By block and site:
    up: Array
    closed: Array  # whether the code shows both ends of the run
    rates: Array  # of the window, with the factor for the run if that is closed


def domain_factors(model: RingModel, control: DomainPotential, tilt: Array) -> tuple[Layout, Factors]:
    layout, tables = site_tables(model, control.window, tilt, BLOCK_SITES)
    g, h, d = control.gap_energy(), control.count_energy(), control.d
    lengths = 2 ** (layout.L + layout.sites).bit_length()  # a power of two is quicker to look up in
    parting = jnp.pad(g[0] - jnp.diff(g), (1, lengths + 1 - layout.L))
    by_run = jnp.exp(jnp.stack([-parting[:-1], parting[1:]], axis=1) / 2)
    by_count = jnp.exp(-jnp.diff(h, append=h[-1]) / 2), jnp.exp(jnp.diff(h, prepend=h[0]) / 2)

    codes, sites = layout.row_codes()[:, None] % 2**layout.bits, jnp.arange(layout.sites, dtype=jnp.int32)
    up, left, right = beside(layout, Blocks(codes, jnp.zeros_like(codes)), sites)
    closed = (left < d + sites) & (right < d + sites[::-1])
    # Where a spin can flip, one of the runs beside it is empty. A down spin is itself part of the other.
    factors = look_up(by_run.ravel(), 2 * jnp.maximum(left, right) + jnp.where(up, 1, 2))
    window_rates = tables.controlled_rates[:, 0]
    rates = layout.spread(window_rates) * jnp.where(closed, factors, 1)
    return layout, Factors(window_rates, by_run, by_count, up, closed, rates)


def plain_rates(model: RingModel) -> Array:
    """What an up spin adds to k, and what two neighbours add beyond that."""
    one, two = (model.rule(np.array(windows))[0].sum() for windows in (ONE_UP, TWO_UP))
    return jnp.stack([one, two - 2 * one])


class RunKernel(Kernel):
    """FA or East, on blocks that know their runs."""

    layout: AbstractVar[Layout]
    plain_rates: AbstractVar[Array]

    def encode(self, configs: Array) -> RunState:
        layout = self.layout
        left, right = jax.vmap(gaps_beside, out_axes=-1)(configs)
        starts, ends = code_ends(layout, np.arange(layout.blocks))
        runs = left[starts] | right[ends] << HALF
        counts = jnp.sum(configs | (configs & jnp.roll(configs, 1, axis=1)) << HALF, axis=1, dtype=jnp.int32)
        return RunState(Blocks(layout.encode(configs), runs.astype(jnp.int32)), counts)

    def decode(self, state: RunState) -> Array:
        return self.layout.decode(state.blocks.codes)

    def plain_escape_rate(self, state: RunState) -> Array:
        """k, with no control and no tilt."""
        return self.plain_rates[0] * (state.counts & LOW) + self.plain_rates[1] * (state.counts >> HALF)

    def apply(self, state: RunState, move: Move, go: Array) -> RunState:
        layout, L = self.layout, self.layout.L

        def move_block(number: Array, block: Blocks, move: tuple[Array, Array, Array]) -> Blocks:
            site, around, go = move
            was_up, left, right = around & 1 == 1, (around & LOW) >> 1, around >> HALF

            def run(before: Array, distance: Array, near: Array, far: Array) -> Array:
                """The run from a code's end towards the flipped spin, which lies `distance` sites away."""
                distance = jnp.where(distance <= 0, distance + L, distance)
                return jnp.where(distance <= near + 1, distance + jnp.where(was_up, far, -1), before)

            start, end = code_ends(layout, number)
            runs = run(block.runs & LOW, start - site, right, left)
            runs |= run(block.runs >> HALF, site - end, left, right) << HALF
            after = Blocks(layout.invert(number, block.codes, site), runs)
            return jax.tree.map(lambda new, old: jnp.where(go, new, old), after, block)

        up, left, right = beside(layout, move.block, move.slot)
        site, around = stored((move.number * layout.sites + move.slot, up | left << 1 | right << HALF))
        neighbours = (around & (LOW - 1) == 0).astype(jnp.int32) + (around >> HALF == 0)
        count = state.counts + jnp.where(go, (1 - 2 * (around & 1)) * (1 | neighbours << HALF), 0)
        return RunState(over_blocks(move_block, state.blocks, (site, around, go)), count)
