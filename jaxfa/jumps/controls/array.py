"""The pair control for a plain model, with the entries of its configuration as sites."""

import itertools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import jit_unoptimised
from jaxfa.core.control import Potential, Vectors
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.pair import PairPotential, PairShape, PairTables, entry
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.exploration import Exploration
from jaxfa.jumps.models.lattice import MAX_SITES, Lattice
from jaxfa.jumps.models.validation import check_shapes

MOST_WRITES = 4  # entries that one move may change
PATTERNS = 256  # of those entries, for which the effect of a move is tabulated
MOST_LABELS, MOST_STATES = 4, 256  # values of an entry that are taken to have no order, and that are told apart
TRIALS = 24  # random configurations. Two entries differ in one of them, but for a chance of 2⁻²⁴


@jit_unoptimised
def _touched(model: Model, trials: Any) -> Array:
    """For each move, the first few entries that it changes in any of the trials, padded with -1."""

    def by_move(move: Array) -> Array:
        changed = jax.vmap(lambda config: model.apply(config, move) != config)(trials).any(axis=0)
        return jnp.flatnonzero(changed, size=MOST_WRITES + 1, fill_value=-1)

    return lax.map(by_move, jnp.arange(model.rates(trials[0]).size, dtype=jnp.int32))


@jit_unoptimised
def _outcomes(model: Model, config: Any, places: Any, patterns: Any) -> Array:
    """What each move makes of each pattern in its own entries, as [move, pattern, write]."""

    def by_pattern(move: Array, pattern: Array) -> Array:
        before = jnp.ravel(config)
        for write in reversed(range(len(pattern))):
            before = before.at[places[write, move]].set(pattern[write])
        return jnp.ravel(model.apply(before.reshape(config.shape), move))[places[:, move]]

    moves = jnp.arange(places.shape[1], dtype=jnp.int32)
    return lax.map(lambda move: jax.vmap(by_pattern, (None, 0))(move, patterns), moves)


@jit_unoptimised
def _is_periodic(model: Model, configs: Any) -> Array:
    """Whether a step along any axis only puts the rates in another order."""
    rates = jax.vmap(lambda config: jnp.sort(model.rates(config)))
    moved = [jnp.allclose(rates(jnp.roll(configs, 1, axis)), rates(configs)) for axis in range(1, configs.ndim)]
    return jnp.all(jnp.array(moved))


