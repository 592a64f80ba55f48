"""Evaluating a diffusion's functions on the host, and checking that they are finite and periodic."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfa.compilation import jit_unoptimised
from jaxfa.diffusions.model import FUNCTIONS, Equation, Terms
from jaxfa.errors import ModelError, RunError

RUNAWAY = 1e3  # times the usual spread of a coordinate, beyond which a clone is taken to have flown off
GROUPS = 64  # of coordinates that are probed together, so that the cost grows only as their number

_mapped = jit_unoptimised(lambda method, equation, configs: jax.vmap(lambda x: method(equation, x))(configs))


def evaluated(method: Callable, equation: Equation, configs: np.ndarray) -> Any:
    """`method(equation, x)` for each configuration, in batches of one size, which need one compilation."""
    flat, rows = configs.reshape(-1, configs.shape[-1]), int(np.clip(2**16 // configs.shape[-1], 16, 1024))
    batches = np.resize(flat, (math.ceil(len(flat) / rows), rows, flat.shape[1]))
    parts = [jax.device_get(_mapped(method, equation, batch)) for batch in batches]

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[: len(flat)].reshape(*configs.shape[:-1], *parts[0].shape[1:])

    return jax.tree.map(joined, *parts)


def values_at(equation: Equation, configs: np.ndarray) -> np.ndarray:
    return evaluated(Equation.values, equation, configs)


def terms_at(equation: Equation, configs: np.ndarray) -> Terms:
    return equation.parts(values_at(equation, configs))


def rates_at(equation: Equation, configs: np.ndarray) -> np.ndarray:
    """The rate at which the drift and the integrand add to A."""
    drift, _, increments, integrand = terms_at(equation, configs)
    return integrand + np.sum(increments * drift, axis=-1)


def _function(equation: Equation, entry: Any) -> str:
    return FUNCTIONS[entry // len(equation.periods)]


def shown(config: np.ndarray) -> str:
    return np.array2string(config, precision=4, threshold=8, separator=", ")


def check_finite(equation: Equation, configs: np.ndarray, centres: Any = 0.0, widths: Any = 0.0) -> None:
    """Raise `ModelError` if a function is not finite at one of these, or `RunError` if that one has flown off."""
    title, configs = type(equation.model).__name__, np.asarray(configs)
    faults = ~np.isfinite(values_at(equation, configs))
    distances = np.max(np.abs(configs - np.asarray(centres)) / np.where(widths, widths, np.inf), axis=1)
    if np.any(flown := distances > np.where(faults.any(axis=1), RUNAWAY, RUNAWAY**2)):
        raise RunError(f"blow-up: a clone of {title} flew off to x = {shown(configs[flown][0])}")
    for clone, entry in np.argwhere(faults)[:1]:
        raise ModelError(f"{title}: the {_function(equation, entry)} is not finite at x = {shown(configs[clone])}")


def _check_period(equation: Equation, configs: np.ndarray, values: np.ndarray, group: np.ndarray) -> None:
    periods, shifted = np.array(equation.periods)[group], configs.copy()
    # Different coordinates move in each configuration, since a function may read only their differences.
    moves = np.random.default_rng(0).random((len(configs), len(group))) < 1 / 2 + (len(group) == 1)
    shifted[:, group] += moves * periods
    misses = np.abs(values_at(equation, shifted) - values)
    # One point may lie on a discontinuity.
    for entry in np.flatnonzero(np.sum(misses > 3e-4 * np.fmax.reduce(np.abs(values)), axis=0) > 1):
        cause = f"the {_function(equation, entry)} is not periodic in its box: it changes by"
        moved = f"coordinate {group[0]} moves by its period, {periods[0]:g}"
        moved = moved if len(group) == 1 else f"coordinates {group[0]} to {group[-1]} move by their periods"
        raise ModelError(f"{type(equation.model).__name__}: {cause} {np.nanmax(misses[:, entry]):.2g} when {moved}")


def read_coordinates(equation: Equation, configs: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether any function depends on each coordinate, within its span of these configurations.

    This raises `ModelError` if one lacks its period. Of very many coordinates, neighbours are judged together.
    """
    periods, usual = np.array(equation.periods), values_at(equation, configs)
    spans, is_read = np.where(periods < math.inf, periods, spans), np.zeros(len(periods), bool)
    shares = np.linspace(-1, 1, len(configs)) / 2**0.5
    for group in np.array_split(np.arange(len(periods)), min(len(periods), GROUPS)):
        elsewhere = configs.copy()
        elsewhere[:, group] += spans[group] * shares[(np.arange(len(configs))[:, None] + group) % len(configs)]
        values = values_at(equation, elsewhere)
        if len(circles := group[periods[group] < math.inf]):
            _check_period(equation, elsewhere, values, circles)
        is_read[group] = not np.array_equal(values, usual)
    return is_read


def has_steep_noise(equation: Equation, configs: np.ndarray, step: float) -> bool:
    """Whether the noise bends so sharply, within a step from any of these, that its slope says little."""
    noise = terms_at(equation, configs).noise
    stride = np.sqrt(step) * noise * np.random.default_rng(0).normal(size=configs.shape)
    behind, ahead = (terms_at(equation, configs + sign * stride).noise for sign in (-1, 1))
    return bool(np.any(np.abs(ahead + behind - 2 * noise) > np.abs(noise).mean(axis=0) / 16))
