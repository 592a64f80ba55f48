"""The fixed point of S10 and S11 for a control of any form."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.feedback.parameters import Paths, damped_solve, flatten, gram, roughness_matrix, trusted_step
from jaxfa.models.base import Model
from jaxfa.potentials.base import Control

import os
PRIOR = float(os.environ.get("PRIOR",0.1))
RIDGE = float(os.environ.get("RIDGE",1e-5))
HORIZON = float(os.environ.get("HORIZON",4))
TRACE = float(os.environ.get("TRACE",0))

def moment_update(model: Model, control: Control, paths: Paths, damping: Array | float = 1.0) -> Any:
    """A Newton step towards the control under which selection leaves the means of F = ∂U/∂θ unchanged.

    S10 and S11 stop when weighting the clones no longer alters the frequencies of the windows. For other
    features the same condition says that a stretch's K_mod is uncorrelated with F at its start. Changing U by
    δU adds -[δU(end) - δU(start)]/2 to the expected K_mod, so the step solves a linear system. With detailed
    balance its solution also minimises the variance of K_mod per unit time.

    `paths` must come from clones that ran under `control` without resampling.
    """
    parameters, build = flatten(control)
    features = lax.map(
        lambda configs: jax.vmap(jax.grad(lambda p, config: build(p)(config)), (None, 0))(parameters, configs),
        paths.configs,
    )
    features -= features[:-1].mean(axis=(0, 1))
    start, end = (part.reshape(-1, len(parameters)) for part in (features[:-1], features[1:]))
    trace = lax.scan(lambda z,f:((TRACE*z+(1-TRACE)*f,)*2),features[0],features[:-1])[1].reshape(start.shape)
    trace -= trace.mean(0)
    # A mode far slower than the paths are long cannot be measured. The discount bounds the step along it.
    discount = 1 - 1 / (HORIZON * len(paths.log_weights))
    prior = PRIOR * roughness_matrix(control)
    pull = -2 * gram(trace, (paths.log_weights - paths.log_weights.mean()).ravel()) - prior @ parameters
    step = damped_solve(gram(trace, start - discount * end) + prior, pull, RIDGE)
    return trusted_step(model, control, damping * step, paths.configs[len(paths.configs)//16])
