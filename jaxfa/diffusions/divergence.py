"""Showing that G is infinite, before any run.

Noise can hold x near any closed orbit, at a known cost. So G is at least the rate at which an orbit gains weight, less
that cost. If this grows without bound with the orbit's size, G is infinite. For linear forces the converse holds too.
"""

from typing import Any

import jax
import numpy as np

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.diffusions.checks import RUNAWAY, terms_at
from jaxfa.diffusions.model import Equation, Terms
from jaxfa.diffusions.phases import gains
from jaxfa.diffusions.survey import Survey
from jaxfa.diffusions.walls import is_open
from jaxfa.errors import RunError

MOST_COORDINATES = 64  # the search costs their cube
POINTS = 4096  # on an orbit


@jit_unoptimised
def _linearised(equation: Equation, x: Any) -> tuple[Terms, Any]:
    return jax.jacfwd(equation.terms)(x), jax.hessian(lambda x: equation.terms(x).integrand)(x)


def _orbits(equation: Equation, far: np.ndarray, spread: np.ndarray, pace: float, s: float) -> list[tuple[float, Any]]:
    """The frequencies and shapes of the best slow orbit and the best of all, if the model stays as it is at `far`.

    Each row of `spread` moves one coordinate by its width, and the shapes are in those units.
    """
    slopes, curvature = jax.device_get(_linearised(equation, far))
    inverse = spread / np.sum(spread**2, axis=1, keepdims=True)
    drift = inverse @ slopes.drift @ spread.T
    increments, curvature = (spread @ x @ spread.T for x in (slopes.increments, curvature))
    noise, found = np.diag(inverse @ terms_at(equation, far[None]).noise[0]), []
    if not all(np.isfinite(x).all() for x in (drift, increments, curvature, noise)):
        return []
    modes = np.linalg.eigvals(drift)
    resonances = np.abs(np.r_[modes, modes.imag]) + 1e-7 * pace
    for frequency in [1e-7 * pace, *pace * np.geomspace(1e-4, 10, 200), *resonances]:
        response = np.linalg.pinv(1j * frequency * np.eye(len(spread)) - drift) @ noise
        form = -s * (curvature + 1j * frequency * (increments.T - increments))
        levels, kicks = np.linalg.eigh(response.conj().T @ form @ response)
        found.append((levels[-1], frequency, response @ kicks[:, -1]))
    return [found[0][1:], max(found, key=lambda each: each[0])[1:]]


def require_finite_scgf(equation: Equation, survey: Survey, s: float) -> None:
    """Raise `RunError` if ever larger orbits show that G is infinite. Their failure to do so proves nothing."""
    centre, pace = np.asarray(survey.typical[0], float), 1 / float(survey.sweep_time)
    lines = np.flatnonzero(np.isinf(equation.periods) & (survey.widths > 0))
    if not s or not 0 < len(lines) <= len(centre) <= MOST_COORDINATES:
        return
    widths, phases = np.asarray(survey.widths, float), np.exp(2j * np.pi * np.arange(POINTS) / POINTS)[:, None]
    spread, leeway = np.diag(widths)[lines], RUNAWAY / 100 * pace * np.where(widths, widths, np.inf)
    with float64_on_cpu(), np.errstate(all="ignore"):
        orbits = _orbits(equation, centre + RUNAWAY * spread.sum(axis=0), spread, pace, s)
        for is_slow, (frequency, shape) in zip((True, False), orbits, strict=False):
            orbit, rates = RUNAWAY * phases * (shape / np.abs(shape).max()) @ spread, []
            for size in (1, 4, 16):
                # On a slow orbit x may as well rest at the best point.
                speeds = 0 if is_slow else -size * frequency * orbit.imag
                found = gains(equation, centre + size * orbit.real, speeds, size * leeway, s)
                rates.append(found.max() if is_slow else found.mean())
            end = centre + orbit.real[np.argmax(found)]
            if (
                0 < 2 * rates[0] < rates[1] < rates[2] / 2
                and rates[2] > pace
                and is_open(equation, centre, end, widths)
            ):
                cause = "trajectories gain ever more weight the further out they go"
                raise RunError(f"infinite-scgf: G of {type(equation.model).__name__} is infinite at s = {s:g}: {cause}")
