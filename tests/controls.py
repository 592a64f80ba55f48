"""Random controls and configurations for tests."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.core.control import flatten


def scrambled(control, scale=0.3, seed=0):
    parameters, build = flatten(control)
    return build(scale * jax.random.normal(jax.random.key(seed), parameters.shape))


def state_numbers(states, configs):
    """The row of `states` that each configuration equals."""
    numbers = {row.tobytes(): i for i, row in enumerate(np.asarray(states, np.int32))}
    return np.array([numbers[row.tobytes()] for row in np.asarray(configs, np.int32)])


def energies(control, configs):
    return np.asarray(jax.vmap(control)(jnp.asarray(configs, jnp.int32)), float)
