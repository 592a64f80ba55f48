"""The fast kernel for the domain control.

A table by block holds the flips whose runs the block's code shows. Those at the edge of a run that covers a whole
margin come from a second table.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import add_up, total
from jaxfa.jumps.controls.domain import DomainPotential
from jaxfa.jumps.kernels.kernel import Survey
from jaxfa.jumps.kernels.ring.blocks import Layout, in_rows, over_blocks
from jaxfa.jumps.kernels.ring.runs import (
    HALF,
    LOW,
    Blocks,
    Move,
    RunKernel,
    RunState,
    domain_factors,
    highest,
    lowest,
    plain_rates,
)
from jaxfa.jumps.kernels.selection import entries, pick, pick_among
from jaxfa.jumps.models.ring import RingModel


def _products(pair: Array, factors: Array) -> tuple[Array, Array]:
    return pair.real * factors.real, pair.imag * factors.imag


def _outermost(layout: Layout, codes: Array) -> tuple[Array, Array]:
    """A block's first and last up spin. The search takes in one site past it, whose up spin lets the end site flip."""
    d, reach = -layout.first, 2 ** (layout.sites + 1) - 1
    return lowest(codes >> d & reach | reach + 1), highest(2 * (codes >> (d - 1) & reach) + 1) - 2


def _edge_rows(layout: Layout, number: Array, block: Blocks) -> tuple[Array, Array]:
    """The rows of `DomainKernel.edge_rates` for the runs that cover the block's left margin and its right one."""
    d, sites = -layout.first, layout.sites
    size = jnp.minimum(layout.L - number * sites, sites) if layout.L % sites else sites
    margin, (first, last) = 2**d - 1, _outermost(layout, block.codes)

    def row(side: int, spin: Array, beyond: Array, length: Array, pattern: Array) -> Array:
        owned = [(site >= 0) & (site < size) for site in (spin + 2 * side - 1, spin)]
        found = ((length * 2 + side) * 4 + owned[0] + 2 * owned[1]) << d | pattern & margin
        return jnp.where(beyond & margin == 0, found, 0)

    after_last = d + sites - 1 - last
    return (
        row(0, first, block.codes, (block.runs & LOW) + d + first, block.codes >> (d + first + 1)),
        row(1, last, block.codes >> (d + sites), (block.runs >> HALF) + after_last, 4 * block.codes >> last + 2),
    )


class DomainKernel(RunKernel):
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
    plain_rates: Array

    def __init__(self, model: RingModel, control: DomainPotential, s: Array, tilt: Array) -> None:
        (layout, factors), d = domain_factors(model, control, tilt), control.d
        self.layout, self.plain_rates, self.count_factors = layout, plain_rates(model), lax.complex(*factors.by_count)
        rates = stored(jnp.where(factors.closed, factors.rates, 0))
        self.site_rates = in_rows(rates)
        self.inner_rates = lax.complex(*(jnp.sum(rates * flips, axis=1) for flips in (~factors.up, factors.up)))

        patterns = np.arange(2**d)
        edges = (2 * patterns + 1) << d, patterns | 2**d
        windows = np.array([[2 * edges[0] % 2**layout.width, edges[0]], [edges[1] // 2, edges[1]]]).swapaxes(1, 2)
        owned = np.arange(4)[:, None, None] >> np.arange(2) & 1
        by_run = factors.by_run[:, None, None, None] * (factors.window_rates[windows][:, None] * owned)
        self.edge_rates = lax.complex(*by_run.reshape(-1, 2).T)

    def survey(self, state: RunState) -> Survey:
        def pairs(number: Array, block: Blocks, _: None) -> Array:
            edges = [look_up(self.edge_rates, row) for row in stored(_edge_rows(self.layout, number, block))]
            return add_up([look_up(self.inner_rates, self.layout.row(number, block.codes)), *edges])

        def block_rate(_: Array, pair: Array, by_count: Array) -> Array:
            return add_up(_products(pair, by_count))

        by_count = stored(look_up(self.count_factors, state.counts & LOW))
        rates = over_blocks(block_rate, over_blocks(pairs, state.blocks), by_count)
        escape_rate = total(rates)
        return Survey(escape_rate, escape_rate - self.plain_escape_rate(state), None, None, (rates, by_count))

    def choose(self, state: RunState, menu: tuple[Array, Array], uniform: Array) -> tuple[Move, None]:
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
