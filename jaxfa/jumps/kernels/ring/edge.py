"""The fast kernel for the edge control.

A flip near the edges of two long runs feels both, so no table can hold a block's sum. Each block multiplies three rows
of rates instead: one for its code, and one for each of the runs that reach the code's ends.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import total
from jaxfa.jumps.controls.edge import DEPTH, PATTERNS, SHORT, EdgePotential, toggled
from jaxfa.jumps.kernels.kernel import Survey
from jaxfa.jumps.kernels.ring.blocks import VECTOR, Layout, in_rows
from jaxfa.jumps.kernels.ring.runs import (
    HALF,
    LOW,
    Blocks,
    Move,
    RunKernel,
    RunState,
    code_ends,
    domain_factors,
    highest,
    lowest,
    plain_rates,
)
from jaxfa.jumps.kernels.selection import entries, pick, pick_among
from jaxfa.jumps.models.ring import RingModel

FELT = DEPTH + 2  # flips that feel an edge: the run's last spin, the up spin that ends it, and the pattern
STRIDE = VECTOR + FELT  # ones lie between the strips of the table, so that a row can be cut out at any offset
NEAR = 2 * PATTERNS  # a flip that moves the edge brings one more spin into the pattern


def _mirrored(bits: int) -> np.ndarray:
    return np.array([int(f"{code:0{bits}b}"[::-1], 2) for code in range(2**bits)])


def _strips(own: Array, other: Array, by_run: Array) -> Array:
    """The factors of those flips, from the run outwards, by its length and its far and near patterns."""
    L = len(own)
    length, far, near = np.ix_(np.arange(L), np.arange(PATTERNS), np.arange(NEAR))
    now = own[length, near % PATTERNS]

    def moved(step: int, pattern: np.ndarray, distance: np.ndarray) -> Array:
        """The far edge feels the new length, and if the run nearly fills the ring its pattern holds the flip."""
        after, seen = np.clip(length + step, 0, L - 1), toggled(far, distance)
        return own[after, pattern] - now + other[after, seen] - other[length, seen]

    changes = [moved(-1, (2 * near + 1) % PATTERNS, L - length), moved(1, near // 2, L - length - 1)]
    changes += [own[length, near % PATTERNS ^ 1 << bit] - now for bit in range(DEPTH)]
    factors = jnp.exp(-jnp.stack(jnp.broadcast_arrays(*changes), axis=-1) / 2)
    return factors * jnp.pad(by_run[:L], ((0, 0), (0, DEPTH)), constant_values=1)[:, None, None]


def _cut(table: Array, starts: Array) -> Array:
    """The row that begins at each place of a flat table."""
    numbers = lax.GatherDimensionNumbers(offset_dims=(starts.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
    return lax.gather(table, starts.astype(jnp.uint32)[..., None], numbers, (VECTOR,), mode="promise_in_bounds")


class EdgeKernel(RunKernel):
    """FA or East under an `EdgePotential`."""

    lanes: ClassVar[int] = 112
    patience: ClassVar[float] = 1.3
    layout: Layout
    site_rates: Array  # by block and site, and negative for a flip down
    strips: Array  # by side, length and the two patterns as they lie in the codes
    count_factors: tuple[Array, Array]  # for flips up and down, a row by the number of up spins
    plain_rates: Array

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        return 36 + 2 * sites

    def __init__(self, model: RingModel, control: EdgePotential, s: Array, tilt: Array) -> None:
        self.layout, factors = domain_factors(model, control, tilt)
        self.site_rates, self.plain_rates = in_rows(jnp.where(factors.up, -1, 1) * factors.rates), plain_rates(model)
        up, down = (jnp.repeat(factor[:, None], VECTOR, axis=1) for factor in factors.by_count)
        self.count_factors = up, -down
        energy = control.edge_energy()
        left, right = jax.vmap(_strips, (0, 0, None))(energy, energy[::-1], factors.by_run)
        strips = jnp.stack([left[:, _mirrored(DEPTH)], right[:, :, _mirrored(DEPTH + 1), ::-1]]).reshape(-1, FELT)
        self.strips = jnp.pad(strips, ((0, 1), (VECTOR, 0)), constant_values=1).ravel()

    def _starts(self, blocks: Blocks) -> tuple[Array, Array]:
        """Where each block's rows begin in `strips`, for the run at the left end of its code and that at the right."""
        layout, L, d, codes = self.layout, self.layout.L, -self.layout.first, blocks.codes
        start, end = code_ends(layout, jnp.arange(layout.blocks, dtype=jnp.int32)[:, None])
        first, last = lowest(codes | 2**layout.bits), highest(2 * codes + 1) - 1
        left, right = blocks.runs & LOW, blocks.runs >> HALF

        def place(side: int, length: Array, far_edge: Array, near: Array, offset: Array) -> Array:
            far_edge = jnp.where(far_edge < 0, far_edge + L, jnp.where(far_edge >= L, far_edge - L, far_edge))
            number = lax.div(far_edge, jnp.int32(layout.sites))
            far = entries(codes, number) >> (far_edge - number * layout.sites + d + (1 if side else -DEPTH))
            # A short run needs no patterns, and leaving them out keeps its strip in the cache.
            patterns = jnp.where(length < SHORT, 0, (far & (PATTERNS - 1)) * NEAR + (near & (NEAR - 1)))
            strip = (side * L + jnp.minimum(length, L - 1)) * PATTERNS * NEAR + patterns
            return strip * STRIDE + jnp.clip(VECTOR + offset, 0, STRIDE)

        return (
            place(0, left + first, start - left - 1, codes >> (first + 1), d + 1 - first),
            place(1, right + layout.bits - 1 - last, end + right + 1, codes * 2 * NEAR >> (last + 1), d + DEPTH - last),
        )

    def survey(self, state: RunState) -> Survey:
        blocks, codes = self.layout.blocks, state.blocks.codes
        own = look_up(self.site_rates, self.layout.row(jnp.arange(blocks, dtype=jnp.int32)[:, None], codes))
        sides = [_cut(self.strips, starts) for starts in stored(self._starts(state.blocks))]
        by_count = [look_up(table, state.counts & LOW) for table in self.count_factors]
        own, left, right, up, down = (part.reshape(*part.shape[:-2], -1) for part in stored([own, *sides, *by_count]))
        rates = stored(own * left * right * jnp.where(own < 0, down, up))
        by_slot = stored(total(rates)).reshape(-1, VECTOR)
        escape_rate = stored(total(by_slot.T))
        return Survey(escape_rate, escape_rate - self.plain_escape_rate(state), None, None, (rates, by_slot))

    def choose(self, state: RunState, menu: tuple[Array, Array], uniform: Array) -> tuple[Move, None]:
        """The site within a block is chosen first, and then the block."""
        rates, by_slot = menu
        slot, uniform = stored(pick_among(list(by_slot.T), uniform))
        places = jnp.arange(0, rates.size, VECTOR, dtype=jnp.int32).reshape(len(rates), -1) + slot
        number = stored(pick(stored(look_up(rates.ravel(), places)), uniform)[0])
        return Move(number, stored(Blocks(*(entries(part, number) for part in state.blocks))), slot), None
