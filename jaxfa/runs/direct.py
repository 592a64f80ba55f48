"""The peak of the susceptibility where the phases take turns quickly: find the drop of the mean, and fit across it."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.peak import MISFIT, NO_PEAK, fit_peak, outline, peak_warnings
from jaxfa.errors import RunError
from jaxfa.result import Result, Transition
from jaxfa.runs.session import Session
from jaxfa.runs.settings import MAX_FIELD

SEARCH_EFFORT = 0.15  # of a full run, for each point of the search
FEWEST_SCOUTS, MOST_SPLITS = 6, 12
FORM_ERROR = 0.015  # what that misfit can do to κ, and to s_c in half-widths
POINTS = 9  # in each pass across the peak
SPAN = 1.3  # half-widths on each side of the peak; further out the scaling form no longer holds
MOST_PASSES = 4
WANTED_KAPPA, WANTED_S_C = 0.07, 0.007  # relative errors at which runs of open length stop


class Search(NamedTuple):
    first: float  # field
    fall: float  # the share of its value at s = 0 below which the mean has left the active phase


def _nearest_control(points: list[Result], s: float) -> object:
    return min(points, key=lambda point: abs(point.s - s)).control if points else None


def _search(session: Session, search: Search) -> list[Result]:
    """Short runs from s = 0 to beyond the drop of the mean, and closer together within it."""
    settings, points = session.settings, []
    time = None if settings.time is None else settings.time / 4
    quick = dataclasses.replace(session, settings=dataclasses.replace(settings, time=time, effort=SEARCH_EFFORT))

    def add(s: float) -> None:
        points.extend(quick.run([s], _nearest_control(points, s)))
        points.sort(key=lambda point: point.s)

    s, fall = search
    add(0.0)
    while points[-1].mean > fall * points[0].mean:
        if s > MAX_FIELD:
            raise RunError(f"no-peak: the mean does not fall to an inactive phase for any s up to {s / 2:g}")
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


def scan_peak(session: Session, search: Search) -> Transition:
    """Make passes across the peak until it is well covered and, if the time was left open, well measured."""
    size, scouts, points = session.settings.size, _search(session, search), []
    peak = outline(scouts, size)
    for number in range(1, MOST_PASSES + 1):
        fields = peak.centre + peak.half_width * np.linspace(-SPAN, SPAN, POINTS)
        points += session.run(fields.tolist(), _nearest_control(points or scouts, fields[0]))
        placed, peak = peak, outline(scouts + points, size)
        # Points from a pass that was too wide or off centre would bend the fit. The latest always count.
        near = [point for point in points[:-POINTS] if abs(point.s - peak.centre) <= 1.2 * SPAN * peak.half_width]
        used = sorted(near + points[-POINTS:], key=lambda point: point.s)
        try:
            fit = fit_peak(used, [point for point in scouts + points if point not in used], size)
        except RunError as failure:
            if number == MOST_PASSES:
                raise RunError(NO_PEAK) from failure
            continue
        covered = abs(fit.s_c - placed.centre) < peak.half_width / 2 and 0.6 < placed.half_width / peak.half_width < 1.3
        precise = fit.kappa_error < WANTED_KAPPA * fit.kappa and fit.s_c_error < WANTED_S_C * abs(fit.s_c)
        if covered and (precise or session.settings.time is not None) or number == MOST_PASSES:
            # Eq. 11 is the mean of two states that differ by this much.
            jump, share = 2 * size / math.sqrt(fit.B), fit.B_error / fit.B
            coupling = jump**2 / (4 * fit.kappa * size**2)
            return Transition(
                jump=jump,
                jump_error=jump * math.hypot(share / 2, MISFIT),
                coupling=coupling,
                coupling_error=coupling * math.hypot(share, fit.kappa_error / fit.kappa, 2 * MISFIT),
                s_c=fit.s_c,
                s_c_error=math.hypot(fit.s_c_error, FORM_ERROR * peak.half_width),
                kappa=fit.kappa,
                kappa_error=math.hypot(fit.kappa_error, FORM_ERROR * fit.kappa),
                warnings=peak_warnings(fit, used, covered),
                points=tuple(used),
            )
    raise AssertionError("the last pass returns or raises")
