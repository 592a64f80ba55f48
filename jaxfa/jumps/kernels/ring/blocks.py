"""A ring cut into blocks of a few sites, for kernels that work by table look-up.

A block is stored as one integer, its code, which holds its spins and a margin on each side, so that all its rates
follow from the code alone. A jump picks a block and then a move within it. No proposal is rejected.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.fusion import stored
from jaxfa.jumps.controls.window import WindowPotential, move_window
from jaxfa.jumps.models.ring import RingModel, all_windows

CODE_BITS = 16  # larger tables fall out of a core's cache
VECTOR = 8  # floats


def in_rows(table: Array) -> Array:
    """A block table padded to whole vectors, so that looking up a row costs as little as one entry."""
    return jnp.pad(table, ((0, 0), (0, -table.shape[1] % VECTOR)))


def over_blocks(function: Callable, per_block: Any, per_clone: Any = None) -> Any:
    """Map `function(block number, block's data, clone's data)` over the clones, and then over the blocks."""
    numbers = jnp.arange(len(jax.tree.leaves(per_block)[0]), dtype=jnp.int32)
    return stored(jax.vmap(jax.vmap(function, (None, 0, 0)), (0, 0, None))(numbers, per_block, stored(per_clone)))


class Layout(eqx.Module):
    """How the ring is cut."""

    L: int = eqx.field(static=True)
    first: int = eqx.field(static=True)  # offset of the first spin that a move depends on
    width: int = eqx.field(static=True)  # number of spins that it depends on
    most: int = eqx.field(static=True)  # sites in a block. Longer blocks need fewer look-ups, in larger tables

    @property
    def sites(self) -> int:
        """Sites per block. No spin may appear twice in one code."""
        return max(1, min(self.most, min(CODE_BITS, self.L) - self.width + 1))

    @property
    def bits(self) -> int:
        return self.sites + self.width - 1

    @property
    def blocks(self) -> int:
        return -(-self.L // self.sites)

    def encode(self, configs: Array) -> Array:
        starts = np.arange(self.blocks) * self.sites + self.first
        spins = configs.T.astype(jnp.int32)[(starts[:, None] + np.arange(self.bits)) % self.L]
        return jnp.sum(spins << np.arange(self.bits, dtype=np.int32)[:, None], axis=1, dtype=jnp.int32)

    def decode(self, codes: Array) -> Array:
        block, site = np.divmod(np.arange(self.L, dtype=np.int32), self.sites)
        return (codes[block].T >> (site - self.first)) & 1

    def window(self, code: Array, site: Array | int) -> Array:
        """The code of the spins that the moves at one site of a block depend on."""
        return (code >> site) & (2**self.width - 1)

    def row_codes(self) -> Array:
        """The code of each row of a block table. A second half serves a last block that overshoots the ring."""
        return jnp.arange(2 ** (self.bits + (self.L % self.sites > 0)), dtype=jnp.int32)

    def row(self, number: Array, code: Array) -> Array:
        """A block's row in a block table."""
        return code | jnp.where(number == self.blocks - 1, 2**self.bits, 0) if self.L % self.sites else code

    def spread(self, table: Array) -> Array:
        """From a table by window, a block table with a second axis for the sites. Sites off the ring get 0."""
        codes, sites = self.row_codes()[:, None], jnp.arange(self.sites)
        off_ring = (codes >> self.bits == 1) & (sites >= self.L % self.sites)
        return jnp.where(jnp.expand_dims(off_ring, range(2, table.ndim + 1)), 0, table[self.window(codes, sites)])

    def invert(self, number: Array, code: Array, site: Array) -> Array:
        """A block's code after the spin at `site` of the ring is inverted."""
        bit = site - self.first - number * self.sites
        bit = jnp.where(bit < 0, bit + self.L, jnp.where(bit >= self.L, bit - self.L, bit))
        return code ^ jnp.where(bit < self.bits, 1 << bit, 0).astype(code.dtype)


class SiteTables(NamedTuple):
    """A rule and a window control, for every code of a move's window and every kind of move."""

    rates: Array
    controlled_rates: Array
    increments: Array
    integrand: Array


def site_tables(model: RingModel, control: WindowPotential, tilt: Array, most: int) -> tuple[Layout, SiteTables]:
    """Tabulate a model and a window control, for blocks of at `most` sites."""
    first, width = move_window(model, control.d)
    rule = model.rule(all_windows(2 * model.reach + 1))
    seen = (np.arange(2**width) >> (-model.reach - first)) % len(rule[0])
    rates, increments, integrand = (column[seen] for column in rule)
    controlled = rates * jnp.exp(jnp.where(rates > 0, -tilt * increments - control.change_table(model) / 2, 0))
    return Layout(model.L, first, width, most), SiteTables(rates, controlled, increments, integrand)
