"""Jumps whose rates change in time, with no time step.

A clone draws candidates at the constant rate q + R, where q is its controlled escape rate as the wait begins and R > 0.
At a candidate it has the escape rate q′. It then jumps with probability q′/(q′ + R), and its weight gains the factor
(q′ + R)/(q + R). In between, its log weight grows at the rate q - k - s f. That is exact for any R, so the rates need
no bound. The time integrals of k and f come from a polynomial, over a span that is halved until they have converged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.control import Control
from jaxfa.core.dynamics import Stretch
from jaxfa.core.randomness import uniform_pair
from jaxfa.core.varying import Varying
from jaxfa.jumps.controls.rates import potential_changes

NODES = 0.0, 0.25, 0.5, 0.75, 1.0
ANTIDERIVATIVE = (np.linalg.inv(np.vander(NODES, increasing=True)).T / np.arange(1, 6)).tolist()  # [node, power - 1]
FOURTH_DIFFERENCE = [n / 180 for n in (1, -4, 6, -4, 1)]  # the error of Simpson's rule, over the span
TOLERANCE = 1e-6  # on the log weight in one span, and on the share of A
MOST_TURNS = 2**24
LANES = 128  # clones that a CPU moves at once. All wait for the one with the most jumps


class _Clone(NamedTuple):
    config: Array
    elapsed: Array
    span: Array
    log_weight: Array
    added: Array
    turns: Array


def _travel(model: Varying, key: Array, s: Array, control: Any, times: Array, config: Array, number: Array) -> _Clone:
    length, tilt = times[1] - times[0], 0 * s if control is None else s
    shortest = 8 * jnp.finfo(times.dtype).eps * times[1]

    def turn(clone: _Clone) -> _Clone:
        config, now, span = clone.config, times[0] + clone.elapsed, jnp.minimum(clone.span, length - clone.elapsed)

        def look(t: Array) -> tuple[Array, Array, Array]:
            rates = jnp.asarray((there := model.at(t)).rates(config), float)
            increments = jnp.where(rates > 0, there.increments(config), 0)
            return jnp.where(rates >= 0, rates, jnp.nan), increments, jnp.asarray(there.integrand(config), float)

        # A protocol may jump just at a knot, so the outer nodes lie a little inside.
        rates, increments, integrand = jax.vmap(look)(now + span * np.clip(NODES, TOLERANCE, 1 - TOLERANCE))
        changes = jnp.nan_to_num(potential_changes(model.at(now), control, config, rates.max(axis=0)))
        escape_rates = jnp.sum(rates * jnp.exp(-tilt * increments - changes / 2), axis=1)
        functions = jnp.stack([rates.sum(axis=1), integrand])
        allowed = TOLERANCE * jnp.array([1, length * jnp.abs(integrand).max()])
        is_rough = jnp.any(span * jnp.abs(jnp.sum(functions * np.array(FOURTH_DIFFERENCE), axis=1)) > allowed) & (
            span > shortest
        )

        first, second = uniform_pair(key, number, clone.turns)
        spare = jnp.ptp(escape_rates) + 1 / (8 * length)
        wait = -jnp.log(first) / (pace := escape_rates[0] + spare)
        share = jnp.where(is_rough, 0, jnp.minimum(wait / span, 1))
        shares = jnp.sum(np.array(ANTIDERIVATIVE) * jnp.stack([share**power for power in range(1, 6)]), axis=1)
        escapes, integral = span * jnp.sum(functions * shares, axis=1)

        rates, increments, _ = look(then := now + share * span)
        log_factors = -tilt * increments - changes / 2
        reached = jnp.cumsum(rates * jnp.exp(log_factors))
        move = jnp.sum(reached <= second * (reached[-1] + spare), dtype=jnp.int32)
        is_candidate = ~is_rough & (wait < span)
        go = is_candidate & (move < len(rates)) & jnp.isfinite(reached[-1])
        added = integral + jnp.where(go, increments[move], 0)
        gained = escape_rates[0] * share * span - escapes - s * added - jnp.where(go, log_factors[move], 0)
        gained += jnp.where(is_candidate, jnp.log((reached[-1] + spare) / pace), 0)
        is_over = (share == 1) & (clone.span >= length - clone.elapsed)
        return _Clone(
            jnp.where(go, model.at(then).apply(config, move).astype(config.dtype), config),
            jnp.where(is_over, length, clone.elapsed + share * span),
            jnp.where(is_rough, span / 2, 2 * span),
            jnp.where(clone.turns < MOST_TURNS, clone.log_weight + gained, jnp.nan),
            clone.added + added,
            clone.turns + 1,
        )

    zero = jnp.zeros_like(length)
    first = _Clone(config, zero, length, zero, zero, jnp.int32(0))
    return lax.while_loop(lambda clone: (clone.elapsed < length) & jnp.isfinite(clone.log_weight), turn, first)


def travelled(model: Varying, key: Array, s: Array, control: Control | None, configs: Array, times: Array) -> Stretch:
    """A clone that meets a fault stays there, with a weight that is not a number."""
    count = len(configs)

    def in_groups(lanes: int) -> Any:
        def all_groups(configs: Array) -> _Clone:
            numbers = jnp.minimum(jnp.arange(count + -count % lanes, dtype=jnp.int32), count - 1).reshape(-1, lanes)
            found = lax.map(jax.vmap(lambda n: _travel(model, key, s, control, times, configs[n], n)), numbers)
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)

        return all_groups

    end = lax.platform_dependent(configs, cpu=in_groups(min(LANES, count)), default=in_groups(count))
    log_weights = end.log_weight
    if control is not None:
        before, after = control.at_all(jnp.concatenate([configs, end.config])).reshape(2, -1)  # type: ignore
        log_weights -= (after - before) / 2
    return Stretch(end.config, log_weights, end.added, end.turns)
