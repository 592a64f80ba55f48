"""Exact large deviations of small systems, from the top eigenvectors of the tilted generator."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfa.diffusions import exact as on_grid
from jaxfa.diffusions.model import Diffusion
from jaxfa.jumps.exact import solution, transient
from jaxfa.jumps.exact.peak import Transition, transition
from jaxfa.jumps.exact.solution import Solution, bias_coefficient, ground_state

__all__ = ["Solution", "Transition", "bias_coefficient", "finite_time", "ground_state", "solve", "transition"]


def solve(model: Any, s: float, *, symmetry: bool = True, progress: bool = False) -> Any:
    """G(s) and its derivatives, as the top eigenvalue of the tilted generator.

    A jump process gives a `Solution` on the states that `model.initial` leads to, and `symmetry=False` treats a ring
    like any other model. A diffusion in one or two coordinates is solved on a grid.
    """
    if isinstance(model, Diffusion):
        return on_grid.solve(model, s)
    return solution.solve(model, s, symmetry=symmetry, progress=progress)


def finite_time(model: Any, s: float, times: Iterable[float], *, progress: bool = False) -> np.ndarray:
    """(1/t) log <exp(-sA)> for each of `times`, from the stationary state of the unbiased dynamics."""
    if isinstance(model, Diffusion):
        return on_grid.finite_time(model, s, times)
    return transient.finite_time(model, s, times, progress=progress)
