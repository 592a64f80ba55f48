"""The kernel for a local rule on a large hypercubic lattice, with no control.

A clone holds one word for each tile of sites, and the sum of its rates. So it is cheap to copy, and a jump evaluates
the rule only in the few tiles around it.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import add_up, partial_sums, total
from jaxfa.jumps.kernels.kernel import Kernel, Survey
from jaxfa.jumps.kernels.lattice import Write, across, writes_at
from jaxfa.jumps.kernels.selection import entries, pick, pick_by_sums
from jaxfa.jumps.kernels.tiles import Tiles, best_tiles
from jaxfa.jumps.models.lattice import Site
from jaxfa.jumps.models.local import LatticeModel

FEWEST_SITES = 64  # from which this is quicker than evaluating the rule everywhere


class PackedState(NamedTuple):
    """Each array is [tile, clone]."""

    words: Array
    rates: Array
    integrands: Array | None


class _View(NamedTuple):
    """What the rule sees in some tiles. Each place has its bits at the same position of every word."""

    tile: Array
    own: Array
    around: list[Array]  # by slot
    present: list[Array] | None


def _either(words: list[Array]) -> Array:
    return functools.reduce(operator.or_, words)


class PackedKernel(Kernel):
    model: LatticeModel
    tiles: Tiles = eqx.field(static=True)
    s: Array
    bounds: Array  # on a rate and on the integrand, with room for rounding

    def __init__(self, model: LatticeModel, control: None, s: Array, tilt: Array) -> None:
        moves = eqx.filter_eval_shape(model.rule_at, jnp.zeros(model.lattice.sites, int))[0]
        written = tuple(sorted({slot for move in moves for slot in move.neighbours or ()}))
        self.model, self.s, self.tiles = model, s, best_tiles(model.lattice, int(model.states), written)
        self.bounds = (1 + 1e-5) * jnp.array([model.max_rate, model.max_integrand], float)

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        return 60 + 4 * moves / sites**0.5

    def _view(self, words: Array, tile: Array) -> _View:
        """`tile` has the clones on its last axis. The view is flat, since XLA vectorises one long axis best."""
        tiles, slots = self.tiles, range(len(self.model.lattice.offsets))
        places = look_up(jnp.array([*map(tiles.shifted, tiles.read)]).ravel(), self._rows(len(tiles.read), tile))
        near = dict(zip(tiles.read, stored(entries(words, stored(places))).reshape(len(tiles.read), -1), strict=True))

        def seen(shift: Any, bits: int, mask: int) -> Array:
            return (near[shift] >> bits if bits >= 0 else near[shift] << -bits) & np.uint32(mask)

        around = [_either([seen(*source, mask) for source, mask in tiles.sources(slot).items()]) for slot in slots]
        present = None
        if self.model.lattice.open:
            present = stored([look_up(jnp.asarray(tiles.present(slot)), tile.ravel()) for slot in slots])
            around = list(map(operator.and_, around, present))
        return _View(tile.ravel(), near[(0,) * len(tiles.shape)], around, present)

    def _rows(self, count: int, tile: Array) -> Array:
        """Where these tiles lie in each row of a flattened table."""
        return tile + self.tiles.sites.shape[1] * np.arange(count, dtype=np.int32).reshape(-1, *[1] * tile.ndim)

    def _site(self, view: _View, place: Any) -> Site:
        def state(word: Array) -> Array:
            return (word >> jnp.uint32(place * self.tiles.bits) & 2**self.tiles.bits - 1).astype(int)

        around = jnp.stack([state(word) for word in view.around])
        present = jnp.ones(around.shape, bool) if view.present is None else jnp.stack([*map(state, view.present)]) > 0
        index = look_up(jnp.asarray(self.tiles.sites).ravel(), place * self.tiles.sites.shape[1] + view.tile)
        return Site(index, state(view.own), around, present)

    def _rates(self, site: Site) -> list[Array]:
        rates = (move.rate for move in self.model._moves_at(site))
        return [jnp.where((rate >= 0) & (rate <= self.bounds[0]), rate, jnp.nan) for rate in rates]  # type: ignore

    def _by_place(self, function: Callable[[Site], Any], view: _View) -> list[Any]:
        traced_once = jax.jit(lambda place: across(function, self._site(view, place)), inline=True)
        return [traced_once(np.int32(place)) for place in range(self.tiles.size)]

    def _sums(self, words: Array, tile: Array) -> tuple[Array, Array | None]:
        """Of the rates and of the integrand in these tiles."""
        view = self._view(words, tile)

        def summed(function: Callable[[Site], Array]) -> Array:
            return stored(add_up(self._by_place(function, view))).reshape(tile.shape)

        integrands = summed(self.model._integrand_at) if self.model._integrates else None
        return summed(lambda site: add_up(self._rates(site))), integrands

    def _positions(self) -> np.ndarray:
        return self.tiles.bits * np.arange(self.tiles.size, dtype=np.uint32)

    def encode(self, configs: Array) -> PackedState:
        spins = configs.reshape(len(configs), -1).T[self.tiles.sites].astype(jnp.uint32)
        words = stored(jnp.sum(spins << self._positions()[:, None, None], axis=0, dtype=jnp.uint32))
        tile = jnp.broadcast_to(jnp.arange(len(words), dtype=jnp.int32)[:, None], words.shape)
        return PackedState(words, *self._sums(words, tile))

    def decode(self, state: PackedState) -> Array:
        tiles, axes = self.tiles, len(self.tiles.shape)
        spins = state.words.T[..., None] >> self._positions() & 2**tiles.bits - 1
        mingled = np.arange(1, 2 * axes + 1).reshape(2, -1).ravel("F").tolist()
        split = spins.reshape(-1, *tiles.grid, *tiles.shape).transpose(0, *mingled)
        return split.reshape(-1, *tiles.lattice.shape).astype(jnp.int32)

    def survey(self, state: PackedState) -> Survey:
        escape_rate = add_up(list((sums := partial_sums(state.rates))[-1]))
        if state.integrands is None:
            return Survey(escape_rate, jnp.zeros_like(escape_rate), None, None, sums)
        integrand = total(state.integrands)
        return Survey(escape_rate, -self.s * integrand, integrand, ~(jnp.abs(integrand) <= self.bounds[1]), sums)

    def choose(self, state: PackedState, menu: Any, uniform: Array) -> tuple[tuple[Array, list[Write]], Array]:
        tile, uniform = stored(pick_by_sums(menu, uniform))
        view = stored(self._view(state.words, tile))
        places = np.arange(self.tiles.size, dtype=np.int32)
        rates = jax.vmap(lambda place: across(self._rates, self._site(view, place)))(places)
        kind, place = jnp.divmod(stored(pick(stored(jnp.concatenate(rates)), uniform)[0]), self.tiles.size)
        writes, increment = writes_at(self.model, self._site(view, place), kind)
        return stored(((tile, writes), increment))

    def apply(self, state: PackedState, move: tuple[Array, list[Write]], go: Array) -> PackedState:
        (tile, writes), words, tiles = move, state.words, self.tiles
        numbers, is_valid = jnp.arange(len(words), dtype=jnp.int32)[:, None], True
        place_of, tile_of = np.divmod(np.argsort(tiles.sites.ravel()).astype(np.int32), len(words))
        for site, old, new in writes:
            is_valid &= ~go | (new >= 0) & (new < self.model.states)
            position = look_up(jnp.asarray(self._positions()[place_of]), site)
            change = jnp.where(go & is_valid, old ^ new, 0).astype(jnp.uint32) << position
            there, change = stored((look_up(jnp.asarray(tile_of), site), change))
            words ^= jnp.where(numbers == there, change, 0)
        table = jnp.array([*map(tiles.shifted, tiles.touched)]).ravel()
        touched = stored(look_up(table, self._rows(len(tiles.touched), tile)))
        rates, integrands = self._sums(words := stored(words), touched)

        def renewed(sums: Array, new: Array) -> Array:
            for row, values in zip(touched, new, strict=True):
                sums = jnp.where(numbers == row, values, sums)
            return sums

        # A state that does not fit stops the clone, and the check of the model then names the fault.
        return PackedState(words, *jax.tree.map(renewed, state[1:], (jnp.where(is_valid, rates, jnp.nan), integrands)))
