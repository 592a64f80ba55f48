"""Trial functions, and the local values whose averages are G, the mean and G''.

For any ψ = exp(-U/2), the local growth rate E = (W_s ψ)/ψ has the average G over p_end ψ, and it is constant for the
best ψ. If ψ follows the field as the best one does, the derivatives of E by s are constant too (Assaraf and Caffarel
1999). A trial function is evaluated only on snapshots, and need not be the control that moves the clones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.control import Control, Enriched, flatten
from jaxfa.core.randomness import uniform_pair
from jaxfa.core.system import System

DEPTH = 8  # moves of a probe


class Trial(NamedTuple):
    """At the field s + σ it has the control's parameters plus θ₀ + σ θ₁ + σ² θ₂ / 2. U is linear in those."""

    parameters: Any  # θ₀, θ₁ and θ₂
    offsets: Any  # the typical U/2 of each, which is of no consequence
    samples: Any = 0  # to which it was fitted
    slowest: Any = 0.0  # the longest relaxation time that its features span

    @classmethod
    def plain(cls, parameters: int) -> "Trial":
        return cls(np.zeros((3, parameters)), np.zeros(3))


def local_values(system: System, s: Array, control: Control, parameters: Array, offsets: Array, config: Array) -> Array:
    """E, -dE/ds and d²E/ds², and then the U/2 of θ₀, of θ₁ and of θ₂."""
    own, build = flatten(control)

    def growth_rate(shift: Array) -> Array:
        trial = own + parameters[0] + shift * parameters[1] + shift**2 / 2 * parameters[2]
        return system.weight_rate(s + shift, build(trial), config)

    def potential(direction: Array) -> Array:
        return jax.jvp(lambda x: jnp.asarray(build(x)(config), float), (own,), (direction,))[1]

    zero, one = jnp.zeros_like(s), jnp.ones_like(s)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(growth_rate, (x,), (one,)), (zero,), (one,))
    return jnp.append(jnp.array([value, -slope, bend]), jax.vmap(potential)(parameters) / 2 - offsets)


def values_by_row(system: System, s: Array, control: Control, trial: tuple, configs: Array, rows: Array) -> Array:
    """`local_values` for so many rows of `Rows.configs`, after the first."""
    dtype, one = system.blank().dtype, lambda config: local_values(system, s, control, trial[0], trial[1], config)

    def fill(n: Array, values: Array) -> Array:
        return values.at[n].set(jax.vmap(one)(configs[n + 1].astype(dtype)))

    return lax.fori_loop(jnp.int32(0), rows, fill, jnp.zeros((len(configs) - 1, configs.shape[1], 6)))


def gradients(system: System, s: Array, control: Control, shift: Array, configs: Array) -> tuple[Array, Array]:
    """The derivatives of U/2 and of E by the parameters, at θ₀ = `shift`. The first axis is the configuration."""
    own, build = flatten(control)
    first, rest = jnp.split(
        own + shift, [flatten(control.control if isinstance(control, Enriched) else control)[0].size]
    )

    def growth_rate(first: Array, rest: Array, config: Array) -> Array:
        return system.weight_rate(s, build(jnp.append(first, rest)), config)

    # The control's parameters go one at a time, since it may be written out to tables far larger than a configuration.
    along = jax.linearize(lambda x: jax.vmap(growth_rate, (None, None, 0))(x, rest, configs), first)[1]
    slopes = [lax.map(along, jnp.eye(len(first))).T] if len(first) else []
    slopes += [jax.vmap(jax.grad(growth_rate, 1), (None, None, 0))(first, rest, configs)] if len(rest) else []
    return jax.vmap(jax.grad(lambda x, config: build(x)(config) / 2), (None, 0))(own, configs), jnp.hstack(slopes)


class Probes(NamedTuple):
    """Short walks that make all allowed moves equally often. The axes are the move and the walk."""

    configs: Any  # that each move led to
    inflow: Any  # its rate under the control, over the chance that the walk chose it
    outflow: Any  # the escape rate from there under the control
    staying: Any  # the growth rate of a trajectory that stays there


def probe(system: System, s: Array, control: Control, key: Array, configs: Array) -> Probes:
    """Walks from these configurations. They find the rare states next to them, and how much those count."""

    def look(config: Array) -> tuple[Array, Array]:
        rates, log_gains, staying = system.events(s, config)
        return rates * jnp.exp(log_gains - system.steering(control, config) / 2), staying

    def move(config: Array, uniform: Array) -> tuple[Array, tuple]:
        rates, staying = look(config)
        ranks = jnp.cumsum(rates > 0)
        chosen = jnp.argmax(ranks > uniform * ranks[-1])
        return system.forced(config, chosen), (config, ranks[-1] * rates[chosen], rates.sum(), staying)

    def all_move(configs: Array, number: Array) -> tuple[Array, tuple]:
        return jax.vmap(move)(configs, uniform_pair(key, jnp.arange(len(configs)), number)[0])

    visited, inflow, outflow, staying = lax.scan(all_move, configs, jnp.arange(DEPTH + 1))[1]
    return Probes(visited[1:], inflow[:-1], outflow[1:], staying[1:])
