"""The fast kernel for the domain control.

In a constrained model a spin that can flip has an up neighbour, so a flip grows or shrinks one run of down spins by
one site. Its rate is the window's rate, times a factor for that run's length, times a factor for the number of up
spins. Most runs begin and end within a block's code. Only one that covers a whole margin does not, so each block
carries how far its end runs go on beyond it. The flips at the edge of such a run come from a second table.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.dynamics.fusion import look_up, stored
from jaxfa.dynamics.kernel import Kernel, Survey
from jaxfa.dynamics.ring.blocks import Layout, in_rows, over_blocks, site_tables
from jaxfa.dynamics.selection import add_up, entries, pick, pick_among, total
from jaxfa.models.ring import RingModel
from jaxfa.potentials.domain import DomainPotential, gaps_beside

BLOCK_SITES = 8
HALF = 16  # two run lengths share one 32-bit integer
LOW = 2**HALF - 1
# The windows of three spins that see a lone up spin, and those that see a lone pair.
ONE_UP, TWO_UP = ((0, 0, 1), (0, 1, 0), (1, 0, 0)), ((0, 0, 1), (0, 1, 1), (1, 1, 0), (1, 0, 0))


class Blocks(NamedTuple):
    codes: Array
    runs: Array  # down spins just left of the block, and in the upper half those just right of it


class DomainState(NamedTuple):
    blocks: Blocks
    counts: Array  # of up spins, and in the upper half of pairs of up neighbours


class Move(NamedTuple):
    number: Array  # of the block
    block: Blocks
    slot: Array  # the site within the block


def _highest(bits: Array) -> Array:
    """The place of the highest bit that is set, read off a float's exponent. Few CPUs count zeros in vectors."""
    return (lax.bitcast_convert_type(bits.astype(jnp.float32), jnp.int32) >> 23) - 127


def _lowest(bits: Array) -> Array:
    return _highest(bits & -bits)


def _products(pair: Array, factors: Array) -> tuple[Array, Array]:
    return pair.real * factors.real, pair.imag * factors.imag


def _beside(layout: Layout, block: Blocks, site: Array) -> tuple[Array, Array, Array]:
    """For a site of a block: whether it is up, and the down spins next to it on each side."""
    spins = (block.codes >> -layout.first) & (2**layout.sites - 1)
    before, after = spins & ((1 << site) - 1), spins >> (site + 1)
    left = site + jnp.where(before == 0, block.runs & LOW, -1 - _highest(before))
    right = jnp.where(after == 0, layout.sites - 1 - site + (block.runs >> HALF), _lowest(after))
    return spins >> site & 1 == 1, left, right


def _outermost(layout: Layout, codes: Array) -> tuple[Array, Array]:
    """A block's first and last up spin. The search takes in one site past it, whose up spin lets the end site flip."""
    d, reach = -layout.first, 2 ** (layout.sites + 1) - 1
    return _lowest(codes >> d & reach | reach + 1), _highest(2 * (codes >> (d - 1) & reach) + 1) - 2


def _edge_rows(layout: Layout, number: Array, block: Blocks) -> tuple[Array, Array]:
    """The rows of `DomainKernel.edge_rates` for the runs that cover the block's left margin and its right one."""
    d, sites = -layout.first, layout.sites
    size = jnp.minimum(layout.L - number * sites, sites) if layout.L % sites else sites
    margin, (first, last) = 2**d - 1, _outermost(layout, block.codes)

    def row(side: int, spin: Array, beyond: Array, length: Array, pattern: Array) -> Array:
        owned = [(site >= 0) & (site < size) for site in (spin + 2 * side - 1, spin)]
        found = ((length * 2 + side) * 4 + owned[0] + 2 * owned[1]) << d | pattern & margin
        return jnp.where(beyond & margin == 0, found, 0)

    return (
        row(0, first, block.codes, (block.runs & LOW) + first, block.codes >> (d + first + 1)),
        row(1, last, block.codes >> (d + sites), (block.runs >> HALF) + sites - 1 - last, 4 * block.codes >> last + 2),
    )


