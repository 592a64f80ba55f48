"""G at a finite time, from the weights of independent replicas after given numbers of steps.

If the steps come at random, n of them are not a fixed time. The weights are then summed with the Poisson law of n.
"""

import math

import numpy as np
from scipy.special import gammaln, softmax, xlogy

from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.clock import Clock

NEGLIGIBLE = 30.0  # log of the largest term of that sum over the last


def _terms(steps: np.ndarray, log_z: np.ndarray, mean: float) -> np.ndarray:
    return log_z + xlogy(steps, mean) - mean - gammaln(steps + 1)


def is_covered(steps: np.ndarray, log_z: np.ndarray, clock: Clock, time: float) -> bool:
    """Whether later steps add nothing to log Z at this time."""
    terms = _terms(steps, log_z, clock.rate * time)
    return bool(terms[-1] < terms.max() - NEGLIGIBLE if clock.is_random else steps[-1] > clock.rate * time)


def at_time(steps: np.ndarray, known: np.ndarray, clock: Clock, time: float) -> np.ndarray:
    """log Z, and the mean and the variance of A, at this time. They are `known` in columns, for these numbers of steps.

    That is for every step at first. Later they change smoothly between those given.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and most runs have no finite times

    usual, smooth = clock.rate * time, CubicSpline(steps, known)
    if not clock.is_random:
        return smooth(usual)
    terms = _terms(steps, known[:, 0], usual)
    low, high = np.flatnonzero(terms > terms.max() - NEGLIGIBLE)[[0, -1]]
    low, high = float(steps[max(low - 1, 0)]), float(steps[min(high + 1, len(steps) - 1)])
    stride = math.ceil(math.sqrt(low + 1) / 8)  # far less than the width of the law
    log_z, means, variances = smooth(every := np.arange(low, high + 1, stride)).T
    return mixed(_terms(every, log_z, usual) + math.log(stride * len(every)), means, variances)


def mixed(log_z: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The log of the mean Z, and the mean and the variance of A with each part weighted by its Z."""
    mean = (shares := softmax(log_z)) @ means
    return np.array(
        [np.logaddexp.reduce(log_z) - math.log(len(log_z)), mean, shares @ (variances + (means - mean) ** 2)]
    )


def moments_from(log_z: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log Z and the mean and the variance of A from independent replicas, and their errors by the jackknife.

    It is Z that is averaged, since log Z is biased. An error is widened to the spread of Student's distribution.
    """
    values, count = mixed(log_z, means, variances), len(log_z)
    shares, misses = softmax(log_z), means - values[1]
    shifts = -shares / (1 - shares) * np.array([misses, variances + misses**2 - values[2]])
    left_out = np.array([np.log1p(-shares), shifts[0], shifts[1] - shifts[0] ** 2])
    return values, left_out.std(axis=1) * (count - 1) / math.sqrt(count - 3)


def too_uneven(log_z: np.ndarray, clones: int) -> Caution | None:
    message = (
        f"the replicas' weights differ by factors of exp({log_z.std():.2g}), and their mean rests on the largest few; "
        f"use {4 * clones * log_z.var():.0e} clones or more"
    )
    return Caution("population-too-small", message) if log_z.var() > 1 else None
