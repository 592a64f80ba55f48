"""The tilted generator of a diffusion on a grid, and its top eigenvectors."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxfa.compilation import float64_on_cpu
from jaxfa.diffusions.cells import averaged, squared_noise
from jaxfa.diffusions.checks import evaluated, shown, values_at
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
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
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


def _slopes(equation: Equation, x: Any) -> Any:
    return equation.slopes("increments", x)


class Grid:
    """W_s = Σ drift (∂ - s increments) + ½ noise² (∂ - s increments)² - s integrand, by powers of s.

    Increments that jump have no slope. Along such an axis each entry is tilted as the rate of a jump would be.
    """

    def __init__(self, equation: Equation, axes: tuple[Axis, ...]) -> None:
        self.axes, self.configs = axes, np.stack(np.meshgrid(*(x.points for x in axes), indexing="ij"), axis=-1)
        configs, diagonal = self.configs.reshape(-1, len(axes)), sparse.diags_array
        with float64_on_cpu():
            values, slopes = values_at(equation, configs), evaluated(_slopes, equation, configs)
            self._require_finite(equation, (*equation.parts(values), slopes))
            values = squared_noise(values, len(axes)).reshape(*self.configs.shape[:-1], -1)
            looks = [x.count > 1 and bool(equation.piecewise or len(axes) == 1) for x in axes]
            found = {k: averaged(equation, self.configs, values, k, x.spacing) for k, x in enumerate(axes) if looks[k]}
        # A jump along a curve is met along both axes, and must be counted once.
        better = [each.values for each in found.values() if each.values is not None]
        self.is_rough, values = bool(better), np.mean(better or [values], axis=0)
        drift, spread, increments, integrand = equation.parts(values.reshape(len(configs), -1))
        self.terms = Terms(drift, spread, increments, integrand)
        gains = {k: each.gains for k, each in found.items() if each.gains is not None}
        increments, slopes = (x * ~np.isin(np.arange(len(axes)), [*gains]) for x in (increments, slopes))
        self.rates = integrand + np.sum(drift * increments + spread * slopes / 2, axis=1)
        self.powers: list[Any] = [
            diagonal(x) for x in (0 * integrand, -self.rates, np.sum(spread * increments**2, 1) / 2)
        ]
        self.links: list[tuple[Any, np.ndarray]] = []
        for k, axis in enumerate(axes):
            first, second, eighth = (self._along(k, stencil) / axis.spacing for stencil in (FIRST, SECOND, EIGHTH))
            # The last term leans the differences upwind, which damps ripples where there is little noise or none.
            moves = diagonal(drift[:, k]) @ first + diagonal(spread[:, k] / (2 * axis.spacing)) @ second
            moves -= diagonal(np.abs(drift[:, k])) @ eighth
            if k in gains:
                self.links.append((moves := moves.tocoo(), self._added(k, gains[k], *moves.coords)))
            else:
                self.powers[0] += moves
                self.powers[1] -= diagonal(spread[:, k] * increments[:, k]) @ first

    def _require_finite(self, equation: Equation, terms: tuple) -> None:
        for name, values in zip((*FUNCTIONS, "slope of the increments"), terms, strict=True):
            for place, *_ in np.argwhere(~np.isfinite(values))[:1]:
                cause = f"the {name} is not finite at x = {shown(self.configs.reshape(-1, len(self.axes))[place])}"
                raise ModelError(f"{type(equation.model).__name__}: {cause}, which the grid must hold")

    def _along(self, k: int, stencil: np.ndarray) -> Any:
        factors = [x.difference(stencil) if n == k else sparse.eye_array(x.count) for n, x in enumerate(self.axes)]
        return functools.reduce(sparse.kron, factors).tocsr()

    def _added(self, k: int, gains: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """What the short way from each source to its target, along axis k, adds to A."""
        reached, places = (np.cumsum(gains, k) - gains).ravel(), np.indices(gains.shape)[k].ravel()
        turns = np.round((places[sources] - places[targets]) / self.axes[k].count) * self.axes[k].is_periodic
        whole = np.broadcast_to(gains.sum(k, keepdims=True), gains.shape).ravel()
        return reached[targets] - reached[sources] + turns * whole[sources]

    def generator(self, s: float, derivative: int = 0) -> Any:
        """W_s, or a derivative of it by s."""
        terms = [math.perm(n, derivative) * s ** (n - derivative) * self.powers[n] for n in range(derivative, 3)]
        for moves, added in self.links:
            terms.append(
                sparse.coo_array((moves.data * (-added) ** derivative * np.exp(-s * added), moves.coords), moves.shape)
            )
        return sparse.csc_array(sum(terms[1:], terms[0]))

    def ceiling(self, s: float) -> float:
        """No weight grows faster than this."""
        found = [s**2 * self.powers[2].diagonal() - s * self.rates]
        drift, spread, increments, integrand = self.terms
        # Increments that jump can be traded for even ones, of a size that lies between their extremes.
        for even in (increments.min(axis=0), increments.max(axis=0)) if self.links else ():
            found.append(np.sum(spread * (s * even) ** 2 / 2 - s * drift * even, axis=1) - s * integrand)
        return float(np.max(found))


class Top(NamedTuple):
    """G and its derivatives, with the eigenvectors. `left` sums to 1, and so does its product with `right`."""

    scgf: float
    mean: float
    variance: float
    left: np.ndarray
    right: np.ndarray


def _scale(matrix: Any) -> float:
    return np.abs(matrix.diagonal()).mean() + np.finfo(float).tiny


def _rough(grid: Grid, s: float) -> tuple[float, np.ndarray] | None:
    """G, and where the trajectories live. Of all eigenvalues, the top one is the nearest to any number above it."""
    matrix, ones, found = grid.generator(s), np.ones(len(grid.rates)), []
    shift = grid.ceiling(s) + 1e-4 * _scale(matrix)
    factors = linalg.splu(shift * sparse.eye_array(len(ones), format="csc") - matrix, ORDERING)
    for side in "NT":
        inverse: Any = linalg.LinearOperator(matrix.shape, functools.partial(factors.solve, trans=side), dtype=float)  # pyright: ignore
        try:
            found.append(linalg.eigs(inverse, 1, v0=ones, ncv=min(40, len(ones)), maxiter=30, tol=1e-12))  # pyright: ignore
        except linalg.ArpackNoConvergence:
            return None
    (values, right), (_, left) = found
    return shift - 1 / values[0].real, grid.configs.reshape(len(ones), -1)[np.argmax(np.abs(left * right))]


def _polished(grid: Grid, s: float, scgf: float, home: np.ndarray) -> Top | None:
    """Newton's method for the eigenvalue near `scgf`. It gives None unless that has eigenvectors of one sign."""
    matrix, slope = grid.generator(s), grid.generator(s, 1)
    distances, scale = (
        np.abs(grid.configs.reshape(len(grid.rates), -1) - home) @ [1 / x.spacing for x in grid.axes],
        _scale(matrix),
    )
    pin = np.eye(1, len(distances), int(distances.argmin()))[0]
    for _ in range(8):
        # Pinned at home, the singular matrix gives both eigenvectors and the change in the right one.
        factors = linalg.splu(sparse.csc_array(sparse.diags_array(scgf + scale * pin) - matrix), ORDERING)
        left, right = factors.solve(pin, "T"), factors.solve(pin)
        left /= left.sum()
        right /= left @ right
        if abs(scgf - (scgf := float(left @ (matrix @ right)))) < 1e-11 * scale:
            mean = float(-left @ (slope @ right))
            change = factors.solve(slope @ right + mean * right)
            variance = float(2 * left @ (grid.generator(s, 2) @ right / 2 + slope @ change + mean * change))
            is_positive = np.abs(left).sum() < 1.1 and np.abs(left * right).sum() < 1.1
            return Top(scgf, mean, variance, left, right) if is_positive else None
    return None


class Solver:
    """Finds the `Top` at one field on one grid after another. All is NaN on a grid that is too coarse to have one."""

    def __init__(self, s: float) -> None:
        self.s, self.found, self.last = s, {}, None

    def __call__(self, grid: Grid) -> Top:
        if grid not in self.found:
            self.found[grid] = self._solve(grid)
        return self.found[grid]

    def _solve(self, grid: Grid) -> Top:
        s, ones = self.s, np.ones(len(grid.rates))
        if len(ones) == 1:
            square = float(grid.powers[2].sum())
            return Top(grid.ceiling(s), float(grid.rates[0]) - 2 * s * square, 2 * square, ones, ones)
        # Arnoldi's method sees every phase, and fails if the eigenvectors span too many decades. Newton's does not.
        for start in filter(None, (_rough(grid, s), self.last)):
            if top := _polished(grid, s, *start):
                self.last = top.scgf, grid.configs.reshape(len(ones), -1)[np.argmax(top.left * top.right)]
                return top
        return Top(math.nan, math.nan, math.nan, ones, ones)
