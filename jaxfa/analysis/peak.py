"""The peak of the susceptibility, from the results of runs across it."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.scaling import ScalingFit, fit_scaling
from jaxfa.errors import RunError

MISFIT = 0.03  # of Eq. 11 over the whole curve, as a share of the mean's range
NO_PEAK = (
    "no-peak: the mean shows no clear peak of its slope; raise the time or the clones, "
    "and for a small ring use the exact method"
)


class Peak(NamedTuple):
    centre: float
    half_width: float


def fit_peak(close: list, others: list, size: int) -> ScalingFit:
    """Eq. 11 through all the runs. It is trusted only for those `close` to the peak, which also fix its skew.

    Those alone cannot tell the peak's width, since their noise passes for a narrower peak. The whole drop can.
    """
    s, mean, error, scgf, scgf_error = np.transpose(
        [(point.s, point.mean, point.mean_error, point.scgf, point.scgf_error) for point in close + others]
    )
    misfit = np.ptp(mean) * (np.arange(len(s)) >= len(close))
    error = np.hypot(error, MISFIT * misfit)
    if not close:
        return fit_scaling(s, mean, error, L=size)
    scgf_error = np.hypot(scgf_error, misfit * np.ptp(s))  # so large that the G of the others does not count
    return fit_scaling(s, mean, error, L=size, background=(2,), scgf=scgf, scgf_error=scgf_error)


def outline(points: list, size: int) -> Peak:
    """Where to place a pass."""
    try:
        fit = fit_peak([], points, size)
    except RunError as failure:
        raise RunError(NO_PEAK) from failure
    # Eq. 11's susceptibility is half of its peak where B κ² L² (s - s_c)² = 2^(2/3) - 1.
    return Peak(fit.s_c, math.sqrt((2 ** (2 / 3) - 1) / fit.B) / (fit.kappa * size))


def peak_fields(fit: ScalingFit, peak: Peak, size: int) -> dict[str, float]:
    """The numbers of a `Transition`. Their errors include what the misfit of Eq. 11 can do to them."""
    # Eq. 11 is the mean of two states that differ by this much.
    jump, share = 2 * size / math.sqrt(fit.B), fit.B_error / fit.B
    coupling = jump**2 / (4 * fit.kappa * size**2)
    return {
        "s_c": fit.s_c,
        "s_c_error": math.hypot(fit.s_c_error, MISFIT / 2 * peak.half_width),
        "kappa": fit.kappa,
        "kappa_error": math.hypot(fit.kappa_error, MISFIT / 2 * fit.kappa),
        "jump": jump,
        "jump_error": jump * math.hypot(share / 2, MISFIT),
        "coupling": coupling,
        "coupling_error": coupling * math.hypot(share, fit.kappa_error / fit.kappa, 2 * MISFIT),
    }


def peak_warnings(fit: ScalingFit, points: list, covered: bool) -> tuple[Caution, ...]:
    found: dict[str, Caution] = {}
    for point in points:
        for code, message in point.warnings:
            count = sum(any(other.code == code for other in each.warnings) for each in points)
            found.setdefault(
                code,
                Caution(code, f"at {count} of {len(points)} points, such as s = {point.s:.6g}: {message}"),
            )
    if fit.reduced_chi_squared > 3:
        message = (
            f"the points miss the scaling form, with a reduced χ² of {fit.reduced_chi_squared:.2g}, and the errors "
            "were enlarged to match; raise the time or the clones, and for a small ring use the exact method"
        )
        found["poor-fit"] = Caution("poor-fit", message)
    if not covered:
        message = "the last pass does not sit across the fitted peak; raise the time or the clones"
        found["poor-fit"] = Caution("poor-fit", message)
    return tuple(found.values())
