"""What the least-squares fits share: checking their data, and the errors of their parameters."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfa.errors import RunError, SettingError

Vector = NDArray[np.float64]


def covariance_factor(jacobian: Vector, reduced_chi_squared: float, known: bool) -> Vector:
    """M such that M Mᵀ is the covariance of the parameters. `known` says whether the data had error bars."""
    norms = np.linalg.norm(jacobian, axis=0)
    _, singular, directions = np.linalg.svd(jacobian / np.where(norms > 0, norms, 1), full_matrices=False)
    # A pseudo-inverse would report no error at all along a direction that the data leave free.
    if singular[-1] < 1e-12 * singular[0]:
        raise RunError("the data do not determine every parameter; add points, or fit fewer parameters")
    inflation = np.fmax(1, reduced_chi_squared) if known else reduced_chi_squared
    return np.sqrt(inflation) * directions.T / singular / norms[:, None]


def checked_column(setting: str, values: ArrayLike, size: int | None = None) -> Vector:
    """`values` as a vector of finite numbers."""
    try:
        column = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise SettingError(setting, "must be a list of numbers") from None
    if column.ndim != 1 or size not in (None, column.size):
        raise SettingError(setting, f"must hold one number for each point, not shape {column.shape}")
    if not np.isfinite(column).all():
        raise SettingError(setting, "must hold finite numbers only")
    return column


def checked_errors(setting: str, values: ArrayLike | None, size: int) -> Vector:
    """A positive error bar for each point, or ones if none is given."""
    if values is None:
        return np.ones(size)
    errors = checked_column(setting, np.full(size, values) if np.ndim(values) == 0 else values, size)
    if (errors <= 0).any():
        raise SettingError(setting, "must be positive; leave it out for exact data")
    return errors
