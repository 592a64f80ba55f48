"""What the update rules share: the clones' paths, and safe steps in a control's parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.control import Control, flatten
from jaxfa.core.custom import as_potential
from jaxfa.core.system import System

MAX_PARAMETERS = 4096  # the rules solve dense linear systems of this size
TRUST = 2.5  # the most that one update may alter ΔU of any sampled move


class Paths(NamedTuple):
    """A population seen at equally spaced times. Time is the first axis and the clones are the second."""

    configs: Array  # one more row than the others
    log_weights: Array  # K_mod of the stretch that led to each clone of the later row; S10 and S11 do not use it
    ancestors: Array  # the clone of the earlier row from which that stretch began


def gram(left: Array, right: Array) -> Array:
    """Σ left ⊗ right over the first axis, at full precision on every backend."""
    return jnp.matmul(left.T, right, precision="highest")


def roughness_matrix(control: Control) -> Array:
    """R such that θ·Rθ is the control's squared roughness. It is zero for a control that defines none."""
    parameters, build = flatten(control)
    jacobian = jax.jacfwd(lambda parameters: as_potential(build(parameters)).roughness())(parameters)
    return gram(jacobian, jacobian)


def damped_solve(matrix: Array, prior: Array, vector: Array, ridge: float = 1e-5) -> Array:
    """Solve with `matrix` + `prior`, which is singular along the directions that change U by a constant.

    A parameter that the data hardly touch follows the prior, however weak that is. With no prior it stays as it was.
    """
    diagonal = jnp.abs(jnp.diag(matrix))
    floor = jnp.where(
        jnp.diag(prior) > 0, jnp.diag(prior), 1e-2 * diagonal.mean() + jnp.finfo(diagonal.dtype).tiny ** 0.5
    )
    scale = jax.lax.rsqrt(diagonal + floor)
    scaled = scale[:, None] * (matrix + prior) * scale + ridge * jnp.eye(len(vector))
    return scale * jnp.linalg.solve(scaled, scale * vector)


def trusted_step(system: System, control: Control, step: Array, paths: Paths) -> Any:
    """The control after `step`, shortened if it would alter the rates too much on the paths.

    The steps are linear estimates, while the rates are exponential in U.
    """
    parameters, build = flatten(control)
    configs = paths.configs[len(paths.configs) // 16]

    def changes(parameters: Array) -> Array:
        return jax.vmap(lambda config: system.steering(build(parameters), config))(configs)

    before, predicted = jax.jvp(changes, (parameters,), (step,))
    length = TRUST / jnp.maximum(jnp.abs(predicted).max(), TRUST)
    if not as_potential(control).is_linear(configs[0]):
        # Halve the step until it does about what was predicted.
        def strays(length: Array) -> Array:
            miss = changes(parameters + length * step) - before - length * predicted
            return (jnp.linalg.norm(miss) > length * jnp.linalg.norm(predicted) / 4) & (length > 1e-3)

        length = jax.lax.while_loop(strays, lambda length: length / 2, length)
    return build(parameters + length * step)
