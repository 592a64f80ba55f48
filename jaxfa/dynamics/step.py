"""The uniformised step, with no time-step error.

One step of T = 1 + W_s/Λ multiplies a clone's weight by 1 + V/Λ, and makes it jump with probability
k_mod / (Λ + V). Steps without a jump change nothing else, so their number is drawn at once from its geometric law.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.dynamics.fusion import stored
from jaxfa.dynamics.kernel import Survey
from jaxfa.dynamics.process import Process
from jaxfa.dynamics.randomness import uniform_pair

BURST = 8  # jumps in one scan


class Walkers(NamedTuple):
    """Clones on their way through an interval. Every array has the clones on its last axis."""

    state: Any
    number: Array  # with `jumps`, this picks the clone's random numbers
    remaining: Array  # steps
    log_weight: Array
    observable: Array
    jumps: Array


def log1p(x: Array) -> Array:
    """log(1 + x) for x > -1. On a CPU, a logarithm and a term for the rounding of 1 + x cost half of XLA's own."""

    def corrected(x: Array) -> Array:
        rounded = jnp.maximum(1 + x, 0)  # the maximum keeps XLA from cancelling the 1
        return jnp.log(rounded) + (x - (rounded - 1)) * jnp.maximum(2 - rounded, 0)

    return lax.platform_dependent(x, cpu=corrected, default=jnp.log1p)


def _wait(process: Process, shift: Array, survey: Survey, remaining: Array, uniform: Array) -> tuple[Array, ...]:
    """One clone's steps up to its next jump or the interval's end: whether it jumps, and what the steps add."""
    clock_rate = process.clock_rate
    # Λ - k - s f is at least Λ/2. The maximum only restores that after round-off in a huge k_mod.
    idle_rate = jnp.maximum(clock_rate + survey.weight_rate - survey.escape_rate, clock_rate / 2)
    idle = jnp.floor(-jnp.log(uniform) / log1p(survey.escape_rate / idle_rate))
    sound = survey.escape_rate > 0 if survey.broken is None else (survey.escape_rate > 0) & ~survey.broken
    # A clone that cannot go on stays where it is, with a weight that is not a number, or 0 if it has died.
    idle = stored(jnp.where(sound & (idle >= 0), idle, jnp.inf))
    go, steps = idle < remaining, jnp.minimum(idle + 1, remaining)
    log_weight = steps * log1p((survey.weight_rate - shift) / (clock_rate + shift))
    # A step adds minus the derivative of its log weight with respect to s. For an idle step that is f/(Λ - k - s f).
    observable = jnp.zeros_like(steps) if survey.integrand is None else (steps - go) * survey.integrand / idle_rate
    lost = jnp.where(process.absorbing & (survey.escape_rate == 0), -jnp.inf, jnp.nan)
    return go, steps, jnp.where(sound, log_weight, lost), observable


def burst(call: Callable, process: Process, shift: Array, key: Array, walkers: Walkers) -> Walkers:
    """Let every clone make a few jumps, or as many as its remaining steps hold.

    Each step's weight is divided by 1 + shift/Λ, which keeps the sums small enough for float32.
    Each stage of a jump is run as `call(stage, *arguments)`.
    """

    kernel = process.kernel

    def wait(walkers: Walkers, survey: Survey, uniforms: Array, increment: Array | None) -> tuple[Walkers, Array]:
        waiting = jax.vmap(functools.partial(_wait, process, shift))
        go, steps, log_weight, observable = waiting(survey, walkers.remaining, uniforms.real)
        increment = jnp.where(go, 1.0 if increment is None else increment, 0)
        return walkers._replace(
            remaining=walkers.remaining - steps,
            log_weight=walkers.log_weight + (log_weight - process.jump_bias * increment),
            observable=walkers.observable + (observable + increment),
            jumps=walkers.jumps + go,
        ), go

    def step(walkers: Walkers, uniforms: Array) -> tuple[Walkers, None]:
        state = walkers.state
        survey = call(kernel.survey, state)
        move, increment = call(lambda menu: kernel.choose(state, menu, uniforms.imag), survey.menu)
        walkers, go = call(wait, walkers._replace(state=None), survey._replace(menu=None), uniforms, increment)
        return walkers._replace(state=call(kernel.apply, state, move, go)), None

    # As one complex number, both uniform numbers come from one pass of the hash.
    draws = walkers.jumps + jnp.arange(BURST)[:, None]
    return lax.scan(step, walkers, lax.complex(*uniform_pair(key, walkers.number, draws)))[0]
