"""Finite-size scaling at a first-order transition: the fit of Eq. 11 to the mean."""

import dataclasses
import itertools
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from jaxfa.analysis.fitting import Vector, checked_column, checked_errors, covariance_factor
from jaxfa.errors import RunError, SettingError, require_integer

# The fitted width must lie between these multiples of the range of the data.
_WIDTH_LIMITS = (1e-5, 30.0)


def scaling_form(s: ArrayLike, *, L: int, A: float, B: float, kappa: float, s_c: float) -> Vector:
    """mean = L [A - κ δ / √(1 + B κ² δ²)], with δ = L (s - s_c) (Eq. 11).

    >>> float(scaling_form(0.01, L=10, A=0.2, B=50.0, kappa=3.0, s_c=0.01))
    2.0
    """
    rise = kappa * L * (np.asarray(s, dtype=np.float64) - s_c)
    return L * (A - rise / np.hypot(1, np.sqrt(B) * rise))


@dataclasses.dataclass(frozen=True)
class _Curve:
    """mean / L = A - h t / √(1 + t²) + Σ b_n t^n, with t = (sL - centre) / width.

    This is Eq. 11 with B = 1 / h² and κ = h / width, in parameters that are far less correlated.
    They are ordered (centre, log width, A, h, b_n ...), and may be complex for `_gradient`.
    """

    powers: tuple[int, ...]

    def __call__(self, parameters: NDArray, sL: ArrayLike, order: int = 0) -> NDArray:
        """The curve, or its derivative of this order in sL. Order -1 is its integral."""
        centre, log_width, A, h, *background = parameters
        t = (np.asarray(sL) - centre) / np.exp(log_width)
        step = (1, t, 1, -3 * t, 12 * t**2 - 3)[order + 1] / (1 + t**2) ** (order + 0.5)
        coefficients = np.zeros(max(self.powers, default=0) + 1, parameters.dtype)
        coefficients[[0, *self.powers]] = [A, *background]
        smooth = polynomial.polyval(
            t, polynomial.polyint(coefficients) if order < 0 else polynomial.polyder(coefficients, order)
        )
        return (smooth - h * step) * np.exp(-order * log_width)


class _Data(NamedTuple):
    """The mean per site against sL, and perhaps G, which is minus its integral."""

    sL: Vector
    density: Vector
    error: Vector
    scgf: Vector | None = None
    scgf_error: Vector | None = None

    def scaled(self, density: NDArray, scgf: NDArray | None) -> NDArray:
        """Values in units of their errors. Centring G fits its constant of integration."""
        if scgf is None or self.scgf_error is None:
            return density / self.error
        centred = scgf - np.average(scgf, weights=self.scgf_error**-2)
        return np.r_[density / self.error, centred / self.scgf_error]

    def predicted(self, curve: _Curve, parameters: NDArray) -> NDArray:
        return self.scaled(curve(parameters, self.sL), -curve(parameters, self.sL, -1))


@dataclasses.dataclass(frozen=True)
class ScalingFit:
    """A fit of Eq. 11. Each `_error` is one standard error.

    `kappa` = max G'' / L² and its position `s_c` belong to the whole curve, background included.
    """

    L: int
    A: float
    A_error: float
    B: float
    B_error: float
    kappa: float
    kappa_error: float
    s_c: float
    s_c_error: float
    reduced_chi_squared: float
    _curve: _Curve = dataclasses.field(repr=False)
    _parameters: Vector = dataclasses.field(repr=False, compare=False)

    def mean(self, s: ArrayLike) -> Vector:
        """The fitted -G'(s), for the whole system."""
        return self.L * self._curve(self._parameters, np.multiply(s, self.L))

    def variance(self, s: ArrayLike) -> Vector:
        """The fitted G''(s), for the whole system."""
        return -(self.L**2) * self._curve(self._parameters, np.multiply(s, self.L), 1)


