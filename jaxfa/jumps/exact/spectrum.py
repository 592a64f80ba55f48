"""The gap below the top eigenvalue, one symmetry sector at a time."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxfa.jumps.exact.doob import Doob, resolving
from jaxfa.jumps.exact.poisson import Unresolved
from jaxfa.jumps.exact.ring import RingSpace
from jaxfa.jumps.exact.space import Space
from jaxfa.jumps.exact.states import States

_MAX_DENSE = 400
_MAX_RESTARTS = 1000
# An eigenvalue is refused if rounding may have moved it by more than this fraction of the gap.
_ACCURACY = 1e-4


def symmetric_gap(states: States, doob: Doob) -> float:
    """The gap among the functions that have all the symmetry of the model."""
    with resolving(states.model, "the gap", doob.s):
        return _gap(states, doob, states.space, np.arange(states.space.graph.size), momenta=1)


def full_gap(states: States, doob: Doob) -> float:
    """The gap of the whole generator: the least over all momenta, whatever the parity under a mirror."""
    space, cyclic = states.space, states.cyclic
    if not (isinstance(space, RingSpace) and isinstance(cyclic, RingSpace)):
        return symmetric_gap(states, doob)
    orbit = np.searchsorted(space.codes, space.group.canonical(cyclic.codes)[0])
    with resolving(states.model, "the gap", doob.s):
        # Opposite momenta have conjugate eigenvalues.
        return _gap(states, doob, cyclic, orbit, momenta=len(cyclic.group.elements) // 2 + 1)


def _gap(states: States, doob: Doob, space: Space, orbit: np.ndarray, momenta: int) -> float:
    """The gap on `space`, whose states lie within the states numbered `orbit` of the solved space."""
    graph, hermitian = space.graph, states.log_weight is not None
    if np.isnan(doob.log_right).any():
        raise Unresolved
    right = doob.log_right[orbit]
    left = doob.log_end[orbit] + np.log(space.multiplicity / states.space.multiplicity[orbit])
    # In the basis where both top eigenvectors are √p_ave, the matrix is symmetric under detailed balance,
    # and otherwise far better conditioned than the generator itself.
    log_rate = np.log(space.rate) - doob.s * space.increment
    jumps = np.exp(log_rate + graph.change(right - left) / 2)
    escape = graph.total(np.exp(log_rate + graph.change(right)))
    scale = escape.max()
    diagonal = sparse.diags_array(escape)

    gaps = [_slowest(graph.matrix(jumps) - diagonal, np.exp((left + right) / 2), hermitian, scale)]
    for momentum in range(1, momenta):
        assert isinstance(space, RingSpace)
        # An orbit with a short period carries only the momenta that fit that period.
        kept = np.flatnonzero(momentum * space.multiplicity % len(space.group.elements) == 0)
        phases = np.exp(2j * np.pi * momentum * space.operation / space.group.L)
        matrix = sparse.csr_array(graph.matrix(jumps * phases) - diagonal)
        gaps.append(_slowest(matrix[kept][:, kept], None, hermitian, scale))
    gap, error = min(gaps)
    if not error <= _ACCURACY * gap:
        raise Unresolved
    return gap


def _slowest(matrix: sparse.csr_array, top: np.ndarray | None, hermitian: bool, scale: float) -> tuple[float, float]:
    """The least decay rate of `matrix` apart from its zero mode `top`, and the error in that rate."""
    size = matrix.diagonal().size
    if size <= (top is not None):
        return np.inf, 0.0
    mode = np.zeros(size) if top is None else top
    # The zero mode is moved below the rest of the spectrum. With the shift by 1, the eigenvalue sought is
    # far from 0, where ARPACK's relative tolerance could not be met.
    matrix = matrix / scale + sparse.eye_array(size)

    def product(x: np.ndarray) -> np.ndarray:
        return matrix @ x - 3 * mode * (mode @ x)

    def adjoint_product(x: np.ndarray) -> np.ndarray:
        return (matrix.T @ x.conj()).conj() - 3 * mode * (mode @ x)

    if size <= _MAX_DENSE:
        dense = matrix.toarray() - 3 * np.outer(mode, mode)
        if hermitian:
            return float(scale * (1 - np.linalg.eigvalsh(dense)[-1])), 1e-15 * scale
        first, second = (np.real(np.linalg.eigvals(form)).max() for form in (dense, dense.T))
    else:
        first = _rightmost(product, size, matrix.dtype, hermitian)
        second = first if hermitian else _rightmost(adjoint_product, size, matrix.dtype, hermitian)
    # Rounding can move an eigenvalue of a non-normal matrix a long way. Its transpose then disagrees.
    return float(scale * (1 - first)), float(scale * (abs(first - second) + 4e-15))


def _rightmost(product: Callable[[np.ndarray], np.ndarray], size: int, dtype: np.dtype, hermitian: bool) -> float:
    operator = linalg.LinearOperator((size, size), product, dtype=dtype)  # type: ignore
    start = np.random.default_rng(0).standard_normal(size).astype(dtype)
    options = {"v0": start, "tol": 1e-12, "maxiter": _MAX_RESTARTS, "return_eigenvectors": False}
    try:
        if hermitian:
            return float(np.max(linalg.eigsh(operator, 1, which="LA", ncv=24, **options)))
        # Asked for one complex eigenvalue, Arnoldi's method can settle on one that is not the rightmost.
        return float(np.max(np.real(linalg.eigs(operator, 6, which="LR", ncv=40, **options))))
    except linalg.ArpackError:
        raise Unresolved from None
