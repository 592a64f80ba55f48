"""The uniformised step, with no time-step error.

One step of T = 1 + W_s/Λ multiplies a clone's weight by 1 + V/Λ, and makes it jump with probability
k_mod / (Λ + V). Steps without a jump change nothing else, so their number is drawn at once from its geometric law.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import stored
from jaxfa.core.propagator import Propagator
from jaxfa.core.randomness import uniform_pair
from jaxfa.core.sums import add_up
from jaxfa.jumps.kernels.kernel import Mover, Survey

BURST = 8  # jumps in one scan
_NODES = np.interp(np.polynomial.chebyshev.chebpts1(8), (-1, 1), (0.5**0.5 - 1, 2**0.5 - 1))
_LOG_TAIL = np.polyfit(_NODES, (np.log1p(_NODES) - _NODES) / _NODES**2, 7).tolist()


class Uniformised(Propagator):
    """What a step of T needs. `clock_rate` is Λ: if the weights grow by a factor λ per step, then G = Λ (λ - 1)."""

    kernel: Mover
    clock_rate: Array
    jump_bias: Array  # the part of s that weights the jumps instead of tilting their rates
    absorbing: bool = eqx.field(static=True, default=False)  # whether a frozen clone dies
    may_freeze: bool = eqx.field(static=True, default=False)  # whether it otherwise stays, or is a fault


class Walkers(NamedTuple):
    """Clones on their way through an interval. Every array has the clones on its last axis."""

    state: Any
    number: Array  # with `jumps`, this picks the clone's random numbers
    remaining: Array  # steps, or minus those if it has paused
    log_weight: Array
    observable: Array
    jumps: Array


class Limits(NamedTuple):
    shift: Array  # each step's weight is divided by 1 + shift/Λ, which keeps the sums small enough for float32
    ceiling: Array  # the log weight at which a clone pauses


def log1p(x: Array) -> Array:
    """log(1 + x) for finite x > -1. XLA's own has many special cases, which are slow on a CPU."""

    def by_polynomial(x: Array) -> Array:
        # 1 + x = 2^power (1 + rest), where 1 + rest lies between √½ and √2.
        bits = lax.bitcast_convert_type(1 + x, jnp.int32)
        power = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
        rest = jnp.where(power == 0, x, lax.bitcast_convert_type(bits - (power << 23), jnp.float32) - 1)
        tail = functools.reduce(lambda total, coefficient: total * rest + coefficient, _LOG_TAIL)
        return power * math.log(2) + (rest + rest**2 * tail) + 0 * x  # the last term passes on what is not finite

    def corrected(x: Array) -> Array:
        rounded = jnp.maximum(1 + x, 0)  # the maximum keeps XLA from cancelling the 1
        return jnp.log(rounded) + (x - (rounded - 1)) * jnp.maximum(2 - rounded, 0)

    return lax.platform_dependent(x, cpu=by_polynomial if x.dtype == np.float32 else corrected, default=jnp.log1p)


def _idle_rate(process: Uniformised, survey: Survey) -> Array:
    """Λ - k - s f, which is at least Λ/2. The maximum only restores that after round-off in a huge k_mod."""
    return jnp.maximum(process.clock_rate + survey.weight_rate - survey.escape_rate, process.clock_rate / 2)


def _is_sound(process: Uniformised, survey: Survey) -> Array:
    is_alive = survey.escape_rate >= 0 if process.may_freeze and not process.absorbing else survey.escape_rate > 0
    return is_alive if survey.broken is None else is_alive & ~survey.broken


def _wait(process: Uniformised, survey: Survey, remaining: Array, room: Array, gain: Array, uniform: Array) -> Array:
    """One clone's steps up to its next jump, or minus those to the interval's end or the ceiling, if that is sooner."""
    most = jnp.minimum(
        jnp.maximum(remaining, 0), jnp.where(gain > 0, jnp.floor(jnp.maximum(room, 0) / gain) + 1, jnp.inf)
    )
    idle = jnp.floor(-log1p(uniform - 1) / log1p(survey.escape_rate / _idle_rate(process, survey)))
    return jnp.where(_is_sound(process, survey) & (idle >= 0) & (idle < most), idle + 1, -most)


