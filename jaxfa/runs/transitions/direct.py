"""The peak of the susceptibility where the phases take turns quickly: find the drop of the mean, and fit across it."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.peak import MISFIT, NO_PEAK, Peak, fit_peak, outline, peak_fields, peak_warnings
from jaxfa.errors import RunError
from jaxfa.result import Result, Transition
from jaxfa.runs.session import Session
from jaxfa.runs.settings import SHARE

POINTS = 9  # in each pass across the peak, and at most in any search for it
PASSES = 4  # across the peak. On the way to an error, later ones are each twice as long
SPAN = 1.3  # half-widths on each side of the peak; further out the scaling form no longer holds
WANTED = 0.05  # the relative error in κ at which a search of open length stops


class Search(NamedTuple):
    first: float  # field, on the side of 0 that is searched
    change: float  # in the mean from its value at s = 0, beyond which it has left that phase


def _with_effort(session: Session, effort: float, time: float | None) -> Session:
    """For runs that a fit rests on. They keep their numbers and their warnings, and only their time may grow."""
    left_open = tuple(name for name in session.settings.open if name == "time")
    settings = dataclasses.replace(session.settings, time=time, effort=effort, open=left_open)
    return dataclasses.replace(session, settings=settings)


def _nearest_control(points: list[Result], s: float) -> object:
    return min(points, key=lambda point: abs(point.s - s)).control if points else None


def _search(session: Session, search: Search) -> list[Result]:
    """Short runs from s = 0 to beyond the drop of the mean, and closer together within it."""
    time, points = session.settings.time, []
    quick = _with_effort(session, SHARE, time and time / 4)

    def add(s: float) -> None:
        points.extend(quick.run([s], _nearest_control(points, s)))
        points.sort(key=lambda point: point.s)

    add(0.0)
    s, unbiased = search.first, points[0].mean
    while abs(points[-1 if s > 0 else 0].mean - unbiased) < search.change:
        if abs(s) > session.settings.scales.furthest:
            raise RunError(f"no-peak: the mean does not reach a second phase for any s from 0 to {s / 2:g}")
        add(s)
        s *= 2

    drop = points[0].mean - points[-1].mean

    def steepest() -> tuple[Result, Result]:
        def slope(pair: tuple[Result, Result]) -> float:
            low, high = pair
            return (low.mean - high.mean - 2 * math.hypot(low.mean_error, high.mean_error)) / (high.s - low.s)

        return max(itertools.pairwise(points), key=slope)

    for _ in range(POINTS):
        low, high = steepest()
        if low.mean - high.mean < drop / 3 and len(points) > POINTS / 2 + 1:
            break
        # G is nearly straight in each phase, so the two tangents cross close to the transition.
        crossing = (low.scgf - high.scgf - high.mean * (high.s - low.s)) / (low.mean - high.mean)
        add(low.s + float(np.clip(crossing, 0.2 * (high.s - low.s), 0.8 * (high.s - low.s))))

    return points


def scan_peak(session: Session, search: Search, error: float | None = None) -> Transition:
    """Make passes across the peak until it is well covered and, if the time was left open, well measured."""
    size, rough, points = session.settings.size, _search(session, search), []
    try:
        peak = outline(rough, size)
    except RunError:
        # A few short runs may not show a broad peak. It is for a pass across all of them to say that there is none.
        peak = Peak((rough[0].s + rough[-1].s) / 2, (rough[-1].s - rough[0].s) / (2 * SPAN))
    session = _with_effort(session, 1, session.settings.time)
    passes = PASSES * (1 if error is None else 3)
    # No length of run takes the misfit of Eq. 11 out of the error.
    wanted = WANTED if error is None else math.sqrt(max(error**2 - (MISFIT / 2) ** 2, (MISFIT / 2) ** 2 / 4))
    for number in range(1, passes + 1):
        if number > PASSES:
            time = session.settings.time
            session = _with_effort(session, 2 * session.settings.effort, time and 2 * time)
        fields = peak.centre + peak.half_width * np.linspace(-SPAN, SPAN, POINTS)
        points += session.run(fields.tolist(), _nearest_control(points or rough, fields[0]))
        placed, peak = peak, outline(rough + points, size)
        # Points from a pass that was too wide or off centre would bend the fit. The latest always count.
        near = [point for point in points[:-POINTS] if abs(point.s - peak.centre) <= 1.2 * SPAN * peak.half_width]
        used = sorted(near + points[-POINTS:], key=lambda point: point.s)
        try:
            fit = fit_peak(used, [point for point in rough + points if point not in used], size)
        except RunError:
            if session.deadline.left() < 0:
                break
            continue
        covered = (
            abs(fit.s_c - placed.centre) < peak.half_width / 2 and 0.6 < placed.half_width / peak.half_width < SPAN
        )
        is_precise = fit.kappa_error < wanted * fit.kappa or session.settings.time is not None and error is None
        if number == passes or covered and is_precise or session.deadline.left() < 0:
            return Transition(
                **peak_fields(fit, peak, size), warnings=peak_warnings(fit, used, covered), points=(*used,)
            )
    raise RunError(NO_PEAK)
