"""Gradient descent on the variance of K_mod."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.control import Control, flatten
from jaxfa.core.custom import as_potential
from jaxfa.core.system import System
from jaxfa.learning.parameters import Paths, damped_solve, gram, roughness_matrix, trusted_step

SHORT = 16  # rows in a short stretch
LONG = 8  # short stretches in a long one
PRIOR = 0.02
NETWORK_RIDGE = 1e-2  # a control that is not linear needs shorter steps along its flat directions


def _residuals(short: Array) -> Array:
    """Centred sums over the short and the long stretches, scaled so that their squares add up to a variance."""
    length = min(LONG, len(short))
    long = short[: len(short) // length * length].reshape(-1, length, *short.shape[1:]).sum(axis=1)
    sums = [part.reshape(-1, *short.shape[2:]) for part in (short, long)]
    return jnp.concatenate([part - part.mean(axis=0) for part in sums])


def variance_update(
    system: System,
    control: Control,
    s: Array | float,
    paths: Paths,
    spacing: Array | float,
    learning_rate: Array | float = 1.0,
) -> Any:
    """One step down the variance of K_mod = ∫ V dt.

    A control that is linear in its parameters takes the Gauss–Newton step. Any other descends the gradient with
    Optax, preconditioned with that curvature, as far as a line search on the variance itself allows.

    The variance is taken over stretches of 16 and of 128 rows. Near a transition V hardly varies from moment to
    moment even with U = 0, and only its integral over a long stretch shows the slow modes. Each K_mod is exact,
    and its derivative is summed over the rows, which are `spacing` apart in time.

    `paths` must come from clones that ran under `control` for a multiple of 16 rows, and were resampled only between
    the long stretches.
    """
    parameters, build = flatten(control)

    def integral(parameters: Array, configs: Array) -> Array:
        return spacing * jax.vmap(lambda config: system.weight_rate(s, build(parameters), config))(configs).sum()

    def stretches(rows: Array) -> Array:
        return rows.reshape(-1, SHORT, *rows.shape[1:])

    def over_stretches(function: Callable, parameters: Array) -> Array:
        def over_clones(configs: Array) -> Array:
            return lax.map(lambda path: function(parameters, path), configs.swapaxes(0, 1), batch_size=64)

        return _residuals(lax.map(over_clones, stretches(paths.configs[1:])))

    # An array control has no V where a move changes entries that it does not expect.
    jacobian = jnp.nan_to_num(over_stretches(jax.grad(integral), parameters))
    residuals = _residuals(stretches(paths.log_weights).sum(axis=1))
    prior = PRIOR * roughness_matrix(control)
    gradient, curvature = gram(jacobian, residuals) + gram(prior, parameters), gram(jacobian, jacobian)
    if as_potential(control).is_linear(paths.configs[0, 0]):
        return trusted_step(system, control, -learning_rate * damped_solve(curvature, prior, gradient), paths)

    import optax  # slow to import, and no built-in control needs it

    offset = residuals - over_stretches(integral, parameters)

    def loss(parameters: Array) -> Array:
        return jnp.sum((offset + over_stretches(integral, parameters)) ** 2) / 2

    descent = optax.chain(
        optax.stateless(lambda gradient, _: damped_solve(curvature, prior, jnp.asarray(gradient), NETWORK_RIDGE)),
        optax.sgd(learning_rate),
        optax.scale_by_backtracking_linesearch(max_backtracking_steps=6, decrease_factor=0.5),
    )
    known = {"value": jnp.sum(residuals**2) / 2, "grad": gradient, "value_fn": loss}
    step, _ = descent.update(gradient, descent.init(parameters), parameters, **known)
    return trusted_step(system, control, jnp.asarray(step), paths)