class DomainKernel(Kernel):
    """FA or East under a `DomainPotential`.

    A pair of rates or factors is a complex number, which takes one look-up. Its real part is for flips up.
    """

    lanes: ClassVar[int] = 112
    patience: ClassVar[float] = 1.3
    layout: Layout
    site_rates: Array  # by block and site, for the runs whose ends the block's code shows
    inner_rates: Array  # their sums, a pair by block
    edge_rates: Array  # a pair by a run's length, its side, which flips the block owns, and the spins past its edge
    count_factors: Array  # a pair for each number of up spins
    plain_rates: Array  # what an up spin adds to k, and what two neighbours add beyond that

    def __init__(self, model: RingModel, control: DomainPotential, s: Array, tilt: Array) -> None:
        layout, tables = site_tables(model, control.window, tilt, BLOCK_SITES)
        g, h, d = control.gap_energy(), control.count_energy(), control.d
        lengths = 2 ** (layout.L + layout.sites).bit_length()  # a power of two is quicker to look up in
        parting = jnp.pad(g[0] - jnp.diff(g), (1, lengths + 1 - layout.L))
        self.layout = layout
        run_factors = jnp.exp(jnp.stack([-parting[:-1], parting[1:]], axis=1) / 2)
        self.count_factors = lax.complex(
            jnp.exp(-jnp.diff(h, append=h[-1]) / 2), jnp.exp(jnp.diff(h, prepend=h[0]) / 2)
        )
        window_rates = tables.controlled_rates[:, 0]
        one, two = (model.rule(np.array(windows))[0].sum() for windows in (ONE_UP, TWO_UP))
        self.plain_rates = jnp.stack([one, two - 2 * one])

        codes, sites = layout.row_codes()[:, None], jnp.arange(layout.sites, dtype=jnp.int32)
        margins = codes % 2**d, (codes >> (d + layout.sites)) % 2**d
        seen = d - _highest(2 * margins[0] + 1), _lowest(margins[1] | 2**d)
        up, left, right = _beside(layout, Blocks(codes, seen[0] | seen[1] << HALF), sites)
        closed = (left < d + sites) & (right < d + sites[::-1])
        # Where a spin can flip, one of the runs beside it is empty. A down spin is itself part of the other.
        factors = look_up(run_factors.ravel(), 2 * jnp.maximum(left, right) + jnp.where(up, 1, 2))
        rates = stored(jnp.where(closed, layout.spread(window_rates) * factors, 0))
        self.site_rates = in_rows(rates)
        self.inner_rates = lax.complex(*(jnp.sum(rates * flips, axis=1) for flips in (~up, up)))

        patterns = np.arange(2**d)
        edges = (2 * patterns + 1) << d, patterns | 2**d
        windows = np.array([[2 * edges[0] % 2**layout.width, edges[0]], [edges[1] // 2, edges[1]]]).swapaxes(1, 2)
        owned = np.arange(4)[:, None, None] >> np.arange(2) & 1
        by_run = run_factors[:, None, None, None] * (window_rates[windows][:, None] * owned)
        self.edge_rates = lax.complex(*by_run.reshape(-1, 2).T)

    def encode(self, configs: Array) -> DomainState:
        layout = self.layout
        left, right = jax.vmap(gaps_beside, out_axes=-1)(configs)
        starts = np.arange(layout.blocks) * layout.sites
        runs = left[starts] | right[(starts + layout.sites - 1) % layout.L] << HALF
        counts = jnp.sum(configs | (configs & jnp.roll(configs, 1, axis=1)) << HALF, axis=1, dtype=jnp.int32)
        return DomainState(Blocks(layout.encode(configs), runs.astype(jnp.int32)), counts)

    def decode(self, state: DomainState) -> Array:
        return self.layout.decode(state.blocks.codes)

    def survey(self, state: DomainState) -> Survey:
        def pairs(number: Array, block: Blocks, _: None) -> Array:
            edges = [look_up(self.edge_rates, row) for row in stored(_edge_rows(self.layout, number, block))]
            return add_up([look_up(self.inner_rates, self.layout.row(number, block.codes)), *edges])

        def block_rate(_: Array, pair: Array, by_count: Array) -> Array:
            return add_up(_products(pair, by_count))

        ups, neighbours = state.counts & LOW, state.counts >> HALF
        by_count = stored(look_up(self.count_factors, ups))
        rates = over_blocks(block_rate, over_blocks(pairs, state.blocks), by_count)
        escape_rate = total(rates)
        weight_rate = escape_rate - (self.plain_rates[0] * ups + self.plain_rates[1] * neighbours)
        return Survey(escape_rate, weight_rate, None, None, (rates, by_count))

    def choose(self, state: DomainState, menu: tuple[Array, Array], uniform: Array) -> tuple[Move, None]:
        layout, (block_rates, by_count) = self.layout, menu
        number, uniform = stored(pick(block_rates, uniform))
        block = stored(Blocks(*(entries(part, number) for part in state.blocks)))
        inner = stored(look_up(self.site_rates, layout.row(number, block.codes)))
        edges = stored([look_up(self.edge_rates, row) for row in _edge_rows(layout, number, block)])
        ups = [block.codes >> (site - layout.first) & 1 == 1 for site in range(layout.sites)]
        rates = [inner[:, site] * jnp.where(up, by_count.imag, by_count.real) for site, up in enumerate(ups)]
        slot, _ = pick_among(rates + [rate for edge in edges for rate in _products(edge, by_count)], uniform)
        first, last = _outermost(layout, block.codes)
        edge = slot - layout.sites  # the two flips at the left edge, and then the two at the right
        slot = jnp.where(edge < 0, slot, jnp.where(edge < 2, first - 1 + edge, last + 3 - edge))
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
        neighbours = (beside & (LOW - 1) == 0).astype(jnp.int32) + (beside >> HALF == 0)
        count = state.counts + jnp.where(go, (1 - 2 * (beside & 1)) * (1 | neighbours << HALF), 0)
        return DomainState(over_blocks(move_block, state.blocks, (site, beside, go)), count)
