"""Cosines, sines and Gaussian numbers for the inner loop. XLA's own cosine is not vectorised on a CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.fusion import stored
from jaxfa.core.randomness import uniform_pair

_NODES = np.polynomial.chebyshev.chebpts1(14)[7:] / 2
_COSINE = np.polyfit(_NODES**2, np.cos(2 * np.pi * _NODES), 6).tolist()


def polynomial(coefficients: list, x: Array) -> Array:
    """With the highest power first."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)


@jax.custom_jvp
def cosine(turns: Array) -> Array:
    """cos(2π turns).

    >>> bool(jnp.allclose(cosine(x := jnp.linspace(-1, 1, 99)), jnp.cos(2 * jnp.pi * x), 0, 1e-6))
    True
    """
    if turns.dtype != np.float32:
        return jnp.cos(2 * np.pi * turns)
    return polynomial(_COSINE, (turns - jnp.floor(turns + 0.5)) ** 2)


cosine.defjvps(lambda tangent, _, turns: 2 * np.pi * cosine(turns + 0.25) * tangent)


def on_circle(turns: Array) -> Array:
    """The cosine and the sine, along a new first axis."""
    return cosine(turns - np.array([0, 0.25], turns.dtype).reshape(2, *[1] * turns.ndim))


def gaussians(key: Array, places: Array, count: Array) -> Array:
    """Two standard Gaussian numbers for each of `places`, along a new first axis, by Box and Muller's method."""
    both = stored(jax.lax.complex(*uniform_pair(key, places, count)))
    return stored(stored(jnp.sqrt(-2 * jnp.log(both.real))) * on_circle(stored(both.imag)))
