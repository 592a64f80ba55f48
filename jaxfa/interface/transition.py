"""The susceptibility peak of the discrete interface model (S19, S20).

A broad peak is found as the zero of χ'(λ). A narrow one is an avoided crossing whose gap is lost to rounding,
so it is built from the two phases and the tunnelling between them, which is known as a logarithm.
"""

import math
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.linalg import cholesky_banded, eigh_tridiagonal

from jaxfa.compilation import float64_on_cpu
from jaxfa.errors import RunError, SettingError
from jaxfa.interface.lattice import steady_state
from jaxfa.interface.limits import lattice_limit
from jaxfa.interface.roots import root_above
from jaxfa.interface.walk import EPSILON, Walk

# The relative errors that `peak` accepts.
_KAPPA_TOLERANCE = 1e-5
_LAMBDA_TOLERANCE = 1e-7


class Peak(NamedTuple):
    """χ(λ) has its maximum `kappa_eff` at `lambda_max`."""

    lambda_max: float
    log_kappa_eff: float

    @property
    def kappa_eff(self) -> float:
        """Raises `RunError` above 1.8e308, which is L ≈ 6000 at c = 0.3."""
        if self.log_kappa_eff >= math.log(sys.float_info.max):
            raise RunError(
                f"kappa_eff = exp({self.log_kappa_eff:.9g}) is too large for float64; use its logarithm, or a smaller L"
            )
        return math.exp(self.log_kappa_eff)


def peak(*, L: int, c: float = 0.3) -> Peak:
    """κ_eff = max χ(λ), and the λ_max where it is reached, in float64.

    >>> found = peak(L=50, c=0.3)
    >>> round(found.lambda_max, 6), round(found.kappa_eff, 2)
    (0.109373, 171.77)
    """
    walk = Walk(L, c)
    # λ_max exceeds its limit by a term of order 1 / L.
    scale = lattice_limit(walk.c).lambda_star + 1 / walk.L
    rounding = EPSILON * (walk.escape_rate.max() + 2 * walk.hop)
    if rounding > _LAMBDA_TOLERANCE * scale * walk.site_activity:
        raise SettingError("c", f"{walk.c:g} is too small at L = {walk.L}: float64 cannot resolve the field")
    narrow, error = avoided_crossing(walk, scale)
    if narrow is not None and error < _KAPPA_TOLERANCE / 10:
        return narrow
    try:
        return direct_peak(walk, scale)
    except RunError:
        if narrow is not None and error < _KAPPA_TOLERANCE:
            return narrow
        raise


@jax.jit
def _susceptibility_and_slope(lam: Array, *matrix: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda lam: steady_state(lam, *matrix).susceptibility, (lam,), (jnp.ones_like(lam),))


def direct_peak(walk: Walk, scale: float) -> Peak:
    """The zero of χ'(λ), searched for upwards from λ = 0 with a first step of `scale`."""

    def evaluate(lam: float) -> tuple[float, float]:
        with float64_on_cpu():
            arguments = (np.asarray(a, np.float64) for a in (lam, walk.escape_rate, walk.activity, walk.hop))
            value, slope = (float(part) for part in _susceptibility_and_slope(*arguments))
        if not math.isfinite(value + slope):
            raise RunError(f"at L = {walk.L} and c = {walk.c:g} the gap is too small for float64; use a smaller L")
        return value, slope

    def straightened(lam: float) -> float:
        # χ^(-2/3) is a parabola across an avoided crossing, so the search sees its slope as a straight line.
        value, slope = evaluate(lam)
        return -slope / value ** (5 / 3)

    lambda_max = root_above(straightened, 0.0, scale)
    return Peak(lambda_max, math.log(evaluate(lambda_max)[0]))


class _Phase(NamedTuple):
    value: float
    vector: NDArray[np.float64]
    activity: float
    gap: float


def _phase(walk: Walk, lam: float, sites: slice) -> _Phase:
    """The top eigenpair of the generator confined to `sites`."""
    diagonal = (-walk.escape_rate - lam * walk.activity)[sites]
    size = diagonal.size
    values, vectors = eigh_tridiagonal(
        diagonal, np.full(size - 1, walk.hop), select="i", select_range=(size - 2, size - 1)
    )
    vector = np.abs(vectors[:, 1])
    return _Phase(values[1], vector, float(walk.activity[sites] @ vector**2), values[1] - values[0])


def avoided_crossing(walk: Walk, scale: float) -> tuple[Peak | None, float]:
    """κ_eff = h² / (k̄ Δ), from two levels with slopes -A ± h and a coupling Δ, and its relative error.

    The inactive level u lives on x < L and the active level v on x > L / 2. Where their eigenvalues meet,
    Δ = 2 √(pq) u(L - 1) v(L). There is no peak of this kind if they never meet.
    """

    def phases(lam: float) -> tuple[_Phase, _Phase]:
        return _phase(walk, lam, slice(0, -1)), _phase(walk, lam, slice(walk.L // 2, None))

    def detuning(lam: float) -> float:
        inactive, active = phases(lam)
        return inactive.value - active.value

    if walk.L < 3 or detuning(0.0) >= 0:
        return None, math.inf
    lam = root_above(detuning, 0.0, scale)
    inactive, active = phases(lam)

    # u(L - 1) is far below the eigensolver's rounding. Cramer's rule on the sites beyond the largest entry
    # gives it to full relative precision, as that entry times hop^n / det(E - H).
    summit = int(inactive.vector.argmax())
    barrier = (inactive.value + walk.escape_rate + lam * walk.activity)[summit + 1 : -1] / walk.hop
    log_determinant = 2 * np.log(cholesky_banded([np.full_like(barrier, -1), barrier])[1]).sum()
    log_coupling = math.log(walk.hop * inactive.vector[summit] * active.vector[-1]) - float(log_determinant)

    half_jump = (active.activity - inactive.activity) / 2
    found = Peak(lam, math.log(half_jump**2 / walk.site_activity) - log_coupling)
    # The levels left out add to χ in proportion to Δ over their distance.
    return found, math.exp(log_coupling) / min(inactive.gap, active.gap)
