"""The rate function of a scan, and where the scan is too coarse or too noisy to give it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxfa.errors import SettingError, require_finite

SIGNIFICANT = 3  # standard errors
RESOLUTION = 0.02  # the default tolerance, as a fraction of the range of I
ROUNDING = 1e-9  # the relative accuracy of points that come with no errors


class RateFunction(NamedTuple):
    """Points on I(mean), in order of rising s. `gap` and `resolved` have an entry per pair of neighbours."""

    s: np.ndarray
    mean: np.ndarray
    mean_error: np.ndarray
    rate: np.ndarray
    rate_error: np.ndarray
    gap: np.ndarray  # how far I can lie below the straight line between the two points
    resolved: np.ndarray  # whether that line can stand for I


def _curve_error(result: Any) -> float:
    variance, mean_error = getattr(result, "variance", np.nan), getattr(result, "mean_error", 0)
    return float(np.hypot(getattr(result, "scgf_error", 0), mean_error**2 / (2 * variance) if variance > 0 else 0))


def _columns(results: Iterable[Any]) -> np.ndarray:
    try:
        rows = [(r.s, r.scgf, r.mean, _curve_error(r), getattr(r, "mean_error", 0)) for r in results]
    except (AttributeError, TypeError) as error:
        raise SettingError("results", f"must be a list of objects with s, scgf and mean ({error})") from error
    table = np.array(sorted(rows), float)
    if not rows or not np.isfinite(table).all():
        raise SettingError("results", "need at least one point, and finite values and errors")
    return table.T


def rate_function(results: Iterable[Any], *, tolerance: float | None = None) -> RateFunction:
    """I(mean) = -s mean - G(s), so that P(A = τ a) ~ exp(-τ I(a)), from a scan of one model.

    I is convex with slope -s, so between two points it lies below their chord and above both their tangents.
    A stretch is unresolved if those bounds are further apart than both `tolerance` and the noise, or if its
    two ends contradict convexity. The default tolerance is 2% of the range of I over the scan.

    `rate_error` is the error of the curve at the given mean. That is the error of G, since to first order an error in
    the mean only moves a point along the curve. The second order, mean_error² / 2G'', is added where G'' is known.

    Any objects with `s`, `scgf` and `mean` will do, such as exact solutions. For a Poisson process of rate 1:

    >>> from types import SimpleNamespace
    >>> points = [SimpleNamespace(s=s, scgf=np.expm1(-s), mean=np.exp(-s)) for s in (0, 0.1, 0.2, 3)]
    >>> found = rate_function(points)
    >>> found.rate.round(4).tolist(), found.resolved.tolist()
    ([0.0, 0.0047, 0.0175, 0.8009], [True, True, False])
    """
    s, scgf, mean, scgf_error, mean_error = _columns(results)
    rate = 0.0 - s * mean - scgf
    if tolerance is None:
        tolerance = RESOLUTION * float(np.ptp(rate))
    elif require_finite("tolerance", tolerance) < 0:
        raise SettingError("tolerance", f"cannot be negative, and this one is {tolerance:g}")

    step, fall = np.diff(s), -np.diff(scgf)
    scgf_noise = SIGNIFICANT * np.hypot(scgf_error[1:], scgf_error[:-1]) + ROUNDING * np.abs(scgf[1:])
    mean_noise = SIGNIFICANT * mean_error + ROUNDING * np.abs(mean)
    # The height of each end above the tangent at the other. Convexity makes both positive.
    heights = np.array([step * mean[:-1] - fall, fall - step * mean[1:]])
    # Clones may sit in a phase whose mean differs while G hardly does, so the means are compared too.
    rise = np.where(step > 0, np.diff(mean), np.abs(np.diff(mean)))
    height_noise = np.hypot(scgf_noise, step * np.array([mean_noise[:-1], mean_noise[1:]]))
    convex = (heights >= -height_noise).all(axis=0) & (rise <= np.hypot(mean_noise[1:], mean_noise[:-1]))

    # The chord is furthest from the tangents where they cross.
    gap = np.zeros(len(step))
    np.divide(heights.prod(axis=0), heights.sum(axis=0), out=gap, where=(heights > 0).all(axis=0))
    resolved = convex & (gap <= np.maximum(tolerance, scgf_noise))
    return RateFunction(s, mean, mean_error, rate, scgf_error, gap, resolved)
