"""Entropy production as the observable of any jump model."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.chain import Chain
from jaxfa.jumps.models.derived import Derived
from jaxfa.jumps.models.hamiltonian import Hamiltonian
from jaxfa.jumps.models.lattice import Offset
from jaxfa.jumps.models.local import LatticeModel, Move, Site
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.validation import check_shapes

MOST_WORK = 2**22  # moves² × entries, which is what one jump of a plain model costs
NO_REVERSE = "the entropy production is infinite, because move {} has no reverse"


def _log_ratio(rate: Any, forward: Any, backward: Any) -> Array:
    """NaN marks a move with no reverse. An infinity would only forbid it, silently."""
    return jnp.where(rate > 0, jnp.where(backward > 0, jnp.log(forward / backward), jnp.nan), 0)


class _Entropy(Derived):
    """Finds the reverse of each move by trying them all."""

    _faulty_increment = NO_REVERSE
    _derivation = "entropy_production"

    def increments(self, config: Array) -> Array:
        rates = self.rates(config)

        def rate_between(here: Array, there: Array) -> Array:
            joins = jax.vmap(lambda move: (self.apply(here, move) == there).all())(moves)
            return jnp.where(joins, self.rates(here), 0).sum()

        def increment(move: Array) -> Array:
            after = self.apply(config, move).astype(config.dtype)
            return _log_ratio(rates[move], rate_between(config, after), rate_between(after, config))

        moves = jnp.arange(len(rates), dtype=jnp.int32)
        return lax.map(increment, moves, batch_size=max(1, 2**10 // (len(rates) * config.size)))

    def integrand(self, config: Array) -> Array:
        return jnp.zeros(())

    def images(self, key: Array, config: Array) -> Array:
        return self.inner.images(key, config)

    @property
    def _integrates(self) -> bool:
        return False

    @property
    def max_rate(self) -> Any:
        return self.inner.max_rate


class _Patch:
    """Sites by their offset from one centre, with the moves that the `model` has at each."""

    def __init__(self, model: LatticeModel, sites: dict[Offset, tuple[Any, Any, Any]]) -> None:
        self.model, self.sites = model, sites  # each site's number, its state and whether it is there
        self.moves = functools.cache(self._moves)

    def _moves(self, anchor: Offset) -> list[tuple[Move, dict[Offset, Any]]]:
        """Each kind of move at this offset, and what it writes."""
        places, (index, state, is_there) = _around(self.model, anchor), self.sites[anchor]
        _, states, present = (jnp.stack(part) for part in zip(*map(self.sites.get, places[:-1]), strict=True))  # type: ignore
        found = []
        for move in self.model._moves_at(Site(jnp.maximum(index, 0), state, states, present)):
            writes = {places[slot]: new for slot, new in ({-1: move.state} | (move.neighbours or {})).items()}
            found.append((move._replace(rate=jnp.where(is_there, move.rate, 0)), writes))
        return found

    def after(self, writes: dict[Offset, Any]) -> "_Patch":
        return _Patch(
            self.model, self.sites | {k: (self.sites[k][0], new, self.sites[k][2]) for k, new in writes.items()}
        )

    def rate_to(self, other: "_Patch", changed: set[Offset], anchors: list[Offset]) -> Any:
        """Of all the moves that lead to a patch which differs from this one at most in the `changed` sites."""
        rate = 0.0
        for move, writes in itertools.chain(*map(self.moves, anchors)):
            if changed & set(writes):
                agree = [writes.get(k, self.sites[k][1]) == other.sites[k][1] for k in sorted(changed | set(writes))]
                rate += jnp.where(functools.reduce(jnp.logical_and, agree), move.rate, 0)
        return rate


def _around(model: LatticeModel, anchor: Offset) -> list[Offset]:
    """The offset of each slot of the site at `anchor`, with that site last."""
    return [model.lattice._wrapped(np.add(anchor, step)) for step in (*model.lattice.offsets, 0)]


def _anchors(model: LatticeModel) -> list[Offset]:
    """The offsets of the sites whose moves write to a site that one of the centre's does."""
    slots, whole = len(model.lattice.offsets), jax.ShapeDtypeStruct((), jnp.int32)
    site = Site(whole, whole, jax.ShapeDtypeStruct((slots,), jnp.int32), jax.ShapeDtypeStruct((slots,), bool))  # type: ignore
    places = _around(model, (0,) * len(model.lattice.shape))
    written = {
        places[slot] for move in eqx.filter_eval_shape(model._moves_at, site) for slot in (-1, *(move.neighbours or ()))
    }
    return sorted({model.lattice._wrapped(np.subtract(a, b)) for a in written for b in written})


