"""Pooling independent populations: those of one run, those of several, and replicas."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

CHANCE = 2e-3  # that noise alone fails a test of agreement
TRUST = 6  # the degrees of freedom that stated errors are worth, beside the scatter of the values
ALIKE = 3.0  # ratio of the errors for equal work, up to which it is put down to noise


class Pooled(NamedTuple):
    value: Any
    error: Any
    apart: bool  # whether the values contradict each other. The error then covers them all


def critical(freedom: Any, tests: int = 1) -> Any:
    """The error bars that noise exceeds in none of so many tests, but for `CHANCE`."""
    return -stdtrit(freedom, CHANCE / 2 / tests)


def pool(values: Any, errors: Any = None, work: Any = 1.0, freedom: Any = np.inf) -> Pooled:
    """The mean of independent values along axis 0, of which NaN marks one that is missing.

    A few values give a rough scatter, so that tests and widens their stated `errors`, and never narrows them. With no
    errors it is all there is. An error bar is noisy, and often smallest where a population has missed something. So
    values count by their `work`, unless their errors show that they differ in kind.
    """
    values = np.array(values, float)
    known = np.isfinite(values)
    work = np.broadcast_to(np.asarray(work, float), values.T.shape).T
    stated = np.where(known, np.maximum(0 if errors is None else errors, 1e-100), np.nan)
    scaled = stated * np.sqrt(work)
    alike = np.fmax.reduce(scaled) <= ALIKE * np.fmin.reduce(scaled)
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = np.where(known, np.where(alike, work, stated**-2), 0)
        weights /= weights.sum(axis=0)
        value = np.sum(weights * np.where(known, values, 0), axis=0)
        misses, stated, spare = np.where(known, values - value, 0), np.nan_to_num(stated), known.sum(axis=0) - 1
        scatter = np.where(spare, np.sum(weights * misses**2, axis=0) / spare, 0)
        if errors is None:
            return Pooled(value, np.sqrt(scatter), False)
        expected = np.sum((weights * stated) ** 2, axis=0)
        variance = np.maximum(expected, (TRUST * expected + spare * scatter) / (TRUST + spare))
    # If one population is stuck in another phase, nothing says how much that phase counts.
    beyond = np.max(np.abs(misses) - critical(freedom, max(known.sum(), 1)) * stated, axis=0, initial=0)
    return Pooled(value, np.sqrt(variance + beyond**2), bool(np.any(beyond > 0)))
