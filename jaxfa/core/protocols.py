"""A fine scan of a model that changes in time: its faults, its period, and where it changes quickly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.core.varying import Varying
from jaxfa.errors import ModelError

FINE = 2**12  # parts of the duration. A pulse that is shorter than one of them can be missed
ENTRIES = 2**20  # in one call
KNOTS_PER_CHANGE = 4  # that are added where a function changes by its own size


@jit_unoptimised
def _values(model: Varying, times: Any, configs: Any) -> dict[str, Array]:
    """[time, configuration, entry] for each of the model's functions."""

    def one(t: Array, config: Array) -> dict[str, Array]:
        return {name: jnp.ravel(jnp.asarray(x, float)) for name, x in model.at(t)._functions(config).items()}

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(times, configs)


def _checked(model: Varying, times: np.ndarray, configs: np.ndarray) -> list[np.ndarray]:
    found = jax.device_get(_values(model, times, configs))
    for name, values in found.items():
        for time, clone, entry in np.argwhere(~np.isfinite(values) | name.startswith("rate") & (values < 0))[:1]:
            value, place = values[time, clone, entry], np.array2string(configs[clone], threshold=128).replace("\n", "")
            fault = f"the {name.format(entry)} is {'negative' if np.isfinite(value) else 'not finite'} ({value:.3g})"
            raise ModelError(f"{type(model).__name__}: {fault} at time {times[time]:.6g}, in configuration {place}")
    return list(found.values())


def _some(configs: np.ndarray, count: int) -> np.ndarray:
    """So many, which are all different if there are enough."""
    distinct = np.unique(configs, axis=0)
    return distinct[np.arange(count) * len(distinct) // count]


@float64_on_cpu()
def scan_protocol(model: Varying, configs: np.ndarray, duration: float, is_thorough: bool = False) -> np.ndarray:
    """For each of the `FINE` parts of the duration, the change in the model's functions over their sizes.

    This raises `ModelError` at a rate that is negative, or a value that is not finite. It looks at a few of the
    configurations, and if it `is_thorough` then at all of them too, at fewer times.
    """
    count = int(np.clip(256 // configs[0].size, 2, 16))
    length = int(np.clip(ENTRIES // (count * configs[0].size * 8), 16, FINE))
    times, few, changes, sizes = np.linspace(0, duration, FINE + 1), _some(configs, count), [], []
    for first in range(0, FINE, length):
        found = _checked(model, times[np.minimum(first + np.arange(length + 1), FINE)], few)
        changes.append([np.abs(np.diff(x, axis=0)).sum(axis=(1, 2)) for x in found])
        sizes.append([np.abs(x).sum(axis=(1, 2)).max() for x in found])
    distinct = np.unique(configs, axis=0)[: 64 * count * is_thorough]
    for first in range(0, len(distinct), count):
        _checked(model, np.linspace(0, duration, length + 1), np.resize(distinct[first : first + count], few.shape))
    sizes = np.max(sizes, axis=0)
    return (np.hstack(changes) / np.where(sizes, sizes, 1)[:, None]).sum(axis=0)[:FINE]


def knots_for(model: Any, configs: np.ndarray, duration: float, rows: int) -> np.ndarray:
    """Times from 0 to the duration that cut it into so many equal rows, and into more where the model changes."""
    changes = scan_protocol(model, configs, duration) if isinstance(model, Varying) else np.zeros(FINE)
    more = np.minimum(KNOTS_PER_CHANGE * changes, 1)
    reached = np.cumsum(np.r_[0, rows / FINE + more * min(1, FINE / 4 / (more.sum() + 1))])
    levels = np.linspace(0, reached[-1], round(reached[-1]) + 1)
    # A jump in a function gets a short row to itself.
    sudden = np.flatnonzero(more == 1)[:rows]
    return duration / FINE * np.unique(np.r_[np.interp(levels, reached, range(FINE + 1)).round(), sudden, sudden + 1])


@float64_on_cpu()
def require_period(model: Varying, configs: np.ndarray, period: float) -> None:
    """Raise `ModelError` unless the model repeats itself. One time may lie on a discontinuity."""
    times, few = period * (np.arange(1, 65) * 0.618034 % 1), _some(configs, 4)
    for turns in (1, 3):
        for now, later in zip(*(_checked(model, x, few) for x in (times, times + turns * period)), strict=True):
            misses = np.abs(later - now).max(axis=(1, 2))
            if np.sum(misses > 3e-4 * np.abs(now).max()) > 1:
                cause = f"it is not the same at time {times[misses.argmax()]:.4g} and {turns * period:g} later"
                raise ModelError(f"{type(model).__name__} does not have the period {period:g}: {cause}")
