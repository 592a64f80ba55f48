"""Linear equations in the generator of a Markov chain."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxfa.jumps.exact.space import Graph

# Operations in a sparse LU factorisation: where it beats iteration, and where it is still bearable.
_CHEAP_LU = 1e8
_BEARABLE_LU = 5e10
_MOST_FACTORISED = 2**19  # states
_MAX_PRODUCTS = 4000


class Unresolved(ArithmeticError):
    """The chain relaxes too slowly for an answer in float64."""


@functools.lru_cache(maxsize=2)
def _costs(graph: Graph) -> tuple[float, float]:
    """Of a factorisation, and the least of an iteration, which must cross the graph several times.

    A graph that can be cut across by few states, such as that of two counts, is cheap to factorise and slow to cross.
    """
    if graph.size > _MOST_FACTORISED:
        return np.inf, 0.0
    links = graph.matrix(np.ones(len(graph.source)))
    links.sum_duplicates()
    position = np.argsort(csgraph.reverse_cuthill_mckee(links))
    width = float(np.abs(graph.change(position)).max()) or 1.0
    banded, dissected = graph.size * width**2, 10 * width**3 + 30 * graph.size * width
    return min(banded, dissected), 100 * graph.size / width * len(graph.source)


@functools.lru_cache(maxsize=2)
def _elimination_order(graph: Graph) -> np.ndarray:
    """An order of the states that keeps the factors sparse. SciPy gives it only along with some factors."""
    links = graph.matrix(np.ones(len(graph.source)))
    dominant = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1) - links)
    return np.argsort(linalg.splu(dominant, "MMD_AT_PLUS_A").perm_c)


def is_thin(graph: Graph) -> bool:
    """Whether equations on it are solved by factorising."""
    cost, crossing = _costs(graph)
    return cost <= max(_CHEAP_LU, crossing)


class Resolvent:
    """Solves (decay - Q) y + θ = b for a vector y and a constant θ. Q is the generator with the given rates.

    The constant removes the zero mode of Q, so the problem stays well posed as `decay` goes to 0. It is
    tied to y by θ = γ y[pin], where `pin` is the slowest state and γ is a typical rate.
    """

    def __init__(self, graph: Graph, rates: np.ndarray, decay: np.ndarray | float = 0.0) -> None:
        self.graph = graph
        self.rates = np.where(graph.source == graph.target, 0, rates)
        self.decay = decay
        self._jumps = graph.matrix(self.rates)
        self._diagonal = graph.total(self.rates) + decay
        self._pin = int(np.argmin(self._diagonal))
        self._gamma = float(np.median(self._diagonal)) or 1.0
        # Dividing each row by its own rate makes slow states as accurate as fast ones.
        self._scale = self._diagonal.copy()
        self._scale[self._pin] += self._gamma
        if not (self._scale > 0).all():
            raise Unresolved
        self._factors = None

    def solve(self, b: np.ndarray, tolerance: float) -> np.ndarray:
        """y, with a residual of at most `tolerance` relative to `b`."""
        b = b / self._scale
        if (size := np.abs(b).max()) == 0:
            return b
        # SciPy's tests for a breakdown are absolute, so the right-hand side must be of order 1.
        b = b / size
        if self._factors is None and not is_thin(self.graph):
            operator = linalg.LinearOperator(self._jumps.shape, self._product, dtype=float)  # type: ignore
            y, _ = linalg.bicgstab(operator, b, rtol=tolerance, maxiter=_MAX_PRODUCTS // 2)
            if np.linalg.norm(self._product(y) - b) <= 10 * tolerance * np.linalg.norm(b):
                return size * y
            if _costs(self.graph)[0] > _BEARABLE_LU:
                # Slower, but it cannot break down, and it copes with the complex spectrum of a driven system.
                y, failed = linalg.gcrotmk(operator, b, rtol=tolerance, m=40, k=20, maxiter=_MAX_PRODUCTS // 40)
                if failed:
                    raise Unresolved
                return size * y
        self._factors = self._factors or self._factorise()
        return size * self._factors(b)

    def refined(self, b: np.ndarray, weights: np.ndarray, accuracy: float = 1e-10) -> np.ndarray:
        """y, corrected until its error, and not only its residual, is below `accuracy` relative to y.

        Rounding can leave a very slow mode less sure than that. It is then enough that the changes of y are known over
        the jumps that are made from states with these `weights`.
        """
        y = correction = self.solve(b, 1e-8)
        for _ in range(8):
            # Differences of y lose nothing to the large, nearly constant part that a slow mode adds.
            flow = self.graph.total(self.rates * self.graph.change(y))
            correction = self.solve(b + flow - self.decay * y - self._gamma * y[self._pin], 1e-4)
            y = y + correction
            if np.abs(correction).max() <= accuracy * np.abs(y).max():
                return y
        error, size = (weights @ self.graph.total(self.rates * self.graph.change(x) ** 2) for x in (correction, y))
        if not error <= accuracy * size:
            raise Unresolved
        return y

    def _product(self, y: np.ndarray) -> np.ndarray:
        return (self._diagonal * y - self._jumps @ y + self._gamma * y[self._pin]) / self._scale

    def _factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        rows = np.arange(self.graph.size)
        border = (np.full(len(rows), self._gamma), (rows, np.full(len(rows), self._pin)))
        matrix = sparse.diags_array(self._diagonal) - self._jumps + sparse.csr_array(border, self._jumps.shape)
        # The pin's column is full. It comes last, and is kept from the search for an order, which it would slow down.
        order = _elimination_order(self.graph)
        order = np.r_[order[order != self._pin], self._pin]
        matrix = sparse.csr_array(sparse.diags_array(1 / self._scale) @ matrix)[order][:, order]
        try:
            factors, places = (
                linalg.splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0.01),
                np.argsort(order),
            )
        except RuntimeError:
            raise Unresolved from None
        return lambda b: factors.solve(b[order])[places]
