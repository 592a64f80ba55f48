"""The errors that jaxfa raises on purpose, and checks for the commonest settings."""

import math
import numbers
import operator
from collections.abc import Iterable
from typing import Any


class JaxfaError(Exception):
    """Base of every error that jaxfa raises on purpose."""


class SettingError(JaxfaError, ValueError):
    """A setting cannot be used. `setting` is its name and `cause` says why."""

    def __init__(self, setting: str, cause: str) -> None:
        super().__init__(setting, cause)
        self.setting = setting
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.setting}: {self.cause}"


class ModelError(JaxfaError, ValueError):
    """A model breaks the contract of `Model`."""


class FileError(JaxfaError):
    """A result file or a checkpoint cannot be used. It is left as it was."""


class RunError(JaxfaError, RuntimeError):
    """A computation started and cannot give a number that deserves trust."""


def require_integer(setting: str, value: Any, lowest: int, highest: int) -> int:
    """Return `value` if it is a whole number in the closed range, and raise otherwise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise SettingError(setting, f"must be a whole number, not {value!r}")
    whole = operator.index(value)
    if not lowest <= whole <= highest:
        raise SettingError(setting, f"must be from {lowest} to {highest}, not {whole}")
    return whole


def require_finite(setting: str, value: Any) -> float:
    """Return `value` as a float if it is one finite number, and raise otherwise."""
    try:
        if isinstance(value, str | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise SettingError(setting, f"must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise SettingError(setting, f"must be finite, not {number}")
    return number


def require_positive(setting: str, value: Any) -> float:
    """Return `value` as a float if it is one finite number above 0, and raise otherwise."""
    if (number := require_finite(setting, value)) <= 0:
        raise SettingError(setting, f"must be positive, not {number:g}")
    return number


def require_fraction(setting: str, value: Any) -> float:
    """Return `value` as a float if it lies strictly between 0 and 1, and raise otherwise."""
    number = require_finite(setting, value)
    if not 0 < number < 1:
        raise SettingError(setting, f"must lie strictly between 0 and 1, not {number:g}")
    return number


def require_times(times: Any, is_mortal: bool) -> tuple[float, ...]:
    """One time or several as floats, if the model has a stationary state from which to count them."""
    if is_mortal:
        raise SettingError("times", "count from the stationary state, which an absorbing model does not have")
    is_several = isinstance(times, Iterable) and not isinstance(times, str) and getattr(times, "ndim", 1)
    if not (found := tuple(require_positive("times", time) for time in (times if is_several else [times]))):
        raise SettingError("times", "must hold at least one time")
    return found


def require_steady_start(ages: bool) -> None:
    """Refuse finite times for a model that changes for good as it runs."""
    if ages:
        cause = "count from the stationary state, and this model has none, since it changes in time"
        raise SettingError("times", f"{cause}; use finite-time with the initial start")
