"""Diffusions in one or two coordinates, on a grid that is refined and widened until the digits hold."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxfa.compilation import float64_on_cpu
from jaxfa.core.measures import FINAL, measures_of
from jaxfa.diffusions.checks import rates_at, terms_at
from jaxfa.diffusions.divergence import require_finite_scgf
from jaxfa.diffusions.grid import Axis, Grid, Solver
from jaxfa.diffusions.model import Diffusion, Equation, equation_of
from jaxfa.diffusions.survey import Survey, survey_of
from jaxfa.errors import RunError, SettingError, require_finite, require_steady_start, require_times

TOLERANCES = 1e-6, 1e-6, 1e-5  # of the relative changes in G, G' and G'' that a finer or a wider grid may make
MOST_POINTS = {1: 50_000, 2: 60_000}
MOST_WIDENINGS = 8  # of one axis, each by a third


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GridSolution:
    """G(s) as `scgf`, with `mean` = -G'(s) and `variance` = G''(s).

    `configs` holds the points of the grid, with the coordinates on its last axis. `p_ave` and `p_end` are the
    probabilities of those points, in the middle of the biased trajectories and at their end.
    """

    model: Diffusion
    s: float
    scgf: float
    mean: float
    variance: float
    configs: np.ndarray
    p_ave: np.ndarray
    p_end: np.ndarray

    def averages(self, measure: Any) -> dict[str, np.ndarray]:
        """What `Result.averages` estimates, as sums over the grid. They are as exact as G only for smooth functions."""
        configs, found = self.configs.reshape(self.p_ave.size, -1), {}
        # The point 0 of a circle stands for both ends of the box, between which the coordinate itself jumps.
        periods = np.array(equation_of(self.model).periods)
        both = np.stack([configs, np.where((configs == 0) & np.isfinite(periods), periods, configs)])
        with float64_on_cpu():
            for name, function, _ in measures_of(measure, jax.ShapeDtypeStruct(configs.shape[1:], float)):
                values = jax.vmap(jax.vmap(lambda x, function=function: jax.numpy.asarray(function(x), float)))(both)
                found[name] = np.tensordot(self.p_ave.ravel(), np.mean(values, axis=0), 1)
        return found | ({FINAL: self.p_end.ravel() @ both.mean(axis=0)} if "profile" in found else {})

    def __repr__(self) -> str:
        title = f"Exact solution of {type(self.model).__name__} on {' × '.join(map(str, self.p_ave.shape))} points"
        return "\n".join(
            [title, *(f"  {name:<8} {vars(self)[name]: .7g}" for name in ("s", "scgf", "mean", "variance"))]
        )


def _axis(period: float, low: float, high: float, width: float, count: int) -> Axis:
    if not width:
        return Axis(low, 1.0, 1, True)
    if period < math.inf:
        return Axis(0.0, period / count, count, True)
    return Axis(low - width, (high - low + 2 * width) / (2 * count), 2 * count + 1, False)


def _first_axes(equation: Equation, survey: Survey, solver: Solver) -> tuple[Axis, ...]:
    """They hold every well, and wherever a grid over all that the survey has reached puts the biased trajectories."""
    count, widths = 41 if len(equation.periods) == 1 else 21, survey.widths.tolist()

    def between(low: np.ndarray, high: np.ndarray) -> tuple[Axis, ...]:
        return tuple(
            _axis(*each, count) for each in zip(equation.periods, low.tolist(), high.tolist(), widths, strict=True)
        )

    top = solver(grid := Grid(equation, between(*survey.reach[0])))
    shares = np.abs(top.left * top.right)
    held = np.r_[grid.configs.reshape(len(shares), -1)[shares > 1e-6 * shares.max()], survey.reach[1]]
    return between(held.min(axis=0), held.max(axis=0))


def _floors(equation: Equation, survey: Survey, s: float) -> np.ndarray:
    """Changes in G, G' and G'' that are negligible even if the value itself is 0."""
    with float64_on_cpu():
        (_, noise, increments, _), rates = terms_at(equation, survey.typical), rates_at(equation, survey.typical)
        highest = np.abs(rates_at(equation, survey.roamed)).max()
    time = float(survey.sweep_time)
    variance = rates.var() * time + np.mean(np.sum((noise * increments) ** 2, axis=1))
    speed = np.sqrt(variance / time) + 1e-6 * highest
    return np.array([1e-3 * abs(s) * speed + 1e-5 / time, 1e-3 * speed, 1e-3 * speed**2 * time])


