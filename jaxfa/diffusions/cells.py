"""A diffusion's functions between the points of a grid, where they may jump or bend.

Values at the points alone would place a jump anywhere within a cell, so that two grids could agree by chance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfa.diffusions.checks import values_at
from jaxfa.diffusions.model import Equation

PIECES = 2**15  # in all cells together, at least, so that a narrow feature is met
SMOOTH, DEEPEST = 6, 40  # halvings of a piece that a smooth function may need, and that a jump gets
NODES, BOOLE, FOURTH = np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1])
OVERLAP = 1e-6 * np.array([-1, 0, 0, 0, 1])  # so that a jump just between two pieces is seen


class Cells(NamedTuple):
    """For the cell from each point to the next along one axis, and for each of some functions."""

    means: np.ndarray
    moments: np.ndarray  # the mean of the function times the share of the way through the cell
    is_rough: np.ndarray


def _integrated(function: Callable[[np.ndarray], np.ndarray], corners: np.ndarray, side: np.ndarray) -> Cells:
    """By Boole's rule, on pieces that are halved for as long as a function is not smooth in them."""
    count = -(-PIECES // len(corners))
    cells, starts = np.divmod(np.arange(len(corners) * count), count)
    starts, length, found, tolerance = starts / count, 1 / count, None, 0.0
    for depth in range(DEEPEST + 1):
        shares = starts[:, None] + length * NODES
        values = np.nan_to_num(
            function(corners[cells, None] + (shares + length * OVERLAP)[..., None] * side), posinf=0, neginf=0
        )
        if found is None:
            zeros = np.zeros((len(corners), values.shape[-1]))
            found = Cells(zeros, zeros.copy(), zeros.astype(bool))
            tolerance = 1e-9 * np.ptp(values, axis=(0, 1)) + 1e-13 * np.abs(values).max(axis=(0, 1))
        bends = np.abs(FOURTH @ values) > tolerance
        is_done = ~bends.any(axis=1) | (depth == DEEPEST) | (len(cells) > 8 * PIECES and depth >= SMOOTH)
        np.logical_or.at(found.is_rough, cells, bends & (depth == SMOOTH))
        for total, factor in ((found.means, 1), (found.moments, shares[is_done, :, None])):
            np.add.at(total, cells[is_done], length * BOOLE @ (factor * values[is_done]))
        if is_done.all():
            break
        length /= 2
        cells, starts = np.tile(cells[~is_done], 2), np.r_[starts[~is_done], starts[~is_done] + length]
    assert found is not None
    return found


class Averaged(NamedTuple):
    """Both have the shape of the grid, and the first a last axis as `Equation.values` has."""

    values: np.ndarray | None  # with the square of the noise; None if all is smooth along this axis
    gains: np.ndarray | None  # what the way from each point to the next adds to A; None if the increments are smooth


def averaged(equation: Equation, configs: np.ndarray, values: np.ndarray, axis: int, spacing: float) -> Averaged:
    """The `values` at the points, of which each beside a rough cell is replaced by a mean over the two cells there.

    Its weight falls off linearly from the point, and goes as 1/noise², as does the time that x spends in a place.
    """
    size = configs.shape[-1]
    is_noisy = np.all(values[..., size + axis] > 0)

    def function(x: np.ndarray) -> np.ndarray:
        found = squared_noise(values_at(equation, x), size)
        weights = np.where(found[..., [size + axis]] > 0, found[..., [size + axis]], np.inf) ** (-1.0 * is_noisy)
        return np.concatenate([weights * found, weights, found[..., [2 * size + axis]]], axis=-1)

    found = _integrated(function, configs.reshape(-1, size), spacing * np.eye(size)[axis])
    means, moments, is_rough = (x.reshape(*configs.shape[:-1], -1) for x in found)
    if not is_rough.any():
        return Averaged(None, None)
    # The roll joins the ends of a line too, where the trajectories have no weight.
    sums, is_near = means - moments + np.roll(moments, 1, axis), is_rough | np.roll(is_rough, 1, axis)
    better = np.where(is_near.any(axis=-1, keepdims=True), sums[..., :-2] / sums[..., -2:-1], values)
    return Averaged(better, spacing * means[..., -1] if is_rough[..., -1].any() else None)


def squared_noise(values: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([values[..., :size], values[..., size : 2 * size] ** 2, values[..., 2 * size :]], axis=-1)
