"""Showing that G is infinite, before any run.

Noise can hold x near any closed orbit, at a known cost. So G is at least the rate at which an orbit gains weight, less
that cost. If this grows without bound with the orbit's size, G is infinite. For linear forces the converse holds too.
"""

from typing import Any

import jax
import numpy as np

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.diffusions.model import Equation, Terms
from jaxfa.diffusions.survey import RUNAWAY, Survey
from jaxfa.errors import RunError

MOST_COORDINATES = 64  # the search costs their cube
POINTS = 4096  # on an orbit, and on the way out to it


@jit_unoptimised
def _linearised(equation: Equation, x: Any) -> tuple[Terms, Any]:
    return jax.jacfwd(equation.terms)(x), jax.hessian(lambda x: equation.terms(x).integrand)(x)


_terms = jit_unoptimised(lambda equation, configs: jax.vmap(equation.terms)(configs))


def _terms_at(equation: Equation, configs: np.ndarray) -> Terms:
    return jax.device_get(_terms(equation, configs))


def _orbits(equation: Equation, far: np.ndarray, lines: np.ndarray, pace: float, s: float) -> list[tuple[float, Any]]:
    """The frequencies and shapes of the best slow orbit and the best of all, if the model stays as it is at `far`."""
    slopes, curvature = jax.device_get(_linearised(equation, far))
    drift, increments, curvature = (x[np.ix_(lines, lines)] for x in (slopes.drift, slopes.increments, curvature))
    noise, found = np.diag(_terms_at(equation, np.tile(far, (POINTS, 1))).noise[0, lines]), []
    if not all(np.isfinite(x).all() for x in (drift, increments, curvature, noise)):
        return []
    modes = np.linalg.eigvals(drift)
    resonances = np.abs(np.r_[modes, modes.imag]) + 1e-7 * pace
    for frequency in [1e-7 * pace, *pace * np.geomspace(1e-4, 10, 200), *resonances]:
        response = np.linalg.pinv(1j * frequency * np.eye(len(lines)) - drift) @ noise
        form = -s * (curvature + 1j * frequency * (increments.T - increments))
        gains, kicks = np.linalg.eigh(response.conj().T @ form @ response)
        found.append((gains[-1], frequency, response @ kicks[:, -1]))
    return [found[0][1:], max(found, key=lambda each: each[0])[1:]]


def _gains(equation: Equation, configs: np.ndarray, speeds: np.ndarray, leeway: np.ndarray, s: float) -> np.ndarray:
    """The rate at each point of an orbit. A coordinate that has no noise must follow its drift, within `leeway`."""
    drift, noise, increments, integrand = _terms_at(equation, configs)
    misses = np.abs(speeds - drift)
    costs = np.where(noise == 0, np.where(misses <= leeway, 0, np.inf), (misses / noise) ** 2 / 2)
    return -s * (integrand + np.sum(increments * speeds, axis=1)) - costs.sum(axis=1)


def _is_open(equation: Equation, centre: np.ndarray, end: np.ndarray, widths: np.ndarray, pace: float) -> bool:
    """Whether x can get from the centre to `end`. A pole in the drift is a wall, and so is a zero of the noise."""
    configs = centre + np.geomspace(RUNAWAY**-2, 1, POINTS)[:, None] * (end - centre)
    drift, noise, *_ = _terms_at(equation, configs)
    slopes = np.divide(*(np.linalg.norm(np.diff(x, axis=0) / widths, axis=1) for x in (drift, configs)))
    is_smooth = slopes[: -POINTS // 16] <= 100 * np.maximum(pace, slopes[POINTS // 16 :])
    return bool(is_smooth.all() and np.all(np.abs(noise) >= np.abs(noise[0]) / 4))


def require_finite_scgf(equation: Equation, survey: Survey, s: float) -> None:
    """Raise `RunError` if ever larger orbits show that G is infinite. Their failure to do so proves nothing."""
    centre, pace = np.asarray(survey.typical[0], float), 1 / float(survey.sweep_time)
    lines = np.flatnonzero(np.isinf(equation.periods) & (survey.widths > 0))
    if not s or not 0 < len(lines) <= len(centre) <= MOST_COORDINATES:
        return
    widths, phases = np.where(survey.widths, survey.widths, 1), np.exp(2j * np.pi * np.arange(POINTS) / POINTS)[:, None]
    spread = np.eye(len(centre))[lines]
    with float64_on_cpu(), np.errstate(all="ignore"):
        orbits = _orbits(equation, centre + RUNAWAY * widths[lines] @ spread, lines, pace, s)
        for is_slow, (frequency, shape) in zip((True, False), orbits, strict=False):
            orbit, rates = RUNAWAY * phases * (shape / np.abs(shape / widths[lines]).max()) @ spread, []
            for size in (1, 4, 16):
                path, speeds = size * orbit.real, -size * frequency * orbit.imag
                gains = _gains(equation, centre + path, speeds, size * RUNAWAY / 100 * pace * widths, s)
                # On a slow orbit x may as well rest at the best point.
                rates.append(gains.max() if is_slow else gains.mean())
            end = centre + orbit.real[np.argmax(gains)]
            if 0 < 2 * rates[0] < rates[1] < rates[2] / 2 and _is_open(equation, centre, end, widths, pace):
                cause = "trajectories gain ever more weight the further out they go"
                raise RunError(f"infinite-scgf: G of {type(equation.model).__name__} is infinite at s = {s:g}: {cause}")
