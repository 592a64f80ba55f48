"""Unbounded counts, in a box that grows until the digits hold."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu
from jaxfa.errors import SettingError
from jaxfa.jumps.exact.doob import Doob, doob_transform
from jaxfa.jumps.exact.evaluation import map_configs, widened
from jaxfa.jumps.exact.search import search
from jaxfa.jumps.exact.states import States, Unbounded, checked_states
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.derived import Derived

NEGLIGIBLE = 1e-13  # the weight of the states from which a move would leave the box
MOST_STATES, LONGEST_SIDE = 2**19, 2**14


class _Boxed(Derived):
    """No move leaves the box. Cutting moves in pairs keeps detailed balance."""

    low: Any
    high: Any

    def rates(self, config: Array) -> Array:
        rates = self.inner.rates(config)
        after = jax.vmap(lambda move: self.apply(config, move))(jnp.arange(len(rates), dtype=jnp.int32))
        return jnp.where(((after >= self.low) & (after <= self.high)).reshape(len(rates), -1).all(axis=1), rates, 0)

    def log_equilibrium(self, config: Array) -> Array | None:
        return self.inner.log_equilibrium(config)


def _escape_rate(model: Model, config: Array) -> Array:
    return model.rates(config).sum()


def _states_in(boxed: _Boxed, start: np.ndarray) -> tuple[States, np.ndarray]:
    """The states that recur, and whether each has lost a move."""
    sides = (boxed.high - boxed.low + 1).ravel()
    # A search from one state would take a round for each step across the box.
    seeds = (
        np.indices(sides).reshape(len(sides), -1).T + boxed.low.ravel()
        if math.prod(sides.tolist()) <= MOST_STATES
        else []
    )
    with float64_on_cpu():
        space = search(boxed, start, most=MOST_STATES, seeds=np.reshape(seeds, (-1, *start.shape)))
        kept = space.graph.total(space.rate) + space.death
        return checked_states(boxed, space), map_configs(_escape_rate, boxed.inner, space.configs) > kept * (1 + 1e-12)


def _weights(doobs: list[Doob]) -> Iterator[np.ndarray]:
    for doob in doobs:
        yield from (np.exp(doob.log_end + doob.log_right), np.exp(doob.log_end))


def _diverges(history: list[float]) -> bool:
    """Whether G has grown faster than the root of the box, for several doublings. No finite G does so for long."""
    gains = np.diff(history[-5:])
    return len(gains) == 4 and bool(np.all(gains[1:] > 2**0.5 * gains[:-1]) and gains[0] > 0)


def solved_in_a_box(unbounded: Unbounded, fields: list[float], tick: Callable[[], object]) -> tuple[States, list[Doob]]:
    """Sides are doubled for as long as p_ave or p_end, at any of the `fields`, has weight next to them."""
    model, found, history = widened(unbounded.model), unbounded.found, []
    if found.drifts.any():
        cause = f"entry {np.argmax(found.drifts)} drifts for ever, so there is no steady state to solve for"
        raise SettingError("model", f"{cause}. Leave it out of the configuration, or use cloning")
    if found.diverges(fields[0]):
        raise SettingError("s", f"G is infinite at s = {fields[0]:g}: the larger the counts, the more weight they gain")
    spans = found.high - found.low + 1
    low, high = np.where(found.low >= 0, 0, found.low - spans), found.high + spans
    while (high - low).max() <= LONGEST_SIDE and not _diverges(history):
        try:
            states, has_lost = _states_in(_Boxed(model, low, high), found.typical[0])
            doobs = [doob_transform(states, s, tick=tick) for s in fields]
        except SettingError:
            break
        history.append(doobs[0].scgf)
        # A weight that could not be resolved counts as large.
        edge = states.space.representatives()[
            has_lost & ~(np.max(list(_weights(doobs)), axis=0) * has_lost.sum() < NEGLIGIBLE)
        ]
        if not len(edge):
            return states, doobs
        spans, near = high - low + 1, (high - low) // 16
        is_high, is_low = (edge >= high - near), (edge <= low + near) & (low < 0)
        # A state at one face is often near another by chance, so a side grows only if most of them lie at it.
        shares = np.stack([is_high.mean(axis=0), is_low.mean(axis=0)])
        grows = shares >= shares.max() / 2
        low, high = low - spans * (grows[1] & (low < 0)), high + spans * grows[0]
    course = f"G rose from {history[0]:.6g} to {history[-1]:.6g}, and may be infinite. " if history[1:] else ""
    cause = f"at s = {fields[0]:g} the counts have weight beyond the largest box that could be solved"
    raise SettingError("s", f"{cause}. {course}Use a smaller |s|, or cloning")
