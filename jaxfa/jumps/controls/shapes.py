"""The shapes of sites whose patterns a trial function counts. They come from the sites that the model's rule reads."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import jit_unoptimised
from jaxfa.jumps.models.lattice import Lattice, Offset, Site
from jaxfa.jumps.models.local import LatticeModel

MOST_PATTERNS = 512  # of all shapes together, if each can still hold a bond. A fit costs their square
MOST_LEVELS = 4  # that a site with ordered states is told apart by. Any higher state counts as the last
TRIALS = 256  # neighbourhoods in which each slot is changed, to see whether the rule reads it


@jit_unoptimised
def _outputs(model: LatticeModel, states: Array) -> list[Array]:
    """What each kind of move, and then the integrand, gives for rows of states. The site's own state comes last."""

    def one(states: Array) -> list[Array]:
        site = Site(jnp.asarray(model.lattice.sites // 2), states[-1], states[:-1], jnp.ones(len(states) - 1, bool))
        by_kind = [
            jnp.array([rate, increment, state, *(written or {}).values()], float)
            for rate, state, written, increment in model._moves_at(site)
        ]
        return [*by_kind, model._integrand_at(site)[None]]

    return jax.vmap(one)(states)


def _slots_read(model: LatticeModel, levels: int) -> list[np.ndarray]:
    slots = model.lattice.neighbours.shape[1]
    states = np.random.default_rng(0).integers(levels, size=(TRIALS, slots + 1))
    changed = (states + np.eye(slots + 1, dtype=int)[:, None]) % levels
    changed[-1] = states
    found = (np.reshape(x, (slots + 1, -1)) for x in _outputs(model, changed.reshape(-1, slots + 1)))
    return [np.flatnonzero((np.nan_to_num(x) != np.nan_to_num(x[-1])).any(axis=1)) for x in found]


def written_slots(model: LatticeModel) -> list[list[int]]:
    """For each kind of move, with -1 for the site itself."""
    moves = jax.eval_shape(model.rule_at, jax.ShapeDtypeStruct((model.lattice.sites,), jnp.int32))[0]
    return [[-1, *(move.neighbours or ())] for move in moves]


def sites_at(lattice: Lattice, slots: list[int]) -> np.ndarray:
    """[slot, site]"""
    return np.c_[lattice.neighbours, np.arange(lattice.sites)].T[slots]


@dataclasses.dataclass(frozen=True)
class Shape:
    """Places around an anchor: offsets, or on a graph slots, where (-1,) is the anchor. The rule reads the first."""

    lattice: Lattice
    places: tuple[Offset, ...]
    read: int
    levels: int

    @functools.cached_property
    def sites(self) -> np.ndarray:
        """[place, anchor], with -1 beyond an edge."""
        lattice = self.lattice
        if lattice.is_graph:
            return sites_at(lattice, [slot for (slot,) in self.places])
        # Beside an edge, some anchors lie outside.
        low, high = (extreme(self.places, axis=0) * lattice.open for extreme in (np.min, np.max))
        anchors = np.indices(lattice.shape + high - low).reshape(len(low), -1).T - high
        places = anchors + np.array(self.places)[:, None]
        beyond = lattice.open & (places // lattice.shape != 0).any(axis=-1)
        return np.where(beyond, -1, np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), lattice.shape, "wrap"))

    @functools.cached_property
    def digits(self) -> np.ndarray:
        """[pattern, place]. A pattern's number has its levels as digits, with the first place as the lowest."""
        return np.arange(self.levels ** len(self.places))[:, None] // self.powers % self.levels

    @property
    def powers(self) -> np.ndarray:
        return self.levels ** np.arange(len(self.places))

    def touched(self, written: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For moves that write to these sites, given as [write, move]: the anchors whose patterns change, as
        [turn, move], and what one more level at each of those sites adds to their numbers, as [write, turn, move].
        """
        places, anchors = np.nonzero(self.sites >= 0)
        order = np.argsort(members := self.sites[places, anchors], kind="stable")
        turns = np.arange(len(order)) - np.searchsorted(members[order], members[order])
        owners = np.zeros((turns.max() + 1, self.lattice.sites), int)
        owners[turns, members[order]] = anchors[order]
        found = np.concatenate([owners[:, each] for each in written])
        weights = np.array(
            [np.tensordot(self.powers, self.sites[:, found] == each, 1) * (each >= 0) for each in written]
        )
        weights *= np.array([(found[:turn] != row).all(axis=0) for turn, row in enumerate(found)])
        is_needed = weights.any(axis=(0, 2))
        return found[is_needed], weights[:, is_needed]


def _grown(lattice: Lattice, stencil: list[Offset], size: int) -> tuple[Offset, ...]:
    """At most so many places: the stencil, and then whole shells of the sites that lie nearest to its centre."""
    if lattice.is_graph:
        return tuple(stencil[:size])
    centre = np.mean(stencil, axis=0)

    def distance(offset: Offset) -> float:
        return round(math.dist(offset, centre), 9)

    # On a small periodic lattice, several offsets lead to one site.
    found = list({lattice._wrapped(x): x for x in sorted(stencil, key=distance)[:size]}.values())
    around = itertools.product(*(range(-min(size, side - 1), min(size, side - 1) + 1) for side in lattice.shape))
    for _, shell in itertools.groupby(sorted(around, key=distance), distance):
        taken = set(map(lattice._wrapped, found))
        more = list({lattice._wrapped(x): x for x in shell if lattice._wrapped(x) not in taken}.values())
        if len(found) + len(more) > size:
            break
        found += more
    return tuple(found)


def _levels(states: int, ordered: bool) -> int:
    return min(states, MOST_LEVELS if ordered else math.isqrt(MOST_PATTERNS))


def _shapes(lattice: Lattice, stencils: list[list[Offset]], levels: int) -> tuple[Shape, ...]:
    size = max(2, int(math.log(MOST_PATTERNS / len(stencils), levels) + 1e-9))
    grown = [(_grown(lattice, stencil, size), len(stencil)) for stencil in stencils]
    return tuple(Shape(lattice, found, min(read, len(found)), levels) for found, read in grown)


def compact_shape(lattice: Lattice, states: int, ordered: bool) -> tuple[Shape, ...]:
    """A site and those nearest to it, for a model that does not say what its moves read."""
    return _shapes(lattice, [[(0,) * len(lattice.shape)]], _levels(states, ordered))


def shapes_of(model: LatticeModel) -> tuple[Shape, ...]:
    """One for each stencil that a kind of move or the integrand reads, unless another holds it."""
    lattice, levels = model.lattice, _levels(int(model.states), model.ordered)
    slots = range(lattice.neighbours.shape[1])
    places = [(slot,) for slot in (*slots, -1)] if lattice.is_graph else [*lattice.offsets, (0,) * len(lattice.shape)]
    read = [*zip(_slots_read(model, levels), [*written_slots(model), []], strict=True)]
    stencils = {frozenset(places[slot] for slot in (-1, *seen, *written)) for seen, written in read}
    # On a graph a slot has no direction, so one shape holds them all.
    stencils = {frozenset(places)} if lattice.is_graph else stencils
    stencils = sorted(sorted(each) for each in stencils if not any(each < other for other in stencils))
    return _shapes(lattice, stencils, levels)
