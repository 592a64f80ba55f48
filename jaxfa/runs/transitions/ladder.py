"""Equilibrium weights along a coordinate, from walkers that are each held near one of its rungs.

A walker makes the model's moves whatever their rates, by Metropolis's rule, so no constraint slows it. Each
configuration that it passes tells its whole flow to every rung, and in equilibrium the flows between two rungs are
equal (de Oliveira, Penna and Herrmann 1996).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from jaxfa.compilation import Compiled, jit_unoptimised
from jaxfa.core.fusion import CPU_OPTIONS, stored
from jaxfa.core.randomness import key_of, uniform_pair
from jaxfa.core.system import Order, System

MOST_RUNGS = 512
OFFSET = 1 / np.e  # of a rung's edge, on which no simple value of the coordinate then falls


class Ladder(NamedTuple):
    """Rung 0 holds the height `least`, and all beyond it. The `top` one has no end either."""

    least: Any
    spacing: Any  # negative if the height falls towards the active phase
    top: Any

    def rung(self, height: Any) -> Any:
        return ((height - self.least) / self.spacing + OFFSET).clip(0, self.top).astype(int)


class Moves(NamedTuple):
    """What a walker may do, even where the rate is 0."""

    reverses: Any  # the move that undoes each, or -1 for one that the model was never seen to make
    lowest: Any  # entry of a configuration
    highest: Any


class Holds(NamedTuple):
    """Where the walkers are kept. One that is outside its range never moves further from it."""

    lowest: Any  # rung, for each walker
    highest: Any
    log_weights: Any  # [rung]: as far as they are known. Dividing by these makes neighbouring rungs equally likely


@jit_unoptimised
def undone(system: System, configs: Array, moves: Array, others: Array) -> Array:
    """For each configuration, whether the other move leads back from where its move has led."""

    def one(config: Array, move: Array, other: Array) -> Array:
        return (system.forced(system.forced(config, move), other) == config).all()

    return jax.vmap(one)(configs, moves, others)


def _across(function: Callable, *per_walker: Any) -> Any:
    return stored(jax.vmap(function, in_axes=-1, out_axes=-1)(*per_walker))


def _proposals(system: System, height: Order, moves: Moves, configs: Array, tried: Array) -> tuple[Array, ...]:
    """The walkers after these moves, their heights, and their log weights over the present ones.

    A weight is -inf unless the reverse leads back, since only then is a move proposed equally often both ways.
    """
    weight = cast(Callable[[Array], Array], system.log_equilibrium)

    def judge(config: Array, after: Array, back: Array, reverse: Array) -> tuple[Array, Array]:
        rates, change = system.events(jnp.zeros(()), after).rates, weight(after) - weight(config)
        is_usual = (jnp.minimum(config, after) >= moves.lowest) & (jnp.maximum(config, after) <= moves.highest)
        is_fit = (reverse >= 0) & (back == config).all() & (is_usual.all() & rates.any() | (rates[reverse] > 0))
        return height(system, after), jnp.where(is_fit & jnp.isfinite(change), change, -jnp.inf)

    after, reverses = _across(system.forced, configs, tried), moves.reverses[tried]
    return after, *_across(judge, configs, after, _across(system.forced, after, reverses), reverses)


@functools.partial(Compiled, options=CPU_OPTIONS)
def walk(
    system: System, height: Order, moves: Moves, ladder: Ladder, holds: Holds, configs: Array, words: Array, tries: Any
) -> Array:
    key, numbers = key_of(words), jnp.arange(len(configs))

    def outside(rung: Array) -> Array:
        return jnp.abs(rung - rung.clip(holds.lowest, holds.highest))

    def attempt(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (configs, rung), (which, chance) = state, stored(uniform_pair(key, numbers, number))
        after, heights, change = _proposals(system, height, moves, configs, (which * len(moves.reverses)).astype(int))
        new = ladder.rung(heights)
        is_likely = jnp.log(chance) < change + holds.log_weights[rung] - holds.log_weights[new]
        is_nearer = (outside(new) < outside(rung)) & (change > -jnp.inf)
        go = stored(is_nearer | is_likely & (outside(new) == outside(rung)))
        return jnp.where(go, after, configs), jnp.where(go, new, rung)

    start = jnp.moveaxis(configs, 0, -1), ladder.rung(jax.vmap(lambda config: height(system, config))(configs))
    return jnp.moveaxis(lax.fori_loop(0, tries, attempt, start)[0], -1, 0)


@functools.partial(Compiled, options=CPU_OPTIONS)
def surroundings(system: System, height: Order, moves: Moves, configs: Array) -> tuple[Array, Array]:
    """For each move and walker, the height after that move and the chance that it is accepted."""
    walkers = jnp.moveaxis(configs, 0, -1)

    def after(move: Array) -> tuple[Array, Array]:
        _, heights, change = _proposals(system, height, moves, walkers, jnp.full(len(configs), move))
        return heights, jnp.exp(jnp.minimum(change, 0))

    return lax.map(after, jnp.arange(len(moves.reverses)))


class Tally(NamedTuple):
    """Sums over the configurations that were passed. The first axis runs over independent groups of walkers."""

    visits: np.ndarray  # [rung]
    flows: np.ndarray  # [rung, rung reached]
    links: np.ndarray  # the same: the moves that could be accepted

    @classmethod
    def blank(cls, groups: int, rungs: int) -> "Tally":
        return cls(np.zeros((groups, rungs)), *np.zeros((2, groups, rungs, rungs)))

    def plus(self, groups: np.ndarray, rungs: np.ndarray, reached: np.ndarray, chances: np.ndarray) -> "Tally":
        places = np.ravel_multi_index((groups, rungs), self.visits.shape)
        pairs = (places * self.visits.shape[1] + reached).ravel()
        added = (places, None), (pairs, chances.ravel()), (pairs, chances.ravel() > 0)
        return self._make(
            old + np.bincount(*new, old.size).reshape(old.shape) for old, new in zip(self, added, strict=True)
        )

    def log_weights(self, groups: Any = slice(None)) -> np.ndarray:
        """Of each rung, over that of the first, by least squares. They are NaN where no flows lead."""
        visits, flows, links = (part[groups].sum(axis=0) for part in self)
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = np.log(flows / visits[:, None])
            # The logarithm of a small count is biased, so such links count for even less than their variance says.
            trust = np.where((flows > 0) & (flows.T > 0), (1 / links + 1 / links.T) ** -2, 0)
            pulls = np.sum(np.where(trust > 0, trust * (rates.T - rates), 0), axis=1)
        parts = connected_components(trust > 0)[1]
        found, joined = np.where(parts == parts[0], 0.0, np.nan), np.flatnonzero(parts == parts[0])[1:]
        np.fill_diagonal(trust, 0)
        found[joined] = np.linalg.solve((np.diag(trust.sum(axis=1)) - trust)[np.ix_(joined, joined)], pulls[joined])
        return found

    def log_odds(self, core: int, groups: Any = slice(None)) -> float:
        """Of the first rung against all from the `core` on, or NaN if no flows join them."""
        found = self.log_weights(groups)[core:]
        return -float(np.asarray(logsumexp(found[~np.isnan(found)]))) if not np.isnan(found).all() else np.nan
