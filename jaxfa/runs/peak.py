"""Finding the peak of the susceptibility by cloning: close in on the drop of the mean, then fit across it."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.checks import Caution
from jaxfa.analysis.scaling import ScalingFit, fit_scaling
from jaxfa.errors import RunError
from jaxfa.result import Result, Transition
from jaxfa.runs.session import Session
from jaxfa.runs.settings import MAX_FIELD

SEARCH_EFFORT = 0.15  # of a full run, for each point of the search
FEWEST_SCOUTS, MOST_SPLITS = 6, 12
MISFIT = 0.03  # of Eq. 11 over the whole curve, as a share of the mean's range
FORM_ERROR = 0.015  # what that misfit can do to κ, and to s_c in half-widths
POINTS = 9  # in each pass across the peak
SPAN = 1.3  # half-widths on each side of the peak; further out the scaling form no longer holds
MOST_PASSES = 4
WANTED_KAPPA, WANTED_S_C = 0.07, 0.007  # relative errors at which runs of open length stop
NO_PEAK = (
    "no-peak: the mean shows no clear peak of its slope; raise the time or the clones, "
    "and for a small ring use the exact method"
)


class Peak(NamedTuple):
    centre: float
    half_width: float


def _nearest_control(points: list[Result], s: float) -> object:
    return min(points, key=lambda point: abs(point.s - s)).control if points else None


def _search(session: Session, size: int) -> list[Result]:
    """Short runs from s = 0 to beyond the drop of the mean, and closer together within it."""
    settings, points = session.settings, []
    time = None if settings.time is None else settings.time / 4
    quick = dataclasses.replace(session, settings=dataclasses.replace(settings, time=time, effort=SEARCH_EFFORT))

    def add(s: float) -> None:
        points.extend(quick.run([s], _nearest_control(points, s)))
        points.sort(key=lambda point: point.s)

    add(0.0)
    # A first-order transition of a constrained model lies at a field of order 1/L.
    s = 0.04 / size
    while points[-1].mean > points[0].mean / 2.2:
        if s > MAX_FIELD:
            raise RunError(f"no-peak: the mean does not fall to half of its value at s = 0 for any s up to {s / 2:g}")
        add(s)
        s *= 2

    drop = points[0].mean - points[-1].mean

    def steepest() -> tuple[Result, Result]:
        def slope(pair: tuple[Result, Result]) -> float:
            low, high = pair
            return (low.mean - high.mean - 2 * math.hypot(low.mean_error, high.mean_error)) / (high.s - low.s)

        return max(itertools.pairwise(points), key=slope)

    for _ in range(MOST_SPLITS):
        low, high = steepest()
        if low.mean - high.mean < drop / 3 and len(points) >= FEWEST_SCOUTS:
            break
        # G is nearly straight in each phase, so the two tangents cross close to the transition.
        crossing = (low.scgf - high.scgf - high.mean * (high.s - low.s)) / (low.mean - high.mean)
        add(low.s + float(np.clip(crossing, 0.2 * (high.s - low.s), 0.8 * (high.s - low.s))))

    return points


def _fit(close: list[Result], others: list[Result], size: int) -> ScalingFit:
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


def _outline(points: list[Result], size: int) -> Peak:
    """Where to place a pass."""
    try:
        fit = _fit([], points, size)
    except RunError as failure:
        raise RunError(NO_PEAK) from failure
    # Eq. 11's susceptibility is half of its peak where B κ² L² (s - s_c)² = 2^(2/3) - 1.
    return Peak(fit.s_c, math.sqrt((2 ** (2 / 3) - 1) / fit.B) / (fit.kappa * size))


def _warnings(fit: ScalingFit, points: list[Result], covered: bool) -> tuple[Caution, ...]:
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


def find_transition(session: Session, size: int) -> Transition:
    """Make passes across the peak until it is well covered and, if the time was left open, well measured."""
    scouts, points = _search(session, size), []
    peak = _outline(scouts, size)
    for number in range(1, MOST_PASSES + 1):
        fields = peak.centre + peak.half_width * np.linspace(-SPAN, SPAN, POINTS)
        points += session.run(fields.tolist(), _nearest_control(points or scouts, fields[0]))
        placed, peak = peak, _outline(scouts + points, size)
        # Points from a pass that was too wide or off centre would bend the fit. The latest always count.
        near = [point for point in points[:-POINTS] if abs(point.s - peak.centre) <= 1.2 * SPAN * peak.half_width]
        used = sorted(near + points[-POINTS:], key=lambda point: point.s)
        try:
            fit = _fit(used, [point for point in scouts + points if point not in used], size)
        except RunError as failure:
            if number == MOST_PASSES:
                raise RunError(NO_PEAK) from failure
            continue
        covered = abs(fit.s_c - placed.centre) < peak.half_width / 2 and 0.6 < placed.half_width / peak.half_width < 1.3
        precise = fit.kappa_error < WANTED_KAPPA * fit.kappa and fit.s_c_error < WANTED_S_C * abs(fit.s_c)
        if covered and (precise or session.settings.time is not None) or number == MOST_PASSES:
            return Transition(
                s_c=fit.s_c,
                s_c_error=math.hypot(fit.s_c_error, FORM_ERROR * peak.half_width),
                kappa=fit.kappa,
                kappa_error=math.hypot(fit.kappa_error, FORM_ERROR * fit.kappa),
                warnings=_warnings(fit, used, covered),
                points=tuple(used),
            )
    raise AssertionError("the last pass returns or raises")
