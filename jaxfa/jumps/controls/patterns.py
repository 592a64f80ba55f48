"""Tables of patterns, as further terms of the trial function of a lattice model or of a long array."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import dct

from jaxfa.core.control import Terms
from jaxfa.core.fusion import look_up, stored
from jaxfa.jumps.controls.array import ArrayPotential, States, writes_at
from jaxfa.jumps.controls.pair import local_form
from jaxfa.jumps.controls.shapes import Shape, compact_shape, shapes_of, sites_at, written_slots
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.local import LatticeModel

LOOK_UP = 6.0  # the work of one entry of a table, with its derivatives by the field


@functools.lru_cache(8)
def cluster_tables(shapes: tuple[Shape, ...]) -> np.ndarray:
    """[pattern, cluster], with the shapes end to end. A cluster is a product of cosines of the levels of a few sites.

    Clusters that a translation relates have the same sum over the sites, so only one of them is kept. Those within a
    stencil come first, and small ones before large ones, so any leading part makes a sensible trial function.
    """
    clusters, ends = {}, np.cumsum([len(shape.digits) for shape in shapes])
    for number, shape in enumerate(shapes):
        for orders in shape.digits[1:]:
            places = np.array(shape.places)[members := np.flatnonzero(orders)]
            shifted = places - places.min(axis=0) * (not shape.lattice.is_graph)
            name = frozenset(zip(map(tuple, shifted), orders[members], strict=True))
            rank = members[-1] >= shape.read, len(members), float(places.var(axis=0).sum().round(9)), orders.sum()
            clusters[name] = min(clusters.get(name, own := (rank, number, tuple(orders))), own)
    tables, cosines = np.zeros((ends[-1], len(clusters))), np.asarray(dct(np.eye(shapes[0].levels), norm="ortho"))
    for column, (_, number, orders) in enumerate(sorted(clusters.values())):
        digits = shapes[number].digits
        tables[ends[number] - len(digits) : ends[number], column] = cosines[digits, orders].prod(axis=1)
    return tables


def _blank(shapes: tuple[Shape, ...], writes: list[np.ndarray]) -> tuple[np.ndarray, float, tuple[Shape, ...]]:
    work = LOOK_UP * sum(shape.touched(written)[0].size for shape in shapes for written in writes)
    return np.zeros(cluster_tables(shapes).shape[1]), work, shapes


class Tables(Terms):
    """U = Σ_shapes Σ_anchors table(the pattern of states on that shape). A site beyond an edge counts as state 0."""

    shapes: tuple[Shape, ...] = eqx.field(static=True)

    def _levels(self, states: Array) -> Array:
        return jnp.clip(states, 0, self.shapes[0].levels - 1).astype(jnp.int32)

    def _entries(self, config: Array) -> tuple[Array, list[Array]]:
        """The tables end to end, and for each shape the entry of every anchor."""
        levels = jnp.append(self._levels(config), 0)
        starts = np.cumsum([0, *(len(shape.digits) for shape in self.shapes)], dtype=np.int32)
        entries = [
            start
            + sum(
                int(power) * look_up(levels, jnp.asarray(sites % len(levels)))
                for power, sites in zip(shape.powers, shape.sites, strict=True)
            )
            for start, shape in zip(starts, self.shapes, strict=False)
        ]
        return jnp.matmul(cluster_tables(self.shapes), self.parameters), stored(entries)

    def __call__(self, config: Array) -> Array:
        table, entries = self._entries(config)
        return look_up(table, jnp.concatenate(entries)).sum()

    def _changes(self, looked: tuple[Array, list[Array]], written: np.ndarray, olds: Any, news: Any) -> Array:
        """ΔU of moves that replace the states `olds` by `news` at the sites `written`. All are [write, move]."""
        (table, entries), change = looked, jnp.zeros(written.shape[1])
        steps = stored([self._levels(jnp.asarray(b)) - self._levels(a) for a, b in zip(olds, news, strict=True)])
        for shape, own in zip(self.shapes, entries, strict=True):
            anchors, weights = shape.touched(written)
            before = look_up(own, jnp.asarray(anchors))
            after = before + sum(step * weight.astype(np.int32) for step, weight in zip(steps, weights, strict=True))
            before, after = stored((before, after))
            change += sum(look_up(table, after) - look_up(table, before))
        return change


class Patterns(Tables):
    """For a model with a local rule."""

    @classmethod
    def of(cls, model: LatticeModel) -> "Patterns":
        return cls(*_blank(shapes_of(model), [sites_at(model.lattice, slots) for slots in written_slots(model)]))

    def changes(self, model: Model, config: Array) -> Array:
        local, flat, looked, by_kind = local_form(model), jnp.ravel(config), self._entries(config), []
        for move in local.rule_at(flat)[0]:
            news = {-1: move.state} | (move.neighbours or {})
            written = sites_at(local.lattice, list(news))
            olds = [flat, *(flat[np.maximum(sites, 0)] for sites in written[1:])]
            by_kind.append(self._changes(looked, written, olds, news.values()))
        return jnp.stack(by_kind, axis=0 if local is model else 1).ravel()


class ArrayPatterns(Tables):
    """For a plain model, with the sites and the states of its array control."""

    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    states: States = eqx.field(static=True)

    @classmethod
    def of(cls, control: ArrayPotential) -> "ArrayPatterns":
        places = np.asarray(control.places)
        blank = _blank(compact_shape(*control.pair.shape), [places])
        return cls(*blank, tuple(map(tuple, places.tolist())), control.states)

    def _entries(self, config: Array) -> tuple[Array, list[Array]]:
        return super()._entries(self.states(jnp.ravel(config)))

    def changes(self, model: Model, config: Array) -> Array:
        olds, news, _ = writes_at(model, config, places := np.array(self.places))
        return self._changes(self._entries(config), places, self.states(olds), self.states(news))
