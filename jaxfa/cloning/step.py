"""The uniformised step, with no time-step error.

One step of T = 1 + W_s/Λ multiplies a clone's weight by 1 + V/Λ, and makes it jump with probability
k_mod / (Λ + V). Steps without a jump change nothing else, so their number is drawn at once from its geometric law.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.cloning.fusion import stored
from jaxfa.cloning.kernel import Survey
from jaxfa.cloning.process import Process
from jaxfa.cloning.randomness import uniform_pair

BURST = 8  # jumps in one scan


class Walkers(NamedTuple):
    """Clones on their way through an interval. Every array has the clones on its last axis."""

    state: Any
    number: Array  # with `jumps`, this picks the clone's random numbers
    remaining: Array  # steps
    log_weight: Array
    observable: Array
    jumps: Array


def _wait(clock_rate: Array, shift: Array, survey: Survey, remaining: Array, uniform: Array) -> tuple[Array, ...]:
    """One clone's steps up to its next jump or the interval's end: whether it jumps, and what the steps add."""
    # Λ - k - s f is at least Λ/2. The maximum only restores that after round-off in a huge k_mod.
    idle_rate = jnp.maximum(clock_rate + survey.weight_rate - survey.escape_rate, clock_rate / 2)
    idle = jnp.floor(-jnp.log(uniform) / jnp.log1p(survey.escape_rate / idle_rate))
    sound = survey.escape_rate > 0 if survey.broken is None else ~survey.broken
    # A clone that cannot go on stays where it is, with a weight that is not a number.
    idle = stored(jnp.where(sound & (idle >= 0), idle, jnp.inf))
    go, steps = idle < remaining, jnp.minimum(idle + 1, remaining)
    log_weight = steps * jnp.log1p((survey.weight_rate - shift) / (clock_rate + shift))
    # A step adds minus the derivative of its log weight with respect to s. For an idle step that is f/(Λ - k - s f).
    observable = jnp.zeros_like(steps) if survey.integrand is None else (steps - go) * survey.integrand / idle_rate
    return go, steps, jnp.where(sound, log_weight, jnp.nan), observable


def burst(process: Process, shift: Array, key: Array, walkers: Walkers) -> Walkers:
    """Let every clone make a few jumps, or as many as its remaining steps hold.

    Each step's weight is divided by 1 + shift/Λ, which keeps the sums small enough for float32.
    """

    def step(walkers: Walkers, uniforms: tuple[Array, Array]) -> tuple[Walkers, None]:
        survey = stored(process.kernel.survey(walkers.state))
        go, steps, log_weight, observable = jax.vmap(_wait, (None, None, 0, 0, 0))(
            process.clock_rate, shift, survey._replace(menu=None), walkers.remaining, uniforms[0]
        )
        state, increment = process.kernel.jump(walkers.state, survey, uniforms[1], go)
        increment = jnp.where(go, increment, 0)
        return Walkers(
            state,
            walkers.number,
            walkers.remaining - steps,
            walkers.log_weight + (log_weight - process.jump_bias * increment),
            walkers.observable + (observable + increment),
            walkers.jumps + go,
        ), None

    draws = walkers.jumps + jnp.arange(BURST)[:, None]
    return lax.scan(step, walkers, uniform_pair(key, walkers.number, draws))[0]
