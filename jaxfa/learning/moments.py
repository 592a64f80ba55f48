"""The fixed point of S10 and S11 for a control of any form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.control import Control, flatten
from jaxfa.core.system import System
from jaxfa.learning.parameters import Paths, damped_solve, gram, roughness_matrix, trusted_step

PRIOR = 5.0  # weight of the control's roughness, in stretches
EVEN = 0.7  # the largest standard deviation of the log of what is averaged
REMEMBERED = 0.3  # the weight of an earlier round beside the latest
HORIZON = 2.0  # the slowest mode that one step tries to resolve, in lengths of the paths


def _moments(features: Callable[[Array], Array], paths: Paths, excess: Array) -> tuple[Array, Array, Array]:
    """Sums over the stretches, of F at the start times each of: its weighted fall, itself, and the excess weight.

    F is centred. The sums are made a row at a time, as the features of all rows would not fit in a core's cache.
    """
    first = features(paths.configs[0])
    origin = first.mean(axis=0)  # near enough to the mean that correcting for the rest loses no digits

    def add_row(carry: tuple[Array, Any], row: tuple[Array, ...]) -> tuple[tuple[Array, Any], None]:
        (before, sums), (configs, ancestors, weights, centred) = carry, row
        start, after = before[ancestors], features(configs) - origin
        fall = start - after
        weighted = weights[:, None] * fall
        # In a steady state F at the start and the fall give the same sum. Away from it the first alone can be
        # singular, and the second alone overshoots.
        products = gram(start + fall, weighted), gram(start, start)
        terms = *products, *(x.sum(axis=0) for x in (start, weighted, centred[:, None] * start))
        return (after, jax.tree.map(jnp.add, sums, terms)), None

    zeros = *jnp.zeros((2, len(origin), len(origin))), *jnp.zeros((3, len(origin)))
    rows = paths.configs[1:], paths.ancestors, 1 + excess, excess - excess.mean()
    drift, spread, total, fallen, correlation = lax.scan(add_row, (first - origin, zeros), rows)[0][1]
    mean = total / excess.size
    return (drift - jnp.outer(mean, fallen)) / 2, spread - jnp.outer(mean, total), correlation


def moment_update(system: System, control: Control, paths: Paths, damping: Array | float = 1.0) -> Any:
    """A Newton step towards the control under which selection leaves the means of F = ∂U/∂θ unchanged.

    S10 and S11 stop when weighting the clones no longer alters the frequencies of the windows. For other features
    the same condition says that a stretch's weight is uncorrelated with F at its start. Changing U by δU adds
    -[δU(end) - δU(start)]/2 to the expected K_mod, so the step solves a linear system.

    The weight is squared, as in the variance that a control is meant to cut. That matters where no control of the
    family is exact: with its logarithm, learning would settle on one that hides rare configurations of great weight.

    The rows of `paths` should be a small part of a sweep apart: longer stretches add noise to the fast modes.
    """
    return remembering_update(system, control, paths, damping, 0.0)[0]


def remembering_update(system: System, control: Control, paths: Paths, damping: Any, memory: Any) -> tuple[Any, Array]:
    """`moment_update`, which also keeps to what earlier rounds have fitted, and its `memory` of those for the next.

    Most rounds miss any one rare configuration. Each would be free to make it rarer, until no run ever met it. A round
    counts by the precision of its weights, so those made under a much worse control are soon outweighed.
    """
    parameters, build = flatten(control)
    gradient = jax.vmap(jax.grad(lambda parameters, config: build(parameters)(config)), (None, 0))
    # The power is lowered while the weights are too uneven to average, as on a large lattice with no control yet.
    # No one stretch may count for more than the noise of all the others.
    log_weights = paths.log_weights - paths.log_weights.mean()
    power = EVEN / jnp.maximum(EVEN / 2, log_weights.std())
    excess = jnp.expm1(jnp.minimum(power * log_weights, jnp.log(log_weights.size) / 2))
    drift, spread, correlation = _moments(lambda configs: gradient(parameters, configs), paths, excess)
    # The second term bounds the step along modes that are too slow for the paths to measure.
    matrix = drift + spread / (HORIZON * len(log_weights))
    prior = PRIOR * roughness_matrix(control)
    pull = -2 * correlation / power - gram(prior, parameters)
    variance = log_weights.var() + jnp.finfo(pull.dtype).eps ** 2
    step = damping * damped_solve(matrix + memory * variance, prior, pull)
    return trusted_step(system, control, step, paths), memory + REMEMBERED * matrix / variance
