"""The transition of the interface model as L grows without bound."""

import math
import sys
from typing import NamedTuple

from scipy.special import hyp0f1

from jaxfa.errors import SettingError, require_fraction
from jaxfa.interface.roots import root
from jaxfa.interface.walk import drift
from jaxfa.interface.walls import right_wall


class Limit(NamedTuple):
    """The transition lies at sL = `lambda_star`, and κ grows as exp(`alpha` L)."""

    mu: float
    """The field in the continuum's units, μ³ = λ k̄ / (2 √(pq)) (S47)."""
    alpha: float
    lambda_star: float


def _checked(c: float) -> float:
    c = require_fraction("c", c)
    if c * c < sys.float_info.min:
        raise SettingError("c", f"{c:g} is too small: the activity 4c²(1 - c) underflows float64")
    return c


def _limit(c: float, mu_three_halves: float, alpha: float) -> Limit:
    lambda_star = mu_three_halves * (mu_three_halves / c) / (2 * math.sqrt(1 - c))
    return Limit(mu_three_halves ** (2 / 3), alpha, lambda_star)


def continuum_limit(c: float = 0.3) -> Limit:
    """μ^(3/2) = B₁(ψ = 0) and α = (2/3) μ^(3/2): the paper's prediction (S66, S67).

    >>> [round(value, 6) for value in continuum_limit(c=0.3)]
    [0.31377, 0.117173, 0.061537]
    """
    c = _checked(c)
    F = drift(c)
    # B₁ falls as μ grows, so its value at μ = 0 bounds the root. In that unit the root is of order one.
    bound = right_wall(0.0, F).value
    z = bound * root(lambda t: t - right_wall((t * bound) ** 2, F).value / bound, 0, 1)
    return _limit(c, z, 2 * z / 3)


def lattice_limit(c: float = 0.3) -> Limit:
    """λ* = Σ / k̄ and α = ∫₀¹ arccosh(1 + Σx / (4 √(pq))) dx, with Σ = 2p + 2q - 4 √(pq).

    This is the exact limit of the discrete model, which `continuum_limit` approximates.

    >>> [round(value, 6) for value in lattice_limit(c=0.3)]
    [0.317111, 0.118955, 0.063524]
    """
    c = _checked(c)
    F = drift(c)
    # The integral is (F cosh F - sinh F) / (cosh F - 1). This form of it does not cancel at small c.
    z = 2 * math.sinh(F / 2)
    return _limit(c, z, 2 * F / 3 * float(hyp0f1(2.5, F**2 / 4)) * (F / z) ** 2)
