"""Root finding to the last digit, which an exponentially narrow crossing needs."""

from collections.abc import Callable

from scipy.optimize import root_scalar

from jaxfa.errors import RunError
from jaxfa.interface.walk import EPSILON


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """The zero of a function that changes sign between `low` and `high`."""
    floor = EPSILON**2 * (high - low)
    found = root_scalar(function, bracket=(low, high), xtol=floor, rtol=4 * EPSILON, maxiter=500)
    if not found.converged:
        raise RunError(f"the search for a root between {low:g} and {high:g} did not converge")
    return float(found.root)


def root_above(function: Callable[[float], float], low: float, step: float) -> float:
    """The zero of a function that is negative at `low` and positive far enough above it."""
    for _ in range(200):
        if function(low + step) >= 0:
            return root(function, low, low + step)
        low, step = low + step, 2 * step
    raise RunError(f"found no root below {low:g}")
