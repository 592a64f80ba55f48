"""The top eigenvector of a tilted generator, with a small relative error in every entry.

A Krylov eigensolver is accurate only relative to the largest entry, while U* and the mean at large s depend
on entries that are far smaller, and may even underflow. So the unknown here is the logarithm ψ of the vector,
and each step works with the rates that ψ controls, for which the eigenvector sought is nearly constant.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxfa.jumps.exact.poisson import Resolvent, Unresolved, is_thin
from jaxfa.jumps.exact.space import Graph

_EPSILON = float(np.finfo(float).eps)
# A step changes ψ by a bounded amount, so a long chain of states needs many. Small graphs can afford them.
_MIN_STEPS, _MAX_STEPS, _STEPS_TIMES_JUMPS = 150, 3000, 10**7
_MAX_SWEEPS, _MAX_RESCALINGS = 200, 20
# The largest relative error that rounding may cause in a quantity that is given.
_MAX_ERROR = 1e-7
# The widest relative range for an eigenvalue that is given without its eigenvector.
_MAX_WIDTH = 1e-10
# Multiples of its rounding error by which the operator is shaken. The iteration would not notice far fewer.
_SHAKE = 64
_SMALLEST = 1e-280
_NEAR = 2.0**-10  # share of the slowest escape rate, to which a head start brackets the eigenvalue
_FEW_STATES = 2**10  # on which steps are too cheap to be worth saving


@dataclasses.dataclass(frozen=True)
class Tilted:
    """The operator (W r)(C) = Σ_jumps rate [e^bias r(C') - r(C)] + potential(C) r(C)."""

    graph: Graph
    rate: np.ndarray
    bias: np.ndarray
    potential: np.ndarray

    def transposed(self) -> "Tilted":
        """The operator whose right eigenvectors are this one's left eigenvectors."""
        graph, order = self.graph.reversed()
        inflow = graph.total(self.rate[order]) - self.graph.total(self.rate)
        return Tilted(graph, self.rate[order], self.bias[order], self.potential + inflow)

    def controlled(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under U = -2ψ: the rates w_mod, V = (W e^ψ) / e^ψ, and the rounding error in V."""
        exponent = self.bias + self.graph.change(psi)
        rates = self.rate * np.exp(exponent)
        # expm1 keeps the relative accuracy of V, and so of G, as s → 0.
        excess = self.rate * np.expm1(exponent)
        digits = np.abs(excess) + rates * (np.abs(self.bias) + np.abs(psi)[self.graph.target])
        rounding = self.graph.total(digits) + self.graph.total(rates) * np.abs(psi) + np.abs(self.potential)
        return rates, self.graph.total(excess) + self.potential, _EPSILON * rounding


class Eigenvector(NamedTuple):
    """`psi` is NaN if only the eigenvalue was found."""

    value: float
    psi: np.ndarray


def is_determined(versions: np.ndarray, scale: float) -> bool:
    """Whether the versions of a quantity, one from each row of `versions_of`, agree on the given `scale`."""
    return bool(np.ptp(versions, axis=0).max() <= _SHAKE * _MAX_ERROR * scale)


def log_eigenvector(
    operator: Tilted, guess: np.ndarray | None = None, tick: Callable[[], object] = lambda: None
) -> Eigenvector:
    """ψ such that e^ψ is the positive right eigenvector of `operator`, by Noda's iteration.

    That is inverse iteration with the shift max V, an upper bound on the eigenvalue. It converges from any
    start, and quadratically in the end. It stops when V is constant to within rounding, which is the
    eigenvalue equation, row by row. If it gets no further, the range of V still holds the eigenvalue.
    """
    graph = operator.graph
    psi = np.zeros(graph.size) if guess is None else guess
    loss = graph.total(operator.rate) - operator.potential
    bound, last_step, polished = np.inf, 1.0, 0
    lowest, highest, lingered = -np.inf, np.inf, 0
    for _ in range(min(_MAX_STEPS, _MIN_STEPS + _STEPS_TIMES_JUMPS // len(operator.rate))):
        rates, growth, rounding = operator.controlled(psi)
        bound = min(bound, _ceiling(growth, rounding + _EPSILON * graph.total(rates)))
        for _ in range(_MAX_RESCALINGS):
            if (fall := _relax(graph, rates, bound, loss)) is None:
                break
            psi = psi + fall - (psi + fall).max()
            rates, growth, rounding = operator.controlled(psi)
            bound = min(bound, _ceiling(growth, rounding + _EPSILON * graph.total(rates)))
        if not np.isfinite(rounding).all():
            break
        # A row with little rounding error of its own still feels that of its neighbours, so it may never
        # meet the first test. The second then ends the iteration.
        polished += _is_constant(growth, rounding + _EPSILON * graph.total(rates))
        if _is_constant(growth, rounding) or polished > 2:
            return Eigenvector(growth[np.argmin(rounding)], psi)
        lowest, highest = max(lowest, (growth + 8 * rounding).min()), min(highest, (growth - 8 * rounding).max())
        lingered += highest - lowest <= _MAX_WIDTH * abs(lowest)
        if lingered > _MIN_STEPS:
            break
        try:
            resolvent = Resolvent(graph, rates, np.maximum(bound - growth, 0))
            change = resolvent.solve(growth - bound, float(np.clip(1e-3 * last_step**2, 1e-7, 1e-3)))
        except Unresolved:
            break
        # An inexact solve cannot resolve a factor far below 1. Any positive vector is a valid iterate,
        # and later steps make up the rest.
        step = np.log1p(np.maximum(change, -0.999))
        psi = psi + step - (psi + step).max()
        last_step = np.ptp(step)
        tick()
    return Eigenvector((lowest + highest) / 2 if lingered else np.nan, np.full(graph.size, np.nan))


def _inverse_iterate(operator: Tilted, psi: np.ndarray, shift: float) -> np.ndarray | None:
    """ψ after steps of inverse iteration that share their factors, or None if the shift is below the eigenvalue."""
    graph, loss = operator.graph, operator.graph.total(operator.rate) - operator.potential + shift
    for _ in range(_MAX_RESCALINGS):
        matrix = sparse.csc_array(sparse.diags_array(loss) - graph.matrix(operator.controlled(psi)[0]))
        try:
            # With the pivots on the diagonal nothing cancels, so small entries keep their digits.
            factors = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except RuntimeError:
            return None
        # A start in one state leaves no weight in the far corners that would have to die away first.
        found = np.eye(1, graph.size, int(np.argmin(loss)))[0]
        for _ in range(_MAX_RESCALINGS):
            if not np.all(((found := factors.solve(found * loss.min())) >= 0) & (found < np.inf)):
                return None
            found /= found.max()
        psi = psi + np.log(np.maximum(found, _SMALLEST))
        if found.min() > _SMALLEST:
            return psi
    return None


def head_start(operator: Tilted, psi: np.ndarray, value: float | None = None) -> np.ndarray:
    """A better ψ, if the graph is large and yet can be factorised. The eigenvalue may be known.

    Noda's iteration gains only a few decades in a step, and the far corners of a box of counts lie hundreds away. A
    solve with a shift just above the eigenvalue reaches them all.
    """
    if operator.graph.size < _FEW_STATES or not is_thin(operator.graph):
        return psi
    escape, growth = operator.graph.total(operator.rate), operator.controlled(psi)[1]
    if value is not None:
        return psi if (found := _inverse_iterate(operator, psi, value + _NEAR**2 * escape.min())) is None else found
    low, high, gap = np.max(operator.potential - escape), growth.max(), escape.min()
    # The shift climbs from below until it has passed the eigenvalue, and is then bisected.
    while high - low > _NEAR * escape.min() and np.ptp(growth) > 0:
        shift, gap = min(low + gap, (low + high) / 2), 4 * gap
        if not low < shift < high:
            break
        if (found := _inverse_iterate(operator, psi, shift)) is None:
            low = shift
        else:
            high, psi = shift, found
    return psi


def _ceiling(values: np.ndarray, rounding: np.ndarray) -> float:
    """Just above the value that is surely largest. The rounding of fast states would hide a gap between slow ones."""
    top = np.argmax(values - 8 * rounding)
    return values[top] + 4 * rounding[top]


def _is_constant(values: np.ndarray, rounding: np.ndarray) -> bool:
    return (values - 8 * rounding).max() <= (values + 8 * rounding).min()


def _relax(graph: Graph, rates: np.ndarray, bound: float, loss: np.ndarray) -> np.ndarray | None:
    """The change in ψ from Jacobi sweeps, or None if they would change little.

    They add only positive terms, so they settle entries that are too large by many orders of magnitude,
    which a Krylov solve cannot do.
    """
    jumps, room = graph.matrix(rates), bound + loss
    # No diagonal entry exceeds G, so `bound` is too high by at most the least `room`. States where that
    # error or rounding would matter are held fixed.
    usable = room > np.maximum(100 * room.min(), 1e-8 * np.abs(loss))
    factor = np.ones(graph.size)
    for _ in range(_MAX_SWEEPS):
        fall = np.clip(np.where(usable, jumps @ factor / (room * factor), 1), 1e-100, 1)
        if fall.min() > 0.9 or factor.min() < 1e-200:
            break
        factor *= fall
    return np.log(factor) if factor.min() < 1 else None


def versions_of(operator: Tilted, psi: np.ndarray, tick: Callable[[], object]) -> np.ndarray:
    """Three rows: `psi`, and the eigenvectors with the operator's rounding errors pushed one way and the other.

    A small residual is not a small error when two eigenvalues nearly meet. The response to noise shows whether they do,
    and it sorts the states by the phase that they belong to. Favouring each end of that order in turn tips the balance
    if rounding could, and whatever then stays the same is determined all the same.
    """
    if np.isnan(psi).any():
        return np.stack([psi] * 3)
    rates, growth, rounding = operator.controlled(psi)
    noise = rounding * np.random.default_rng(0).standard_normal(len(psi)) + growth - growth[np.argmin(rounding)]
    escape = operator.graph.total(rates)
    try:
        # The decay keeps the equations from being singular when the phases do not mix at all in float64.
        response = Resolvent(operator.graph, rates, _SHAKE * _EPSILON * escape).solve(noise, 1e-5)
    except Unresolved:
        return np.stack([psi, psi + np.nan, psi + np.nan])
    if np.ptp(response) <= _MAX_ERROR:
        return np.stack([psi] * 3)
    shake = _SHAKE * (rounding + _EPSILON * escape) * np.linspace(-1, 1, len(psi))[np.argsort(np.argsort(response))]
    shaken = (dataclasses.replace(operator, potential=operator.potential + way * shake) for way in (1, -1))
    return np.stack([psi, *(log_eigenvector(each, psi, tick).psi for each in shaken)])
