"""The tilted generator of a diffusion on a grid, and its top eigenvectors."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.diffusions.model import FUNCTIONS, Equation, Terms
from jaxfa.errors import ModelError

# Central differences of eighth order, and the eighth difference itself.
FIRST = np.array([1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280])
SECOND = np.array([-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560])
EIGHTH = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 280
ORDERING = "MMD_AT_PLUS_A"  # of the columns. On a grid it fills the factors in the least


class Axis(NamedTuple):
    """Equally spaced points. Trajectories that leave an axis with ends are lost. One point stands for all values."""

    first: float
    spacing: float
    count: int
    is_periodic: bool

    @property
    def points(self) -> np.ndarray:
        return self.first + self.spacing * np.arange(self.count)

    def refined(self) -> "Axis":
        count = 2 * round(0.7 * self.count) + 1
        spacing = self.spacing * (self.count / count if self.is_periodic else (self.count + 1) / (count + 1))
        return Axis(self.first + (not self.is_periodic) * (spacing - self.spacing), spacing, count, self.is_periodic)

    def widened(self) -> "Axis":
        more = math.ceil(self.count / 6)
        return Axis(self.first - more * self.spacing, self.spacing, self.count + 2 * more, False)

    def difference(self, stencil: np.ndarray) -> Any:
        rows = np.arange(self.count)[:, None] + np.zeros(len(stencil), int)
        columns = rows + np.arange(len(stencil)) - len(stencil) // 2
        is_inside = self.is_periodic | (columns >= 0) & (columns < self.count)
        entries = np.broadcast_to(stencil, rows.shape)[is_inside], (rows[is_inside], columns[is_inside] % self.count)
        return sparse.csr_array(entries, shape=(self.count,) * 2)


@jit_unoptimised
def _terms(equation: Equation, configs: Any) -> tuple[Terms, Any]:
    return jax.vmap(lambda x: (equation.terms(x), equation.slopes("increments", x)))(configs)


class Grid:
    """W_s = Σ drift (∂ - s increments) + ½ noise² (∂ - s increments)² - s integrand, by powers of s."""

    def __init__(self, equation: Equation, axes: tuple[Axis, ...]) -> None:
        self.axes, self.configs = axes, np.stack(np.meshgrid(*(x.points for x in axes), indexing="ij"), axis=-1)
        configs = self.configs.reshape(-1, len(axes))
        # In batches of one size, which need one compilation.
        batches = np.resize(configs, (math.ceil(len(configs) / 1024), 1024, len(axes)))
        with float64_on_cpu():
            parts = [jax.device_get(_terms(equation, batch)) for batch in batches]
        terms, slopes = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(configs)], *parts)
        for name, values in zip((*FUNCTIONS, "slope of the increments"), (*terms, slopes), strict=True):
            for place, *_ in np.argwhere(~np.isfinite(values))[:1]:
                cause = f"the {name} is not finite at x = {configs[place].round(4).tolist()}"
                raise ModelError(f"{type(equation.model).__name__}: {cause}, which the grid must hold")
        drift, spread, increments, diagonal = terms.drift, terms.noise**2, terms.increments, sparse.diags_array
        rates = terms.integrand + np.sum(drift * increments + spread * slopes / 2, axis=1)
        self.powers: list[Any] = [
            0 * diagonal(rates),
            -diagonal(rates),
            diagonal(np.sum(spread * increments**2, 1) / 2),
        ]
        for k, axis in enumerate(axes):
            first, second, eighth = (self._along(k, stencil) / axis.spacing for stencil in (FIRST, SECOND, EIGHTH))
            # The last term leans the differences upwind, which damps ripples where there is little noise or none.
            self.powers[0] += diagonal(drift[:, k]) @ first + diagonal(spread[:, k] / (2 * axis.spacing)) @ second
            self.powers[0] -= diagonal(np.abs(drift[:, k])) @ eighth
            self.powers[1] -= diagonal(spread[:, k] * increments[:, k]) @ first
        self.rates = rates

    def _along(self, k: int, stencil: np.ndarray) -> Any:
        factors = [x.difference(stencil) if n == k else sparse.eye_array(x.count) for n, x in enumerate(self.axes)]
        return functools.reduce(sparse.kron, factors).tocsr()

    def generator(self, s: float) -> Any:
        return sparse.csc_array(self.powers[0] + s * self.powers[1] + s**2 * self.powers[2])

    def ceiling(self, s: float) -> float:
        """No weight grows faster than this."""
        return float(np.max(s**2 * self.powers[2].diagonal() - s * self.rates))


class Top(NamedTuple):
    """G and its derivatives, with the eigenvectors. `left` sums to 1, and so does its product with `right`."""

    scgf: float
    mean: float
    variance: float
    left: np.ndarray
    right: np.ndarray


def top_of(grid: Grid, s: float) -> Top:
    """All is NaN if the grid is too coarse to have a real top eigenvalue."""
    matrix, ones = grid.generator(s), np.ones(len(grid.rates))
    slope, unit = grid.powers[1] + 2 * s * grid.powers[2], sparse.eye_array(len(ones), format="csc")
    if len(ones) == 1:
        return Top(matrix[0, 0], -slope.sum(), 2 * grid.powers[2].sum(), ones, ones)
    # Of all eigenvalues, the top one is the nearest to any real number above it.
    scale = np.abs(matrix.diagonal()).mean() + np.finfo(float).tiny
    shift = grid.ceiling(s) + 1e-4 * scale
    factors, vectors = linalg.splu(shift * unit - matrix, ORDERING), []
    try:
        for side in "NT":
            inverse = linalg.LinearOperator(matrix.shape, functools.partial(factors.solve, trans=side), dtype=float)
            vectors.append(linalg.eigs(inverse, 1, v0=ones, ncv=min(40, len(ones)), maxiter=100, tol=1e-12))
    except linalg.ArpackNoConvergence:
        return Top(math.nan, math.nan, math.nan, ones, ones)
    if (value := vectors[0][0][0]).imag:
        return Top(math.nan, math.nan, math.nan, ones, ones)
    scgf, peak = shift - 1 / value.real, np.argmax(np.abs(vectors[0][1] * vectors[1][1]))
    # Pinned where the trajectories live, the singular matrix gives both eigenvectors and the change in the right one.
    # Arnoldi's method loses digits if they span many decades, and this restores them.
    pin = np.eye(1, len(ones), peak)[0]
    for _ in range(4):
        factors = linalg.splu(sparse.csc_array(scgf * unit - matrix + sparse.diags_array(scale * pin)), ORDERING)
        left, right = factors.solve(pin, "T"), factors.solve(pin)
        left /= left.sum()
        right /= left @ right
        if abs(scgf - (scgf := left @ (matrix @ right))) < 1e-11 * scale:
            break
    mean = -left @ (slope @ right)
    change = factors.solve(slope @ right + mean * right)
    variance = 2 * left @ (grid.powers[2] @ right + slope @ change + mean * change)
    return Top(float(scgf), float(mean), float(variance), left, right)
