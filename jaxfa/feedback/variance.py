"""Gradient descent on the variance of K_mod."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfa.feedback.parameters import Paths, damped_solve, flatten, gram, roughness_matrix, trusted_step
from jaxfa.models.base import Model
from jaxfa.potentials.base import Control, RingPotential, weight_rate

SHORT = 16  # rows in a short stretch
LONG = 8  # short stretches in a long one
PRIOR = 0.02


def _residuals(short: Array) -> Array:
    """Centred sums over the short and the long stretches, scaled so that their squares add up to a variance."""
    length = min(LONG, len(short))
    long = short[: len(short) // length * length].reshape(-1, length, *short.shape[1:]).sum(axis=1)
    sums = [part.reshape(-1, *short.shape[2:]) for part in (short, long)]
    return jnp.concatenate([part - part.mean(axis=0) for part in sums])


def variance_update(
    model: Model,
    control: Control,
    s: Array | float,
    paths: Paths,
    spacing: Array | float,
    learning_rate: Array | float = 1.0,
) -> Any:
    """One step down the variance of K_mod = ∫ V dt, preconditioned with its Gauss–Newton curvature.

    The variance is taken over stretches of 16 and of 128 rows. Near a transition V hardly varies from moment to
    moment even with U = 0, and only its integral over a long stretch shows the slow modes. Each K_mod is exact,
    and its derivative is summed over the rows, which are `spacing` apart in time.

    `paths` must come from clones that ran under `control` for a multiple of 16 rows, and were resampled only between
    the long stretches.
    """
    parameters, build = flatten(control)

    def integral(parameters: Array, configs: Array) -> Array:
        return spacing * jax.vmap(lambda config: weight_rate(model, build(parameters), s, config))(configs).sum()

    def stretches(rows: Array) -> Array:
        return rows.reshape(-1, SHORT, *rows.shape[1:])

    slopes = lax.map(
        lambda configs: lax.map(lambda c: jax.grad(integral)(parameters, c), configs.swapaxes(0, 1), batch_size=64),
        stretches(paths.configs[1:]),
    )
    jacobian, residuals = _residuals(slopes), _residuals(stretches(paths.log_weights).sum(axis=1))
    prior = PRIOR * roughness_matrix(control)

    def loss(step: Array) -> Array:
        misfit, moved = residuals + gram(jacobian.T, step), parameters + step
        return (misfit @ misfit + moved @ prior @ moved) / 2

    # A potential that is not linear in its parameters needs shorter steps along its flat directions.
    ridge = 1e-5 if isinstance(control, RingPotential) else 1e-2
    curvature = gram(jacobian, jacobian) + prior
    optimizer = optax.chain(
        optax.stateless(lambda gradient, _: damped_solve(curvature, jnp.asarray(gradient), ridge)),
        optax.sgd(learning_rate),
    )
    origin = jnp.zeros_like(parameters)
    step, _ = optimizer.update(jax.grad(loss)(origin), optimizer.init(origin))
    return trusted_step(model, control, jnp.asarray(step), paths)
