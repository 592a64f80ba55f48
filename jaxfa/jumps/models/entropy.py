"""Entropy production as the observable of any jump model."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import jit_unoptimised
from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.models.base import Model, is_built_in
from jaxfa.jumps.models.chain import Chain
from jaxfa.jumps.models.derived import Derived
from jaxfa.jumps.models.hamiltonian import Hamiltonian
from jaxfa.jumps.models.lattice import Offset, Site
from jaxfa.jumps.models.local import LatticeModel, Move
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.validation import check_shapes

MOST_WORK = 2**22  # moves² × entries, which is what one jump of a plain model costs
Channel = tuple[Array, Array, Array]  # of the moves from one configuration to another: the count, least and most rate


def _channel(rates: Array) -> Channel:
    return jnp.sum(rates > 0), jnp.where(rates > 0, rates, jnp.inf).min(), rates.max()


def _is_paired(forward: Channel, backward: Channel) -> Array:
    """Whether it makes no difference which move is taken for the reverse of which."""
    return (forward[0] == backward[0]) & (forward[1] == forward[2]) & (backward[1] == backward[2])


def _log_ratio(rate: Any, forward: Channel, backward: Channel) -> Array:
    """NaN marks a move whose reverse is missing or ambiguous. An infinity would only forbid it, silently."""
    return jnp.where(rate > 0, jnp.where(_is_paired(forward, backward), jnp.log(rate / backward[2]), jnp.nan), 0)


def _channels(model: Model, config: Array, move: Array) -> tuple[Channel, Channel]:
    """The moves that do what this one does, and those that undo it. With `reverses`, only those of one kind count."""
    reverses = jnp.array((0,) if model.reverses is None else model.reverses, jnp.int32)
    alike = jnp.arange(len(model.rates(config)) // len(reverses), dtype=jnp.int32)
    after, kind = model.apply(config, move).astype(config.dtype), move // len(alike)

    def channel(here: Array, there: Array, kind: Array) -> Channel:
        moves = kind * len(alike) + alike
        joins = jax.vmap(lambda move: (model.apply(here, move) == there).all())(moves)
        return _channel(jnp.where(joins, model.rates(here)[moves], 0))

    return channel(config, after, kind), channel(after, config, reverses[kind])


def _fault(model: Model, config: Any, move: int) -> str:
    backward = jit_unoptimised(_channels)(model, config, np.int32(move))[1]
    if not backward[0]:
        if model.reverses is None or is_built_in(type(model._source)):
            return "the entropy production is infinite, because move {} has no reverse"
        return "the entropy production is infinite, because what `reverses` names does not undo move {}"
    remedy = "give the model `reverses`" if model.reverses is None else "make each a kind of move of its own"
    remedy = "give the increments yourself" if isinstance(model, Chain) else remedy
    return f"several moves join two configurations, so {remedy}: the reverse of move {{}} is ambiguous"


class _Entropy(Derived):
    """Finds the reverse of each move by trying all that could be."""

    _derivation = "entropy_production"

    def increments(self, config: Array) -> Array:
        def increment(move: Array) -> Array:
            found = _log_ratio(rates[move], *_channels(self.inner, config, move))
            is_idle = isinstance(self.inner, LatticeModel) and (self.apply(config, move) == config).all()
            return jnp.where(is_idle & (self.inner.reverses is None), 0, found)

        moves = jnp.arange(len(rates := self.rates(config)), dtype=jnp.int32)
        return lax.map(increment, moves, batch_size=max(1, 2**10 // (len(rates) * config.size)))

    def _faulty_increment(self, config: Any, move: int) -> str:
        return _fault(self.inner, config, move)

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

    def channel(self, other: "_Patch", changed: set[Offset], anchors: list[Offset], kind: int | None) -> Channel:
        """The moves of this kind, or of any, to a patch that differs from this one at most in the `changed` sites."""
        rates = [jnp.zeros(())]
        for anchor in anchors:
            for move, writes in self.moves(anchor) if kind is None else [self.moves(anchor)[kind]]:
                if changed & set(writes):
                    agree = [writes.get(k, self.sites[k][1]) == other.sites[k][1] for k in sorted(changed | {*writes})]
                    rates.append(jnp.where(functools.reduce(jnp.logical_and, agree), move.rate, 0))
        return _channel(jnp.stack(rates))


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
        for kind, (move, writes) in enumerate(before.moves(centre)):
            after, rivals, reverses = before.after(writes), (set(writes), list(self.anchors)), self.inner.reverses
            own, reverse = (None, None) if reverses is None else (kind, reverses[kind])
            channels = before.channel(after, *rivals, own), after.channel(before, *rivals, reverse)
            # A rule may let a move write what is there already, as when it swaps two equal states.
            is_idle = reverses is None and jnp.array([before.sites[k][1] == new for k, new in writes.items()]).all()
            increment = jnp.where(is_idle, 0, _log_ratio(move.rate, *channels))
            others: Any = {self.offsets.index(place): new for place, new in writes.items() if place != centre}
            found.append(Move(move.rate, writes[centre], others, increment))
        return found

    def _faulty_increment(self, config: Any, move: int) -> str:
        return _fault(self.inner, config, move)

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


def _check_reverses(model: Model, kinds: int) -> None:
    if model.reverses is None:
        return
    found, what = (
        np.asarray(model.reverses),
        "kinds of move" if isinstance(model, LatticeModel | RingModel) else "moves",
    )
    if found.shape != (kinds,) or found.dtype.kind not in "iu" or not np.isin(found, np.arange(kinds)).all():
        cause = f"must hold a number from 0 to {kinds - 1} for each of the {kinds} {what}, not {model.reverses!r}"
        raise ModelError(f"{type(model).__name__}: reverses {cause}")
    for move in np.flatnonzero(found[found] != np.arange(kinds))[:1]:
        cause = f"takes {move} to {found[move]}, and so it must take {found[move]} back to {move}"
        raise ModelError(f"{type(model).__name__}: reverses {cause}")


def entropy_production(model: Model) -> Model:
    """The same dynamics, in which each jump adds log(rate / rate of its reverse) to A. Then G(s) = G(1 - s).

    If several moves join the same two configurations, the model's `reverses` must say which undoes which. A move whose
    reverse is missing or ambiguous is refused when it is met.

    >>> from jaxfa import Exclusion
    >>> model = entropy_production(Exclusion(L=4, particles=1, right=np.e, left=1.0))
    >>> sorted(model.increments(jnp.array([1, 0, 0, 0])).round(3).tolist())
    [-1.0, 0.0, 0.0, 1.0]
    """
    if not isinstance(model, Model) or isinstance(model, Hamiltonian):
        raise SettingError("observable", f"entropy is for jump processes, and {type(model).__name__} is none")
    blank, moves = check_shapes(model)
    _check_reverses(model, moves // blank.size if isinstance(model, LatticeModel | RingModel) else moves)
    if isinstance(model, Chain) and model.matrix.nnz == np.count_nonzero(model.table):
        return _chain_entropy(model)
    if isinstance(model, RingModel):
        return _LocalEntropy(model.on_lattice())
    if isinstance(model, LatticeModel) and not model.lattice.is_graph:
        return _LocalEntropy(model)
    if moves**2 * blank.size > MOST_WORK:
        cause = f"entropy must try each of the {moves} moves as the reverse of each other, which is too slow"
        raise SettingError("observable", f"{cause}; write the model as a LatticeModel, or give its increments")
    return _Entropy(model)
