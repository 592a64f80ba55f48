"""The continuum theory's boundary conditions, and how far the Airy functions are from meeting them.

Write w = ψ + μ³ x / L, which is ψ at the left wall and ψ + μ³ at the right, and η = μ / L^(1/3). The bulk
solutions are Ai(y) and Bi(y) with y = w / η² (S26), and a wall demands η Q'(y) = B(w) Q(y).
"""

import math
from typing import NamedTuple

from scipy.special import airy, airye

from jaxfa.errors import RunError


class Wall(NamedTuple):
    """B(w) and dB/dw."""

    value: float
    slope: float


def left_wall(w: float, F: float) -> Wall:
    """B₀ = 2 - 4 exp(-F) / (2 + w) - F, which is S30 with Ψ taken from S25."""
    return Wall((2 * w - 4 * math.expm1(-F)) / (2 + w) - F, 4 * math.exp(-F) / (2 + w) ** 2)


def right_wall(w: float, F: float) -> Wall:
    """B₁ = 4 exp(F) / (2 + w) - 2 - F, which is S34 with Ψ taken from S25."""
    return Wall((4 * math.expm1(F) - 2 * w) / (2 + w) - F, -4 * math.exp(F) / (2 + w) ** 2)


class Mismatch(NamedTuple):
    """η f' - B f for one Airy function f, and its partial derivatives in w and in log η."""

    value: float
    by_w: float
    by_log_eta: float


class Mismatches(NamedTuple):
    """The true mismatches are `ai` times exp(-`exponent`) and `bi` times exp(`exponent`)."""

    ai: Mismatch
    bi: Mismatch
    exponent: float


def mismatches(w: float, eta: float, wall: Wall) -> Mismatches:
    """The denominator (negated) and the numerator of S35 or S36, without their exponential factors."""
    y = w / eta**2 if eta**2 > 0 else math.nan
    ai, ai_slope, bi, bi_slope = (float(value) for value in (airye(y) if y > 0 else airy(y)))
    if not math.isfinite(ai + bi):
        raise RunError(f"μ is too small or too large: the Airy functions of y = {y:g} are beyond float64")

    def mismatch(f: float, slope: float) -> Mismatch:
        by_y = eta * y * f - wall.value * slope  # f'' = y f
        return Mismatch(
            value=eta * slope - wall.value * f,
            by_w=by_y / eta**2 - wall.slope * f,
            by_log_eta=eta * slope - 2 * y * by_y,
        )

    return Mismatches(mismatch(ai, ai_slope), mismatch(bi, bi_slope), 2 / 3 * y**1.5 if y > 0 else 0.0)
