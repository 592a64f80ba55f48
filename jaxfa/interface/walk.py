"""The interface model itself: a biased random walk for the width of the active domain."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from jaxfa.errors import require_fraction, require_integer

LARGEST_L = 10_000
EPSILON = float(np.finfo(np.float64).eps)


@dataclasses.dataclass(frozen=True)
class Walk:
    """x -> x + 1 at rate 2q and x -> x - 1 at rate 2p, on 1 <= x <= L, with q = c and p = c (1 - c) (S12).

    A trajectory has the weight exp(-(λ / L) k̄ ∫ x dt). With Q(x) = (p / q)^(x / 2) P(x) the tilted generator
    is symmetric and tridiagonal: `hop` beside the diagonal, and `-escape_rate - λ activity` on it (S23).
    """

    L: int
    c: float

    def __post_init__(self) -> None:
        # Plain Python numbers, so that a float32 scalar cannot lower the precision of what follows.
        object.__setattr__(self, "c", require_fraction("c", self.c))
        object.__setattr__(self, "L", require_integer("L", self.L, 2, LARGEST_L))

    @property
    def site_activity(self) -> float:
        """k̄ = 4 c² (1 - c), the flips per site and unit time inside the active domain."""
        return 4 * self.c**2 * (1 - self.c)

    @property
    def hop(self) -> float:
        """2 √(pq)."""
        return 2 * self.c * math.sqrt(1 - self.c)

    @property
    def escape_rate(self) -> NDArray[np.float64]:
        """The total rate out of each x. The walls at x = 1 and x = L reflect (S13)."""
        width = np.arange(1, self.L + 1)
        return 2 * self.c * (width < self.L) + 2 * self.c * (1 - self.c) * (width > 1)

    @property
    def activity(self) -> NDArray[np.float64]:
        """k̄ x / L for each x: the observable conjugate to λ."""
        return self.site_activity * np.arange(1, self.L + 1, dtype=np.float64) / self.L


def drift(c: float) -> float:
    """F = ½ log(q / p) (S22)."""
    return -0.5 * math.log1p(-c)
