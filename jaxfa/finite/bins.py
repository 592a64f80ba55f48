"""The values of A at which a distribution is given."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfa.errors import SettingError, require_finite, require_integer

USUAL_BINS, MOST_BINS = 40, 4096


class Bins(NamedTuple):
    """Equal ranges of A."""

    low: float = 0.0
    width: float = 1.0
    number: int = 0

    @property
    def centres(self) -> np.ndarray:
        return self.low + self.width * (np.arange(self.number) + 1 / 2)

    def of(self, totals: np.ndarray) -> np.ndarray:
        """The bin of each, or `number` if it has none. Round-off must not split a value that lies on an edge."""
        places = np.floor((totals - self.low) / self.width + 1e-9)
        return np.where((places >= 0) & (places < self.number), places, self.number).astype(int)

    def described(self, duration: float, is_integer: bool) -> dict[str, Any]:
        return self._asdict() | {"duration": duration, "integer": is_integer}


def require_range(between: Any) -> tuple[float, float]:
    if np.shape(between) != (2,):
        raise SettingError("between", f"must be two numbers, the lowest A and the highest, not {between!r}")
    low, high = (require_finite("between", end) for end in between)
    if low > high:
        raise SettingError("between", f"must have the lowest A first, and {low:g} is above {high:g}")
    return low, high


def bins_for(between: tuple[float, float], number: int | None, is_integer: bool) -> tuple[Bins, bool]:
    """One for each integer, unless A is none or a `number` of bins is asked for. Also whether they are for integers."""
    low, high = between
    if is_integer and number is None:
        if not 0 < (count := math.floor(high) - math.ceil(low) + 1) <= MOST_BINS:
            raise SettingError("between", f"holds {count} integers, and needs 1 to {MOST_BINS}; or give some bins")
        return Bins(math.ceil(low) - 1 / 2, 1.0, count), True
    if low == high:
        raise SettingError("between", "needs two different ends, to make bins from")
    number = USUAL_BINS if number is None else require_integer("bins", number, 1, MOST_BINS)
    return Bins(low, (high - low) / number, number), False