def fit_scaling(
    s: ArrayLike,
    mean: ArrayLike,
    mean_error: ArrayLike | None = None,
    *,
    L: int,
    windows: Sequence[tuple[float, float]] | None = None,
    background: Sequence[int] = (),
    scgf: ArrayLike | None = None,
    scgf_error: ArrayLike | None = None,
) -> ScalingFit:
    """Fit mean / L = A - κ δ / √(1 + B κ² δ²) + Σ b_n δ^n, with δ = L (s - s_c), by least squares.

    `windows` are closed ranges of sL, and only points inside one are used. `background` lists the powers n:
    none for Eq. 11 itself, and `(2,)` to follow the skew of a real peak with data taken across it.
    With `scgf` and `scgf_error` the curve's integral is fitted to G as well, which sharpens a narrow peak.
    Errors grow by √(reduced χ²) where that exceeds 1. Without `mean_error` they come from the scatter alone.
    Raises `RunError` if the data show no peak.

    >>> s = np.linspace(0.002, 0.004, 9)
    >>> fit = fit_scaling(s, scaling_form(s, L=36, A=0.15, B=120, kappa=6, s_c=0.0026), 0.02, L=36)
    >>> print(f"{fit.kappa:.2f} ± {fit.kappa_error:.2f}")
    6.00 ± 0.07
    """
    L = require_integer("L", L, 1, sys.maxsize)
    if np.ndim(background) != 1:
        raise SettingError("background", f"must list powers, such as (2,), not {background!r}")
    curve = _Curve(tuple(sorted({require_integer("background", n, 1, 4) for n in background})))
    s = checked_column("s", s)
    mean = checked_column("mean", mean, s.size)
    error = checked_errors("mean_error", mean_error, s.size)
    chosen = _inside(s * L, windows)
    sL, density, error = s[chosen] * L, mean[chosen] / L, error[chosen] / L
    count = 4 + len(curve.powers)
    if np.unique(sL).size <= count:
        raise SettingError(
            "s" if windows is None else "windows",
            f"a fit of {count} parameters needs {count + 1} different fields, not {np.unique(sL).size}",
        )

    data = _Data(sL, density, error)
    if scgf is not None:
        if scgf_error is None or mean_error is None:
            raise SettingError("scgf_error", "fitting G beside the mean needs the errors of both")
        values, errors = checked_column("scgf", scgf, s.size), checked_errors("scgf_error", scgf_error, s.size)
        data = data._replace(scgf=values[chosen], scgf_error=errors[chosen])
    observed = data.scaled(density, data.scgf)

    def residuals(parameters: NDArray) -> NDArray:
        return data.predicted(curve, parameters) - observed

    best = _minimise(curve, data)
    reduced = float(np.sum(residuals(best) ** 2)) / (observed.size - count - (scgf is not None))
    factor = covariance_factor(_gradient(residuals, best), reduced, known=mean_error is not None)
    summit = _summit(curve, best, sL)

    def measured(parameters: NDArray) -> NDArray:
        # One Newton step moves the summit correctly to first order in the parameters, all that errors need.
        position = summit - curve(parameters, summit, 2) / curve(parameters, summit, 3)
        return np.array([parameters[2], parameters[3] ** -2, -curve(parameters, summit, 1), position / L])

    A, B, kappa, s_c = measured(best).tolist()
    A_error, B_error, kappa_error, s_c_error = np.linalg.norm(_gradient(measured, best) @ factor, axis=1).tolist()
    if not kappa_error < kappa:
        raise RunError("the fitted peak is lower than its error; widen the range of s, or reduce the errors")
    return ScalingFit(L, A, A_error, B, B_error, kappa, kappa_error, s_c, s_c_error, reduced, curve, best)