class _LocalEntropy(LatticeModel):
    """A rule on a stencil that is wide enough to hold the reverse of each move. It keeps the lattice's fast kernel."""

    _faulty_increment = NO_REVERSE
    _derivation = "entropy_production"
    inner: LatticeModel
    anchors: tuple[Offset, ...] = eqx.field(static=True)
    offsets: tuple[Offset, ...] = eqx.field(static=True)  # type: ignore

    def __init__(self, inner: LatticeModel) -> None:
        self.lattice, self.inner, self.anchors = inner.lattice, inner, tuple(_anchors(inner))
        needed = {place for anchor in self.anchors for place in _around(inner, anchor)}
        self.offsets = tuple(sorted(place for place in needed if any(place)))

    def moves(self, site: Site) -> list[Move]:
        centre, numbers = (0,) * len(self.lattice.shape), jnp.asarray(self.lattice.neighbours)[site.index]
        sites = {place: (numbers[k], site.neighbours[k], site.present[k]) for k, place in enumerate(self.offsets)}
        before, found = _Patch(self.inner, sites | {centre: (site.index, site.state, jnp.array(True))}), []
        for move, writes in before.moves(centre):
            after, rivals = before.after(writes), (set(writes), list(self.anchors))
            increment = _log_ratio(move.rate, before.rate_to(after, *rivals), after.rate_to(before, *rivals))
            others: Any = {self.offsets.index(place): new for place, new in writes.items() if place != centre}
            found.append(Move(move.rate, writes[centre], others, increment))
        return found

    def initial(self, key: Array) -> Array:
        return self.inner.initial(key)

    def confined(self, key: Array, extent: Array) -> Array:
        return self.inner.confined(key, extent)

    def images(self, key: Array, config: Array) -> Array:
        return self.inner.images(key, config)

    def order_parameter(self, config: Array) -> Array:
        return self.inner.order_parameter(config)

    def _census(self) -> tuple[int, int]:
        return self.inner._census()

    states = property(lambda self: self.inner.states)  # type: ignore
    ordered = property(lambda self: self.inner.ordered)  # type: ignore
    absorbing = property(lambda self: self.inner.absorbing)  # type: ignore
    max_rate = property(lambda self: self.inner.max_rate)  # type: ignore
    _source = property(lambda self: self.inner._source)  # type: ignore


def _chain_entropy(chain: Chain) -> Chain:
    rates = chain.matrix
    rows, columns = rates.tocoo().coords
    if not (backward := rates[columns, rows]).all():
        cause = f"the jump from {rows[np.argmin(backward)]} to {columns[np.argmin(backward)]} has no reverse"
        raise ModelError(f"{type(chain).__name__}: the entropy production is infinite, because {cause}")
    (increments := rates.copy()).data = np.log(rates.data / backward)
    return Chain(rates, increments)


def entropy_production(model: Model) -> Model:
    """The same dynamics, in which each jump adds log(rate / rate of its reverse) to A. Then G(s) = G(1 - s).

    Moves that join the same two configurations count as one, with the sum of their rates. A move with no reverse is
    refused when it is met.

    >>> from jaxfa import Exclusion
    >>> model = entropy_production(Exclusion(L=4, particles=1, right=np.e, left=1.0))
    >>> sorted(model.increments(jnp.array([1, 0, 0, 0])).round(3).tolist())
    [-1.0, 0.0, 0.0, 1.0]
    """
    if not isinstance(model, Model) or isinstance(model, Hamiltonian):
        raise SettingError("observable", f"entropy is for jump processes, and {type(model).__name__} is none")
    blank, moves = check_shapes(model)
    if isinstance(model, Chain):
        return _chain_entropy(model)
    if isinstance(model, RingModel):
        return _LocalEntropy(model.on_lattice())
    if isinstance(model, LatticeModel) and not model.lattice.is_graph:
        return _LocalEntropy(model)
    if moves**2 * blank.size > MOST_WORK:
        cause = f"entropy must try each of the {moves} moves as the reverse of each other, which is too slow"
        raise SettingError("observable", f"{cause}; write the model as a LatticeModel, or give its increments")
    return _Entropy(model)
