"""A model from a matrix of rates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model

MAX_ENTRIES = 2**24  # the states, times the most jumps out of any one
ROUNDING = 1e-5  # of a row's sum, as left by float32 or by a file with six digits


def _matrix(name: str, given: Any) -> sparse.csr_array:
    try:
        values = given if sparse.issparse(given) else np.asarray(given)
        if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "biuf":  # type: ignore
            raise ValueError(f"not {values.dtype} of shape {values.shape}")
    except ValueError as error:
        raise SettingError(name, f"must be a square matrix of real numbers, {error}") from None
    (matrix := sparse.csr_array(values, dtype=float, copy=True)).sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise SettingError(name, "has an entry that is not finite")
    return matrix


def _jumps(given: Any) -> sparse.csr_array:
    """The rates off the diagonal, once the diagonal has confirmed which way they point."""
    diagonal = (matrix := _matrix("rates", given)).diagonal()
    (jumps := sparse.csr_array(matrix - sparse.diags_array(diagonal))).eliminate_zeros()
    if (jumps.data < 0).any():
        row, column = np.transpose(jumps.tocoo().coords)[np.argmin(jumps.data)]
        advice = "; if this is minus the generator, change its sign" * bool((jumps.data < 0).all())
        raise SettingError("rates", f"has the negative rate {jumps.data.min():g} from {row} to {column}{advice}")
    by_rows, by_columns = (np.isclose(np.negative(diagonal), jumps.sum(axis=axis), ROUNDING, 0) for axis in (1, 0))
    if diagonal.any() and not by_rows.all():
        if by_columns.all():
            raise SettingError("rates", "is transposed: its columns sum to 0, but rates[i, j] is the rate from i to j")
        cause = f"must have a diagonal of zeros, or of minus the sums of its rows, unlike row {np.argmin(by_rows)}"
        raise SettingError(
            "rates", cause + "; a matrix of probabilities is not one of rates" * bool(diagonal.min() >= 0)
        )
    count, classes = csgraph.connected_components(jumps, connection="strong")
    if count > 1 or len(diagonal) < 2:
        cause = f"state {np.argmax(classes != classes[0])} and state 0 do not" if count > 1 else "it has only one"
        raise SettingError("rates", f"must let two or more states all reach each other, and {cause}")
    return jumps


class Chain(Model):
    """`rates[i, j]` is the rate from state i to state j, in a dense or a sparse matrix. A configuration is `[i]`.

    The diagonal is zero, or minus the sum of its row. `increments[i, j]` is what that jump adds to A, by default 1, and
    `integrand[i]` is what a unit of time in state i adds.

    >>> chain = Chain([[0, 2.0], [3.0, 0]], increments=0, integrand=[0, 1])
    >>> chain.matrix.toarray().tolist()
    [[0.0, 2.0], [3.0, 0.0]]
    """

    # By state and move. They stay in float64 for the exact solver.
    targets: Any
    table: Any
    gains: Any
    terms: Any

    def __init__(self, rates: Any, increments: Any = None, integrand: Any = None) -> None:
        jumps = _jumps(rates)
        lengths, rows = np.diff(jumps.indptr), jumps.tocoo().coords[0]
        if len(lengths) * lengths.max() > MAX_ENTRIES:
            cause = f"has {len(lengths):,} states with up to {lengths.max():,} jumps each"
            raise SettingError("rates", f"{cause}, and the limit of that product is {MAX_ENTRIES:,}")

        def by_move(values: Any) -> np.ndarray:
            padded = np.zeros((len(lengths), lengths.max()))
            padded[rows, np.arange(len(rows)) - jumps.indptr[rows]] = values
            return padded

        if increments is None or np.isscalar(increments):
            gains = _matrix("increments", [[1 if increments is None else increments]]).toarray().item()
        elif (gains := _matrix("increments", increments)).shape == jumps.shape:
            gains = gains[rows, jumps.indices]
        else:
            raise SettingError("increments", f"must have the shape of the rates, {jumps.shape}, not {gains.shape}")
        self.targets, self.table, self.gains = (
            by_move(jumps.indices).astype(np.int32),
            by_move(jumps.data),
            by_move(gains),
        )
        self.terms = None
        if integrand is not None:
            if (terms := np.asarray(integrand)).shape != lengths.shape or terms.dtype.kind not in "biuf":
                raise SettingError("integrand", f"must hold a number for each of the {len(lengths)} states")
            if not np.isfinite(terms).all():
                raise SettingError("integrand", "has an entry that is not finite")
            self.terms = terms.astype(float)

    def _sparse(self, values: Any) -> sparse.csr_array:
        rows, moves = np.nonzero(self.table)
        places = rows, np.asarray(self.targets)[rows, moves]
        return sparse.csr_array((np.asarray(values)[rows, moves], places), (len(self.table),) * 2)

    @property
    def matrix(self) -> sparse.csr_array:
        """The rates, with a diagonal of zeros."""
        return self._sparse(self.table)

    def initial(self, key: Array) -> Array:
        return jnp.zeros(1, int)

    def rates(self, config: Array) -> Array:
        return jnp.asarray(self.table)[config[0]]

    def apply(self, config: Array, move: Array) -> Array:
        return jnp.asarray(self.targets)[config, move].astype(config.dtype)

    def increments(self, config: Array) -> Array:
        return jnp.asarray(self.gains)[config[0]]

    def integrand(self, config: Array) -> Array:
        return jnp.zeros(()) if self.terms is None else jnp.asarray(self.terms)[config[0]]

    @property
    def _integrates(self) -> bool:
        return self.terms is not None or type(self).integrand is not Chain.integrand

    @property
    def max_rate(self) -> Array:
        return jnp.max(self.table)

    @property
    def max_integrand(self) -> Array | float:
        return 0.0 if self.terms is None else jnp.abs(self.terms).max()