def _minimise(curve: _Curve, data: _Data) -> Vector:
    """Search over the centre and the width only: the curve is linear in every other parameter."""
    sL, density, observed = data.sL, data.density, data.scaled(data.density, data.scgf)
    if np.ptp(density) == 0:
        raise RunError("the mean is the same at every s, so there is no peak to fit")
    span = np.ptp(sL)
    # The tolerances of the search then do not depend on the units of the data.
    weight = data.error.min() / np.ptp(density)

    def completed(shape: Vector) -> Vector:
        nonlinear = [sL.min() + span * shape[0], np.log(span) + shape[1]]
        units = np.eye(2 + len(curve.powers))
        design = np.transpose([data.predicted(curve, np.r_[nonlinear, unit]) for unit in units])
        norms = np.linalg.norm(design, axis=0)
        return np.r_[nonlinear, np.linalg.lstsq(design / norms, observed)[0] / norms]

    def residuals(shape: Vector) -> Vector:
        return (data.predicted(curve, completed(shape)) - observed) * weight

    # With a background, a rising step off to one side can mimic the data: a false minimum to start away from.
    grid = itertools.product(np.linspace(0.05, 0.95, 11), np.log([0.01, 0.1, 0.3, 1]))
    start = min(map(np.array, grid), key=lambda at: (completed(at)[3] <= 0, np.sum(residuals(at) ** 2)))
    narrowest, widest = np.log(_WIDTH_LIMITS)
    bounds = ([-1, narrowest], [2, widest])
    found = scipy.optimize.least_squares(
        residuals, start, bounds=bounds, xtol=1e-12, ftol=1e-12, gtol=1e-15, max_nfev=500
    )
    if found.x[1] < narrowest + 1:
        raise RunError("the peak is narrower than the data resolve; add points inside the drop of the mean")
    if found.x[1] > widest - 1 or not found.success:
        raise RunError("the data do not determine a peak; widen the range of s, or reduce the errors")
    return completed(found.x)


def _summit(curve: _Curve, parameters: Vector, sL: Vector) -> float:
    """The sL of the highest local maximum of the fitted G'' within the range of the data."""
    centre, width = parameters[0], np.exp(parameters[1])
    # Dense at the centre, however narrow the peak is.
    ends = np.arcsinh((np.array([sL.min(), sL.max()]) - centre) / width)
    grid = centre + width * np.sinh(np.linspace(ends[0], ends[1], 400))
    bend = curve(parameters, grid, 2)
    summits = [
        scipy.optimize.root_scalar(lambda x: curve(parameters, x, 2), bracket=grid[i : i + 2], xtol=1e-12 * width).root
        for i in np.flatnonzero((bend[:-1] < 0) & (bend[1:] >= 0))
    ]
    summits = [x for x in summits if curve(parameters, x, 1) < 0]
    if not summits or parameters[3] <= 0:
        raise RunError(
            f"the fitted susceptibility has no peak between sL = {sL.min():g} and {sL.max():g}; "
            "take data on both sides of the transition"
        )
    return min(summits, key=lambda x: float(curve(parameters, x, 1)))


def _gradient(function: Callable[[NDArray], NDArray], parameters: Vector) -> Vector:
    """The Jacobian by the complex step, which has no cancellation and so needs no tuned step size."""
    return np.transpose([np.imag(function(parameters + 1e-30j * unit)) / 1e-30 for unit in np.eye(parameters.size)])


def _inside(sL: Vector, windows: Sequence[tuple[float, float]] | None) -> NDArray[np.bool_]:
    if windows is None:
        return np.ones(sL.size, bool)
    inside = np.zeros(sL.size, bool)
    for window in windows:
        if np.shape(window) != (2,) or not window[0] < window[1]:
            raise SettingError("windows", f"must be pairs (low, high) of sL with low < high, not {window!r}")
        # (sL / L) * L can miss an end of the window by a rounding.
        inside |= (sL >= window[0] - 1e-12 * abs(window[0])) & (sL <= window[1] + 1e-12 * abs(window[1]))
    return inside
