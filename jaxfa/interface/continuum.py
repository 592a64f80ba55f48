"""The continuum theory of the interface at finite L (S24 to S63).

ψ = Ψ / (2 √(pq)) + 2 (cosh F - 1) is the eigenvalue, and μ³ = λ k̄ / (2 √(pq)) the field.
"""

import dataclasses
import math
from typing import NamedTuple

from scipy.special import ai_zeros

from jaxfa.errors import RunError, SettingError, require_finite
from jaxfa.interface.limits import continuum_limit
from jaxfa.interface.roots import root, root_above
from jaxfa.interface.walk import Walk, drift
from jaxfa.interface.walls import Mismatch, Mismatches, left_wall, mismatches, right_wall

_FIRST_ZERO_OF_AI = float(ai_zeros(1)[0][0])
# Bi'/Bi rises beyond this y, so the right wall has one root above it at most. A root below it would not
# describe a state bound to that wall.
_BOUND_STATE_Y = 0.5


class Crossing(NamedTuple):
    """Ψ'(λ) = -A + κ δ / √(1 + B κ² δ²), with δ = λ - `lambda_star` (S62)."""

    mu: float
    """μ*, where ψ₀ = ψ₁ (S46)."""
    psi: float
    lambda_star: float
    A: float
    B: float
    log_kappa: float
    """κ is the peak of Ψ''(λ), and so estimates k̄ κ_eff."""


@dataclasses.dataclass(frozen=True)
class Continuum:
    """Q'' = L² (ψ + μ³ x) Q on 0 < x < 1 (S24), between the walls of S29 and S33. It runs on the host.

    >>> theory = Continuum(L=10_000, c=0.3)
    >>> round(theory.crossing().log_kappa / theory.L, 2)
    0.12
    """

    L: int
    c: float = 0.3

    def __post_init__(self) -> None:
        walk = Walk(self.L, self.c)
        object.__setattr__(self, "L", walk.L)
        object.__setattr__(self, "c", walk.c)

    def psi(self, mu: float) -> float:
        """ψ(μ), the largest root of a₀ = a₁ (S37)."""
        mu = _positive("mu", mu)

        def determinant(psi: float) -> float:
            left, right = self._left(psi, mu), self._right(psi + mu**3, mu)
            tunnelling = math.exp(-2 * (right.exponent - left.exponent))
            return left.bi.value * right.ai.value * tunnelling - left.ai.value * right.bi.value

        # ψ₀ separates the largest root from the next. Just above it, the sign of the left wall's mismatch
        # is safe from rounding; if the root is not beyond that point, it equals ψ₀ to working precision.
        lowest, unit = self.psi_0(mu), self._eta(mu) ** 2
        start = lowest + 1e-14 * (unit + abs(lowest))
        if self._right(lowest + mu**3, mu).ai.value >= 0:
            raise RunError(f"the continuum theory has no root above ψ₀ at {self._where(mu)}")
        return lowest if determinant(start) >= 0 else root_above(determinant, start, min(unit, 1))

    def psi_0(self, mu: float) -> float:
        """ψ₀(μ), the inactive branch: Ai alone meets the left wall (S42)."""
        mu = _positive("mu", mu)
        unit = self._eta(mu) ** 2
        # The search starts at a node of Ai, or just above the pole of B₀ if that comes first.
        start = max(_FIRST_ZERO_OF_AI * unit, -2 + 1e-12)
        return root_above(lambda psi: -self._left(psi, mu).ai.value, start, min(unit, 1))

    def psi_1(self, mu: float) -> float:
        """ψ₁(μ), the active branch: Bi alone meets the right wall (S43)."""
        mu = _positive("mu", mu)
        if self._unbound(mu) >= 0:
            raise RunError(f"the active branch ψ₁ does not exist at {self._where(mu)}; lower μ or raise L")
        unit = self._eta(mu) ** 2
        return root_above(lambda w: self._right(w, mu).bi.value, _BOUND_STATE_Y * unit, unit) - mu**3

    def scgf(self, lam: float) -> float:
        """Ψ(λ) for λ > 0: `psi` in the units of the lattice model (S25, S47)."""
        walk = Walk(self.L, self.c)
        mu = math.cbrt(_positive("lam", lam) * walk.site_activity / walk.hop)
        return walk.hop * (self.psi(mu) - 4 * math.sinh(drift(self.c) / 2) ** 2)

    def crossing(self) -> Crossing:
        """(ψ - ψ₀)(ψ - ψ₁) = Δ²: the avoided crossing that S37 becomes near μ*, in place of S50 to S63.

        If the branches have slopes -A ± h in Ψ(λ), then B = 1 / h² and κ = h² / (2 √(pq) Δ).
        """
        walk = Walk(self.L, self.c)
        mu = self._crossing_mu()
        psi = self.psi_0(mu)
        left, right = self._left(psi, mu), self._right(psi + mu**3, mu)

        def w_slope(mismatch: Mismatch) -> float:
            """dw/d(μ³) along a branch, where the mismatch stays zero."""
            return -mismatch.by_log_eta / (3 * mu**3 * mismatch.by_w)

        inactive = walk.site_activity * w_slope(left.ai)
        active = walk.site_activity * (w_slope(right.bi) - 1)
        half_jump = (inactive - active) / 2
        prefactor = left.bi.value * right.ai.value / (left.ai.by_w * right.bi.by_w)
        log_coupling = math.log(prefactor) / 2 - (right.exponent - left.exponent)
        return Crossing(
            mu=mu,
            psi=psi,
            lambda_star=walk.hop * mu**3 / walk.site_activity,
            A=-(inactive + active) / 2,
            B=half_jump**-2,
            log_kappa=math.log(half_jump**2 / walk.hop) - log_coupling,
        )

    def _crossing_mu(self) -> float:
        low = continuum_limit(self.c).mu / 2
        if self._unbound(low) < 0:
            # ψ₁ ends at some μ, and the branches must cross before it does.
            high = root_above(self._unbound, low, low) * (1 - 1e-9)
            if self.psi_0(high) > self.psi_1(high):
                return root(lambda mu: self.psi_0(mu) - self.psi_1(mu), low, high)
        raise SettingError("L", f"{self.L} is too small at c = {self.c:g}: the branches ψ₀, ψ₁ do not cross")

    def _unbound(self, mu: float) -> float:
        """Negative if the right wall holds a bound state."""
        return self._right(_BOUND_STATE_Y * self._eta(mu) ** 2, mu).bi.value

    def _eta(self, mu: float) -> float:
        return mu / math.cbrt(self.L)

    def _left(self, w: float, mu: float) -> Mismatches:
        return mismatches(w, self._eta(mu), left_wall(w, drift(self.c)))

    def _right(self, w: float, mu: float) -> Mismatches:
        return mismatches(w, self._eta(mu), right_wall(w, drift(self.c)))

    def _where(self, mu: float) -> str:
        return f"L = {self.L}, c = {self.c:g} and μ = {mu:g}"


def _positive(setting: str, value: float) -> float:
    number = require_finite(setting, value)
    if not 0 < number <= 1e30:
        raise SettingError(setting, f"must be positive and at most 1e30, not {number:g}")
    return number