class States(NamedTuple):
    """The states of an entry, whose values count from `low` in steps of `stride`."""

    low: int
    stride: int
    number: int

    def __call__(self, entries: Array) -> Array:
        return jnp.clip((entries - self.low) // self.stride, 0, self.number - 1)


def writes_at(model: Model, config: Array, places: Any) -> tuple[Array, Array, Array]:
    """The entries at `places` before and after each move, as [write, move], and whether it changes any others."""
    flat = jnp.ravel(config)

    def one(move: Array, own: Array) -> tuple[Array, Array]:
        after = jnp.ravel(model.apply(config, move))
        # A move with fewer writes repeats its first.
        news = jnp.where((own == own[0]) & (np.arange(len(own)) > 0), flat[own], after[own])
        return news, jnp.sum(after != flat) > jnp.sum(news != flat[own])

    news, strays = jax.vmap(one, (0, 1), (1, 0))(jnp.arange(places.shape[1], dtype=jnp.int32), places)
    return flat[places], news, strays


class ArrayPotential(Potential):
    """`pair` of the entries' states, which count from `low` in steps of `stride`.

    It also holds a guess at what each move does, from which a kernel gets every ΔU at once. A wrong guess costs
    precision and no accuracy, because the kernel makes up for it in the weights.
    """

    kind: ClassVar[str] = "array"
    layout: ClassVar = PairPotential.layout | {"effects": ("effect", "what each move is taken to do to its entries")}
    pair: PairPotential
    places: Any  # [write, move]: the entry
    steps: Any  # [write, move, pattern]: the change in its state
    low: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)

    @classmethod
    def for_exploration(cls, model: Model, found: Exploration) -> "ArrayPotential | None":
        seen = np.concatenate([found.typical, found.far, [found.low, found.high]])
        return cls.of(model, seen, _is_periodic(model, found.typical), bool(found.is_open))

    @classmethod
    def of(cls, model: Model, seen: np.ndarray, is_periodic: Any, is_open: bool = False) -> "ArrayPotential | None":
        """For configurations like those `seen`. None if the array is too large, or if a move changes many entries."""
        low, size = int(seen.min()), seen[0].size
        stride = int(np.gcd.reduce(seen - low, axis=None)) or 1
        states = int(np.clip((1 + is_open) * (seen.max() - low) // stride + 1, 2, MOST_STATES))
        if not 2 <= size <= MAX_SITES // (states - 1 if states <= MOST_LABELS else 1):
            return None
        trials = low + stride * np.random.default_rng(0).integers(states, size=(TRIALS, *seen.shape[1:]))
        touched = np.asarray(_touched(model, trials.astype(np.int32))).T
        if not 0 < (writes := int((touched >= 0).any(axis=1).sum())) <= MOST_WRITES:
            return None
        levels = min(states, int(PATTERNS ** (1 / writes) + 1e-9))
        patterns = np.array(list(itertools.product(range(levels), repeat=writes)))
        places = np.where(touched >= 0, touched, touched[0].clip(0))[:writes].astype(np.int32)
        after = np.asarray(_outcomes(model, seen[0], places, (low + stride * patterns).astype(np.int32)))
        steps = np.moveaxis((after - low) // stride - patterns, -1, 0) * (touched[:writes, :, None] >= 0)
        sides = [side for side in seen.shape[1:] if side > 1]
        sides = sides if len(sides) <= 3 else [size]
        shape = PairShape(Lattice(sides, not (min(sides) >= 3 and is_periodic)), states, not 2 < states <= MOST_LABELS)
        return cls(PairPotential.zero(shape), places, steps.astype(np.int32), low, stride)

    def check(self, model: Any) -> None:
        sites, moves = self.pair.shape.lattice.sites, self.places.shape[1]
        found = check_shapes(model) if isinstance(model, Model) else None
        if found is None or (found[0].size, found[1]) != (sites, moves):
            raise SettingError("control", f"this array control is for {sites} entries and {moves} moves")

    @property
    def states(self) -> States:
        return States(self.low, self.stride, self.pair.shape.states)

    def __call__(self, config: Array) -> Array:
        return self.pair(self.states(jnp.ravel(config)))

    def at_all(self, configs: Array) -> Array:
        return self.pair.at_all(self.states(configs))

    def _changes(
        self, tables: PairTables, bonds: Array, states: Array, field: Array, by_count: Array, news: Any
    ) -> Array:
        moves = self.places.shape[1]
        writes = {k: (slice(k * moves, (k + 1) * moves), new) for k, new in enumerate(news)}
        tables = eqx.tree_at(lambda tables: tables.energies, tables, tables.energies[self.places.ravel()])
        return tables.change(writes, bonds, states, field, by_count)

    def guessed(self, tables: PairTables, bonds: Array, states: Array, field: Array, by_count: Array) -> Array:
        """ΔU of every move, as by `PairTables.change`. But `states` and `field` are those at the flattened `places`."""
        old = jnp.split(states, len(self.places))
        levels, top = round(self.steps.shape[-1] ** (1 / len(old))), self.pair.shape.states - 1
        pattern: Any = 0
        for state in old:
            pattern = pattern * levels + jnp.minimum(state, levels - 1)
        news = (jnp.clip(state + entry(steps, pattern), 0, top) for state, steps in zip(old, self.steps, strict=True))
        return self._changes(tables, bonds, states, field, by_count, news)

    def changes(self, model: Model, config: Array) -> Array:
        """With no guess. It is NaN for a move that changes an entry which it was never seen to change."""
        field, counts = (tables := self.pair.tables()).sums(self.states(jnp.ravel(config)))
        olds, news, strays = writes_at(model, config, self.places)
        by_count, field = tables.count_changes(counts, tables.reach(len(olds))), field[:, self.places.ravel()]
        given = tables.among(self.places), self.states(olds).ravel(), field, by_count, self.states(news)
        return jnp.where(strays, jnp.nan, self._changes(tables, *given))

    @property
    def table_size(self) -> int:
        return self.pair.table_size

    def roughness(self) -> Array:
        return self.pair.roughness()

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        description, vectors = self.pair.stored()
        effects = np.concatenate([np.asarray(self.places)[..., None], self.steps], axis=-1)
        own = {"low": self.low, "stride": self.stride, "effects": effects.shape}
        return description | own, vectors | {"effects": effects.ravel().astype(float)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "ArrayPotential":
        effects = vectors["effects"][: np.prod(shape := description["effects"])].reshape(shape).astype(np.int32)
        pair = PairPotential.restored(description, vectors)
        return cls(pair, effects[..., 0], effects[..., 1:], description["low"], description["stride"])
