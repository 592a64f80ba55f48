"""The fixed point of S10 and S11 for a control of any form."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.feedback.parameters import Paths, damped_solve, gram, roughness_matrix, trusted_step
from jaxfa.models.base import Model
from jaxfa.potentials.base import Control, flatten

PRIOR = 5.0  # weight of the control's roughness, in stretches
EVEN = 0.7  # the largest standard deviation of the log of what is averaged
HORIZON = 2.0  # the slowest mode that one step tries to resolve, in lengths of the paths


def moment_update(model: Model, control: Control, paths: Paths, damping: Array | float = 1.0) -> Any:
    """A Newton step towards the control under which selection leaves the means of F = ∂U/∂θ unchanged.

    S10 and S11 stop when weighting the clones no longer alters the frequencies of the windows. For other features
    the same condition says that a stretch's weight is uncorrelated with F at its start. Changing U by δU adds
    -[δU(end) - δU(start)]/2 to the expected K_mod, so the step solves a linear system.

    The weight is squared, as in the variance that a control is meant to cut. That matters where no control of the
    family is exact: with its logarithm, learning would settle on one that hides rare configurations of great weight.

    The rows of `paths` should be less than a sweep apart: longer stretches add noise to the fast modes.
    """
    parameters, build = flatten(control)
    gradient = jax.vmap(jax.grad(lambda parameters, config: build(parameters)(config)), (None, 0))
    features = lax.map(lambda configs: gradient(parameters, configs), paths.configs)
    start = jnp.take_along_axis(features[:-1], paths.ancestors[..., None], axis=1).reshape(-1, len(parameters))
    change = start - features[1:].reshape(start.shape)
    start -= start.mean(axis=0)

    # The power is lowered while the weights are too uneven to average, as on a large lattice with no control yet.
    # No one stretch may count for more than the noise of all the others.
    log_weights = paths.log_weights.ravel() - paths.log_weights.mean()
    power = EVEN / jnp.maximum(EVEN / 2, log_weights.std())
    excess = jnp.expm1(jnp.minimum(power * log_weights, jnp.log(len(log_weights)) / 2))
    # In a steady state the first two terms are equal. Away from it the first alone can be singular, and the second
    # alone overshoots. The third bounds the step along modes that are too slow for the paths to measure.
    slowest = 1 / (HORIZON * len(paths.log_weights))
    matrix = gram((start + change) * (1 + excess[:, None]), change) / 2 + slowest * gram(start, start)
    prior = PRIOR * roughness_matrix(control)
    pull = -2 * gram(start, excess - excess.mean()) / power - gram(prior, parameters)
    return trusted_step(model, control, damping * damped_solve(matrix, prior, pull), paths)
