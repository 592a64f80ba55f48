"""The default control of a diffusion: a short series in each coordinate, and products of the first terms."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Potential, Vectors
from jaxfa.core.custom import Custom
from jaxfa.diffusions.model import Diffusion, equation_of
from jaxfa.errors import SettingError
from jaxfa.learning.parameters import MAX_PARAMETERS

MOST_PRODUCTS = 512  # learning costs their square
STRETCH = 2.0  # widths, within which lie half of the nodes of the series on a line
STIFFNESS = 0.1  # of a term of the first order, in `roughness`


def _harmonics(angles: Array, count: int) -> list[Array]:
    first = terms = [jnp.cos(angles), jnp.sin(angles)]
    while len(terms) < count:
        terms = [*terms, terms[-2] * first[0] - terms[-1] * first[1], terms[-1] * first[0] + terms[-2] * first[1]]
    return terms[:count]


def _chebyshev(z: Array, count: int) -> list[Array]:
    """z, then polynomials of a bounded function of z, and last z². So U grows no faster than a quadratic form."""
    bounded = z / jnp.sqrt(z**2 + STRETCH**2)
    terms = [jnp.ones_like(z), bounded]
    while len(terms) < count - 1:
        terms.append(2 * bounded * terms[-1] - terms[-2])
    return [z, *terms[1:], z**2]


def _evened(centres: np.ndarray, widths: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """Coordinates that differ only by the noise of the survey get the same centre and the same width."""
    centre, width = (np.quantile(x[widths > 0], 1 / 2, method="lower") for x in (centres, widths))
    is_usual = (np.abs(centres - centre) <= 2 * width) & (width / 2 <= widths) & (widths <= 2 * width)
    return tuple(tuple(np.where(is_usual, *pair).tolist()) for pair in ((centre, centres), (width, widths)))


class SeriesPotential(Potential):
    """U = Σ_i Σ_k θ f_k(x_i) + Σ_{i<j} Σ_{k,l} θ f_k(x_i) f_l(x_j), with fewer terms the more coordinates there are.

    On a circle the f are Fourier's. On a line they are x, x² and rational Chebyshev functions. With up to 32
    coordinates that holds every quadratic form, and so the exact control of a linear model. If there are too many
    for learning to handle, all on a circle share their θ, and so do all on a line, which suits a uniform field.
    """

    kind: ClassVar[str] = "series"
    layout: ClassVar = Custom.layout
    is_bounded: ClassVar[bool] = False
    parameters: Array
    periods: tuple[float, ...] = eqx.field(static=True)  # 0 on a line
    centres: tuple[float, ...] = eqx.field(static=True)
    widths: tuple[float, ...] = eqx.field(static=True)  # 0 for a coordinate that is left out

    def __init__(self, periods: Any, centres: Any, widths: Any, parameters: Any = None) -> None:
        self.periods = tuple(float(period) if period < math.inf else 0.0 for period in periods)
        self.centres, self.widths = (tuple(map(float, each)) for each in (centres, widths))
        if self._is_shared:
            self.centres, self.widths = _evened(np.array(self.centres), np.array(self.widths))
        count = len(self._orders())
        self.parameters = jnp.asarray(np.zeros(count) if parameters is None else parameters[:count], float)

    @property
    def _is_shared(self) -> bool:
        size, count, _ = self._lengths()
        return size * count > MAX_PARAMETERS

    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates that count: those on a circle, and those on a line."""
        counts, is_periodic = np.array(self.widths) > 0, np.array(self.periods) > 0
        return np.flatnonzero(counts & is_periodic), np.flatnonzero(counts & ~is_periodic)

    def _lengths(self) -> tuple[int, int, int]:
        """The coordinates that count, the terms in each, and those of them that enter the products."""
        circles, lines = map(len, self._groups())
        size, shared = circles + lines, 2 if circles else 1
        if size <= 4:
            return size, *{0: (4, 0), 1: (16, 0), 2: (12, 8)}.get(size, (8, 4))
        return size, 4, shared * (math.comb(size, 2) * shared**2 <= MOST_PRODUCTS)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two factors of each product, as places in a table of [term, coordinate]."""
        size, _, shared = self._lengths()
        coordinates = np.tile(np.arange(size), shared)
        first, second = np.nonzero(coordinates[:, None] < coordinates)
        return first, second

    def _orders(self) -> np.ndarray:
        """How quickly each term oscillates. That is 0 for those of a quadratic form."""
        (circles, lines), count = map(len, self._groups()), self._lengths()[1]
        places, (circles, lines) = np.arange(count), (min(n, 1) if self._is_shared else n for n in (circles, lines))
        orders = np.column_stack([places // 2 + 1] * circles + [places % (count - 1)] * lines or [[]]).ravel()
        return np.r_[orders, sum(orders[factor] for factor in self._pairs())]

    def __call__(self, config: Array) -> Array:
        (circles, lines), (size, count, shared) = self._groups(), self._lengths()
        periods, centres, widths = (np.array(each) for each in (self.periods, self.centres, self.widths))

        def part(places: np.ndarray) -> Array:
            return config[places[0] : places[-1] + 1] if np.ptp(places) < len(places) else config[places]

        series = [_harmonics(part(circles) * (2 * np.pi / periods[circles]), count)] if len(circles) else []
        series += [_chebyshev((part(lines) - centres[lines]) / widths[lines], count)] if len(lines) else []
        columns = [1 if self._is_shared else len(terms[0]) for terms in series]
        singles, total, start = self.parameters[: count * sum(columns)].reshape(count, sum(columns)), jnp.zeros(()), 0
        for terms, width in zip(series, columns, strict=True):
            own, start = singles[:, start : start + width], start + width
            total += jnp.sum(sum(own[order] * term for order, term in enumerate(terms)))
        if shared:
            factors = jnp.concatenate([terms[order] for order in range(shared) for terms in series])
            places = np.zeros((len(factors),) * 2, int)
            places[self._pairs()] = 1 + np.arange(len(self._pairs()[0]))
            form = jnp.concatenate([jnp.zeros(1), self.parameters[count * size :]])[places]
            total += jnp.sum(factors * jnp.matmul(form, factors, precision="highest"))
        return total

    def quadratic(self, place: np.ndarray, slopes: Any, curvatures: Any) -> "SeriesPotential":
        """One of this shape, with these derivatives at this place along each line. It is flat along a circle."""
        (circles, lines), (size, count, _) = self._groups(), self._lengths()
        if self._is_shared:
            return self
        singles, widths = np.zeros((count, size)), np.array(self.widths)
        singles[0, len(circles) :] = (widths * (slopes + curvatures * (self.centres - place)))[lines]
        singles[-1, len(circles) :] = (widths**2 * curvatures / 2)[lines]
        parameters = np.r_[singles.ravel(), np.zeros(len(self.parameters))]
        return SeriesPotential(self.periods, self.centres, self.widths, parameters)

    def roughness(self) -> Array:
        return self.parameters * (STIFFNESS * self._orders())

    def check(self, model: Any) -> None:
        periods = equation_of(model).periods if isinstance(model, Diffusion) else ()
        if tuple(period or math.inf for period in self.periods) != periods:
            raise SettingError("control", "was made for a diffusion with other coordinates or another box")

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        description = {"periods": self.periods, "centres": self.centres, "widths": self.widths}
        return description, {"parameters": np.asarray(self.parameters)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "SeriesPotential":
        return cls(description["periods"], description["centres"], description["widths"], vectors["parameters"])
