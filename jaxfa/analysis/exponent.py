"""The exponential growth of the peak susceptibility with L (Eq. 10)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfa.analysis.fitting import Vector, checked_column, checked_errors, covariance_factor
from jaxfa.errors import SettingError


class ExponentFit(NamedTuple):
    """log κ = `alpha` L + `intercept`."""

    alpha: float
    alpha_error: float
    intercept: float
    intercept_error: float
    reduced_chi_squared: float
    """NaN for two points, which leave no degree of freedom."""

    def kappa(self, L: ArrayLike) -> Vector:
        """The fitted κ."""
        return np.exp(np.multiply(self.alpha, L) + self.intercept)


def fit_exponent(L: ArrayLike, kappa: ArrayLike, kappa_error: ArrayLike | None = None) -> ExponentFit:
    """Fit log κ = α L + constant (Eq. 10). Errors are treated as in `fit_scaling`.

    >>> round(fit_exponent([10, 20, 30], np.exp([1.0, 2.0, 3.0])).alpha, 6)
    0.1
    """
    sizes = checked_column("L", L)
    kappa = checked_column("kappa", kappa, sizes.size)
    if (kappa <= 0).any():
        raise SettingError("kappa", "must be positive")
    known = kappa_error is not None
    error = checked_errors("kappa_error", kappa_error, sizes.size) / (kappa if known else 1)
    if np.unique(sizes).size < 2 or (sizes.size < 3 and not known):
        raise SettingError("L", "needs two different sizes, and three points if kappa_error is not given")
    design, target = np.transpose([sizes / error, 1 / error]), np.log(kappa) / error
    line = np.linalg.lstsq(design, target)[0]
    reduced = float(np.sum((design @ line - target) ** 2)) / (sizes.size - 2) if sizes.size > 2 else np.nan
    errors = np.linalg.norm(covariance_factor(design, reduced, known), axis=1)
    return ExponentFit(float(line[0]), float(errors[0]), float(line[1]), float(errors[1]), reduced)
