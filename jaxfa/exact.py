"""Exact large deviations of small systems, from the tilted generator."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.varying import Varying, start_of
from jaxfa.courses import require_kind
from jaxfa.diffusions import exact as on_grid
from jaxfa.diffusions.clocked import Clocked
from jaxfa.diffusions.model import Diffusion
from jaxfa.errors import SettingError, require_finite, require_positive, require_times
from jaxfa.finite.bins import bins_for, require_range
from jaxfa.jumps.exact import solution, transient
from jaxfa.jumps.exact.peak import Transition, transition
from jaxfa.jumps.exact.solution import Solution, bias_coefficient, ground_state
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.timed import exact as in_time
from jaxfa.result import BINS, START, Average, Distribution, FiniteTime, finite_result

__all__ = [
    "Solution",
    "Transition",
    "bias_coefficient",
    "distribution",
    "finite_moments",
    "finite_time",
    "ground_state",
    "solve",
    "transition",
]


def solve(model: Any, s: float, *, symmetry: bool = True, progress: bool = False) -> Any:
    """G(s) and its derivatives, as the top eigenvalue of the tilted generator.

    A jump process gives a `Solution` on the states that `model.initial` leads to, and `symmetry=False` treats a ring
    like any other model. A diffusion in one or two coordinates is solved on a grid. Periodic driving gives `scgf`,
    `mean` and `variance`, and for a diffusion the time is one of the two coordinates.
    """
    if isinstance(model, Varying):
        if not isinstance(require_kind(model), Diffusion):
            return in_time.floquet(model, require_finite("s", s))
        model = Clocked.of(model, is_periodic=True)
    if isinstance(model, Diffusion):
        return on_grid.solve(model, s)
    return solution.solve(model, s, symmetry=symmetry, progress=progress)


def _require_jumps(model: Any, what: str) -> None:
    if not isinstance(require_kind(model), Model):
        raise SettingError("method", f"exact gives {what} for jump models only; use cloning")


def finite_moments(
    model: Any, s: float, times: Iterable[float], *, start: str | None = None, progress: bool = False
) -> tuple[FiniteTime, ...]:
    """G, the mean and the variance at each of `times`, as in `Result.finite_time`. A diffusion gets only G.

    The errors are 0, unless the start is a random `initial`, whose law is known only from a million draws.
    """
    if start_of(model, start) == "initial":
        _require_jumps(model, "trajectories from the initial state")
        return tuple(in_time.from_the_start(model, require_finite("s", s), t) for t in require_times(times, False))
    if isinstance(model, Diffusion):
        times = require_times(times, False)
        return tuple(FiniteTime(t, float(x), 0.0, ()) for t, x in zip(times, finite_time(model, s, times), strict=True))
    found = transient.moments(model, s, times := require_times(times, False), progress=progress)
    return tuple(FiniteTime.of(t, values, np.zeros(3)) for t, values in zip(times, found, strict=True))


def finite_time(
    model: Any, s: float, times: Iterable[float], *, start: str | None = None, progress: bool = False
) -> np.ndarray:
    """(1/t) log <exp(-sA)> for each of `times`, from the "stationary" state with no bias or from the "initial" one."""
    if start_of(model, start) == "initial":
        return np.array([each.scgf for each in finite_moments(model, s, times, start="initial")])
    if isinstance(model, Diffusion):
        return on_grid.finite_time(model, s, times)
    return transient.finite_time(model, s, times, progress=progress)


def distribution(
    model: Any, duration: float, between: tuple[float, float], *, start: str | None = None
) -> Distribution:
    """`jaxfa.distribution`, for a jump model whose A is an integer."""
    duration, start = require_positive("duration", duration), start_of(model, start)
    _require_jumps(model, "a distribution")
    if start == "stationary" and model.absorbing:
        raise SettingError("start", "must be initial, since this model has no stationary state")
    bins = bins_for(require_range(between), None, is_integer=True)[0]
    found = Average(*in_time.distribution(model, duration, bins, solve(model, 0) if start == "stationary" else None))
    cause = f"have the probability 0, or one below exp({math.log(1e8 * in_time.SMALLEST):.0f})"
    if (is_missing := np.isnan(found.value)).all():
        raise SettingError("between", f"cannot be reached: all of its values {cause}")
    warnings = [Caution("out-of-reach", f"the values that are left out {cause}")] * bool(is_missing.any())
    settings = {"model": type(model).__name__, "seed": 0, START: start, BINS: bins.described(duration, True)}
    return finite_result(0.0, settings, warnings, averages={"log_probability": found})