def _settled(
    model: Diffusion, solver: Solver, values: Callable[[Grid], np.ndarray], finite_times: bool = False
) -> Grid:
    """A grid on which `values` stay the same if any one axis is refined or widened.

    They come in threes, like G, G' and G''.
    """
    equation, title, s = equation_of(model), type(model).__name__, solver.s
    if (size := len(equation.periods)) > 2:
        raise SettingError("model", f"has {size} coordinates, and the exact solver handles one or two; use cloning")
    equation, survey = survey_of(equation, abs(s))
    require_steady_start(finite_times and bool(survey.ages))
    require_finite_scgf(equation, survey, s)
    floors = _floors(equation, survey, s)
    axes = _first_axes(equation, survey, solver)
    grid_of, widenings = functools.cache(lambda axes: Grid(equation, axes)), [0] * size
    are_wide = [axis.is_periodic for axis in axes]
    values_on = functools.cache(lambda axes: values(grid_of(axes)))

    def changes(k: int, axis: Axis) -> bool:
        here, there = values_on(axes), values_on((*axes[:k], axis, *axes[k + 1 :]))
        return not np.all(np.abs(there - here) <= np.multiply(TOLERANCES, np.abs(here) + floors))

    def is_coarse(k: int, axis: Axis) -> bool:
        """Beside a jump the error does not fall evenly, so one finer grid may agree by chance."""
        return changes(k, axis.refined()) or grid_of(axes).is_rough and changes(k, axis.refined().refined())

    while True:
        following = list(axes)
        for k, axis in enumerate(axes):
            if not are_wide[k] and np.isfinite(values_on(axes)).all():
                if changes(k, axis.widened()):
                    following[k], widenings[k] = axis.widened(), widenings[k] + 1
                    continue
                are_wide[k] = True
            if axis.count > 1 and is_coarse(k, axis):
                following[k] = axis.refined()
        if tuple(following) == axes:
            return grid_of((axes[0].refined().refined(),) if size == 1 and grid_of(axes).is_rough else axes)
        if max(widenings) > MOST_WIDENINGS or math.prod(x.count for x in following) > MOST_POINTS[size]:
            shape = " × ".join(str(axis.count) for axis in axes)
            cause = f"unresolved: at s = {s:g} the digits of {title} do not settle on a grid of up to {shape} points"
            if max(widenings) > MOST_WIDENINGS / 2:
                reasons = "G is infinite, or nothing confines x, or two phases grow alike behind too high a barrier"
                raise RunError(f"{cause}. They change whenever it is widened, so {reasons}")
            raise RunError(f"{cause}. Its functions may not be smooth, or its noise too weak; use cloning")
        axes = tuple(following)


def solve(model: Diffusion, s: float) -> GridSolution:
    """G(s) is the top eigenvalue of the tilted generator, with no time step."""
    s = require_finite("s", s)
    solver = Solver(s)
    top = solver(grid := _settled(model, solver, lambda grid: np.array(solver(grid)[:3])))
    # Differences of high order leave ripples about 0 in the far tails.
    p_ave, p_end = (np.maximum(x, 0).reshape(grid.configs.shape[:-1]) for x in (top.left * top.right, top.left))
    return GridSolution(model, s, top.scgf if s else 0.0, top.mean, top.variance, grid.configs, p_ave, p_end)


def finite_time(model: Diffusion, s: float, times: Iterable[float]) -> np.ndarray:
    """(1/t) log <exp(-sA)> for each of `times`, from the stationary state of the unbiased dynamics."""
    from scipy.integrate import solve_ivp  # slow to import, and nothing else needs it

    s, (wanted, places) = require_finite("s", s), np.unique(require_times(times, False), return_inverse=True)
    solver, unbiased, time = Solver(s), Solver(0.0), wanted[0]

    def values(grid: Grid) -> np.ndarray:
        biased, stationary = solver(grid), unbiased(grid)
        # The overlap decides how the limit of long times is approached.
        return np.array([biased[:3], [stationary.left @ biased.right / time, *stationary[1:3]]])

    grid = _settled(model, solver, values, finite_times=True)
    scgf, start = solver(grid).scgf, unbiased(grid).left
    forward = sparse.csc_array(grid.generator(s).T - scgf * sparse.eye_array(len(start)))
    accuracy = {"rtol": 1e-8, "atol": 1e-12 * start.max()}
    found = solve_ivp(lambda _, p: forward @ p, (0, wanted[-1]), start, "Radau", wanted, jac=forward, **accuracy)
    if not found.success:
        raise RunError(f"unresolved: the weights cannot be followed to time {wanted[-1]:g}: {found.message}")
    return (scgf + np.log(found.y.sum(axis=0)) / wanted)[places]
