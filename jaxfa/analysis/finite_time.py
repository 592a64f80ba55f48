"""G at a finite time, from the weights of independent replicas after given numbers of steps.

If the steps come at random, n of them are not a fixed time. The weights are then summed with the Poisson law of n.
"""

import math

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.pooling import pool
from jaxfa.core.clock import Clock

NEGLIGIBLE = 30.0  # log of the largest term of that sum over the last


def _terms(steps: np.ndarray, log_z: np.ndarray, mean: float) -> np.ndarray:
    return log_z + xlogy(steps, mean) - mean - gammaln(steps + 1)


def is_covered(steps: np.ndarray, log_z: np.ndarray, clock: Clock, time: float) -> bool:
    """Whether later steps add nothing to log Z at this time."""
    terms = _terms(steps, log_z, clock.rate * time)
    return bool(terms[-1] < terms.max() - NEGLIGIBLE if clock.is_random else steps[-1] > clock.rate * time)


def log_z_at(steps: np.ndarray, log_z: np.ndarray, clock: Clock, time: float) -> float:
    """log Z at this time. It is known at every step at first, and later changes smoothly between those given."""
    from scipy.interpolate import CubicSpline  # slow to import, and most runs have no finite times

    mean, smooth = clock.rate * time, CubicSpline(steps, log_z)
    if not clock.is_random:
        return float(smooth(mean))
    terms = _terms(steps, log_z, mean)
    low, high = np.flatnonzero(terms > terms.max() - NEGLIGIBLE)[[0, -1]]
    low, high = float(steps[max(low - 1, 0)]), float(steps[min(high + 1, len(steps) - 1)])
    stride = math.ceil(math.sqrt(low + 1) / 8)  # far less than the width of the law
    every = np.arange(low, high + 1, stride)
    return float(np.asarray(logsumexp(_terms(every, smooth(every), mean)))) + math.log(stride)


def scgf_at(log_z: np.ndarray, time: float, clones: int) -> tuple[float, float, Caution | None]:
    """G at this time and its error, from each replica's log Z. It is Z that is averaged, since log Z is biased."""
    mean, error, _ = pool(np.exp(log_z - log_z.max()))
    message = (
        f"the replicas' weights differ by factors of exp({log_z.std():.2g}), and their mean rests on the largest few; "
        f"use {4 * clones * log_z.var():.0e} clones or more"
    )
    caution = Caution("population-too-small", message) if log_z.var() > 1 else None
    return float(log_z.max() + np.log(mean)) / time, float(error / mean) / time, caution
