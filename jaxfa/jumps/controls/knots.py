"""Piecewise linear functions, given by their values at knots."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# Kinks cost far more than slopes, so a function stays smooth, and flattens slowly where no clone has been. A control
# that is too flat there only wastes a few clones, while one that is too steep hides configurations that matter.
SLOPE, KINK = 3.0, 20.0


def crowded_knots(last: int, most: int) -> np.ndarray:
    """At most `most` whole numbers from 0 to `last`, which crowd at both ends."""
    return np.unique(np.round(last * np.sin(np.linspace(0, np.pi / 2, most)) ** 2))


def hats(knots: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The weight of each knot, in a column, at each place."""
    return np.stack([np.interp(places, knots, unit) for unit in np.eye(len(knots))], axis=-1)


def interpolate(knots: np.ndarray, values: Array, size: int) -> Array:
    """The function at 0 … `size` - 1."""
    position = np.interp(np.arange(size), knots, np.arange(len(knots)))
    below = np.minimum(position.astype(int), len(knots) - 2)
    return values[below] + (position - below) * (values[below + 1] - values[below])


def bends(knots: np.ndarray, values: Array, slope: float = SLOPE, kink: float = KINK) -> Array:
    """A vector whose square is the penalty on the function's slopes and kinks."""
    slopes = jnp.diff(values) / np.diff(knots)
    kinks = jnp.diff(slopes) / np.sqrt((knots[2:] - knots[:-2]) / 2)
    return jnp.concatenate([slope * slopes * np.sqrt(np.diff(knots)), kink * kinks])