def _gains(process: Uniformised, survey: Survey, gain: Array, wait: Array) -> tuple[Array, Array | None]:
    """What those steps add to the clone's log weight and to its observable, apart from the jump's increment."""
    log_weight = jnp.abs(wait) * log1p(gain)
    # A step adds minus the derivative of its log weight with respect to s. For an idle step that is f/(Λ - k - s f).
    idle = jnp.abs(wait) - (wait > 0)
    observable = None if survey.integrand is None else idle * survey.integrand / _idle_rate(process, survey)
    # A clone that cannot go on stays where it is, with a weight that is not a number, or 0 if it has died.
    lost = jnp.where(process.absorbing & (survey.escape_rate == 0), -jnp.inf, jnp.nan)
    return jnp.where(_is_sound(process, survey), log_weight, lost), observable


def burst(call: Callable, process: Uniformised, limits: Limits, key: Array, kernel: Any, walkers: Walkers) -> Walkers:
    """Let every clone make a few jumps, or as many as its remaining steps hold.

    Each stage of a jump is run as `call(stage, *arguments)`.
    """
    tick = stored(1 / (process.clock_rate + limits.shift))
    outer, inner = (call, operator.call) if kernel.brief else (operator.call, call)

    def wait(walkers: Walkers, survey: Survey, uniforms: Array) -> tuple[Walkers, Array]:
        gain, room = (survey.weight_rate - limits.shift) * tick, limits.ceiling - walkers.log_weight
        free = walkers.remaining if survey.spent is None else jnp.where(survey.spent, 0, walkers.remaining)
        given = survey, free, room, gain, uniforms.real
        waits = stored(jax.vmap(functools.partial(_wait, process))(*given))
        log_weight, observable = jax.vmap(functools.partial(_gains, process))(survey, gain, waits)
        left = walkers.remaining - jnp.abs(waits)
        return walkers._replace(
            remaining=jnp.where((waits > 0) | (False if survey.spent is None else survey.spent), left, -jnp.abs(left)),
            log_weight=walkers.log_weight + log_weight,
            observable=walkers.observable if observable is None else walkers.observable + observable,
            jumps=walkers.jumps + (waits > 0),
        ), waits

    def look(state: Any, walkers: Walkers, uniforms: Array) -> tuple[Any, Walkers, Array]:
        survey = inner(kernel.survey, state)
        walkers, waits = inner(wait, walkers, survey._replace(menu=None), uniforms)
        return survey.menu, walkers, waits

    def leap(state: Any, menu: Any, waits: Array, uniforms: Array) -> tuple[Any, Array | None]:
        move, increment = inner(lambda menu: kernel.choose(state, menu, uniforms.imag), menu)
        state = inner(lambda move: kernel.apply(state, move, waits > 0), move)
        return state, None if increment is None else jnp.where(waits > 0, increment, 0)

    def step(walkers: Walkers, uniforms: Array) -> tuple[Walkers, Array | None]:
        menu, after, waits = outer(look, walkers.state, walkers._replace(state=None), uniforms)
        state, increment = outer(leap, walkers.state, menu, waits, uniforms)
        return after._replace(state=state), increment

    # As one complex number, both uniform numbers come from one pass of the hash.
    draws = walkers.jumps + jnp.arange(BURST)[:, None]
    end, increments = lax.scan(step, walkers, lax.complex(*uniform_pair(key, walkers.number, draws)))
    added = end.jumps - walkers.jumps if increments is None else add_up(list(increments))
    return end._replace(log_weight=end.log_weight - process.jump_bias * added, observable=end.observable + added)
