"""G at a finite time, from the weights of independent replicas after given numbers of steps.

n steps are not a time n/Λ: exp(tW) = Σ_n Poisson(n; Λt) Tⁿ.
"""

import math

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from jaxfa.analysis.checks import Caution

NEGLIGIBLE = 30.0  # log of the largest term of that sum over the last
MOST_TERMS = 4096
UNEVEN = 1.0  # variance of log Z over the replicas, beyond which the mean of Z rests on too few


def _terms(steps: np.ndarray, log_z: np.ndarray, mean: float) -> np.ndarray:
    return log_z + xlogy(steps, mean) - mean - gammaln(steps + 1)


def is_covered(steps: np.ndarray, log_z: np.ndarray, mean: float) -> bool:
    """Whether later steps add nothing to the sum, for a Poisson law of this mean."""
    terms = _terms(steps, log_z, mean)
    return bool(terms[-1] < terms.max() - NEGLIGIBLE)


def log_z_at(steps: np.ndarray, log_z: np.ndarray, mean: float) -> float:
    """The log of that sum. log Z is known at every step at first, and later changes smoothly between those given."""
    from scipy.interpolate import CubicSpline  # slow to import, and most runs have no finite times

    terms = _terms(steps, log_z, mean)
    low, high = np.flatnonzero(terms > terms.max() - NEGLIGIBLE)[[0, -1]]
    low, high = float(steps[max(low - 1, 0)]), float(steps[min(high + 1, len(steps) - 1)])
    stride = math.ceil((high - low) / MOST_TERMS)
    every = np.arange(low, high + 1, stride)
    return float(np.asarray(logsumexp(_terms(every, CubicSpline(steps, log_z)(every), mean)))) + math.log(stride)


def pooled(log_z: np.ndarray, time: float, clones: int) -> tuple[float, float, Caution | None]:
    """G at this time and its error, from each replica's log Z. It is Z that is averaged, since log Z is biased."""
    shares = np.exp(log_z - log_z.max())
    error = shares.std(ddof=1) / shares.mean() / math.sqrt(len(shares))
    message = (
        f"the replicas' weights differ by factors of exp({log_z.std():.2g}), and their mean rests on the largest few; "
        f"use {4 * clones * log_z.var():.0e} clones or more"
    )
    caution = Caution("population-too-small", message) if log_z.var() > UNEVEN else None
    return float(log_z.max() + np.log(shares.mean())) / time, float(error) / time, caution
