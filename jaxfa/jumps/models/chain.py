"""A model from a matrix of rates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.matrices import labels_of, matrix_of, vector_of

MAX_ENTRIES = 2**24  # the states, times the most jumps out of any one
ROUNDING = 1e-5  # of a row's sum, as left by float32 or by a file with six digits


def _jumps(entries: sparse.coo_array) -> sparse.csr_array:
    """The rates off the diagonal, once the diagonal has confirmed which way they point."""
    diagonal = (matrix := entries.tocsr()).diagonal()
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


def _channels(rates: sparse.coo_array, jumps: sparse.csr_array, gains: sparse.coo_array) -> list[np.ndarray]:
    """The source, target, rate and increment of each move, in order of the first two.

    A jump that is listed several times among the increments is as many moves, and the k-th has the k-th of its rates.
    """
    size, (rows, columns) = jumps.shape[0], jumps.tocoo().coords  # type: ignore
    merged, listed, counted = (x.row.astype(np.int64) * size + x.col for x in (jumps.tocoo(), rates, gains))
    places, counts = np.unique(counted[np.isin(counted, merged)], return_counts=True)
    places, counts = places[counts > 1], counts[counts > 1]
    in_rates, in_gains = (np.flatnonzero(np.isin(x, places)) for x in (listed, counted))
    found = np.unique(listed[in_rates], return_counts=True)[1]
    for n in np.flatnonzero(found != counts)[:1]:
        cause = "lists the jump from {} to {} {} times, and the rates list it {}".format(
            *divmod(places[n], size), counts[n], "once" if found[n] == 1 else f"{found[n]} times"
        )
        raise SettingError("increments", f"{cause}; give each of its channels a rate and an increment, in one order")
    if (rates.data[in_rates] < 0).any():
        raise SettingError("rates", f"has the negative rate {rates.data[in_rates].min():g} for one channel of a jump")
    in_rates, in_gains = (x[np.argsort(at[x], kind="stable")] for x, at in ((in_rates, listed), (in_gains, counted)))
    single = np.array([merged, jumps.data, gains.tocsr()[rows, columns]])[:, ~np.isin(merged, places)]
    moves = np.c_[single, [listed[in_rates], rates.data[in_rates], gains.data[in_gains]]]
    moves = moves[:, moves[1] > 0]
    where, values, increments = moves[:, np.argsort(moves[0], kind="stable")]
    return [*np.divmod(where.astype(np.int64), size), values, increments]


class Chain(Model):
    """`rates[i, j]` is the rate from state i to state j, in a dense or a sparse matrix. A configuration is `[i]`.

    The diagonal is zero, or minus the sum of its row. `increments[i, j]` is what that jump adds to A, by default 1, and
    `integrand[i]` is what a unit of time in state i adds. Tables from pandas are matched by their labels, and the
    states are numbered as the rows of `rates`. A sparse list may hold a jump several times, each with an increment.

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
        labels = labels_of(rates, increments, integrand)
        jumps = _jumps(entries := matrix_of("rates", rates, labels))
        if increments is None or np.isscalar(increments):
            gains = jumps.tocoo(copy=True)
            gains.data[:] = matrix_of("increments", [[1 if increments is None else increments]]).toarray().item()
        elif (gains := matrix_of("increments", increments, labels)).shape != jumps.shape:
            raise SettingError("increments", f"must have the shape of the rates, {jumps.shape}, not {gains.shape}")
        rows, *columns = _channels(entries, jumps, gains)
        if len(lengths := np.bincount(rows)) * lengths.max() > MAX_ENTRIES:
            cause = f"has {len(lengths):,} states with up to {lengths.max():,} jumps each"
            raise SettingError("rates", f"{cause}, and the limit of that product is {MAX_ENTRIES:,}")
        by_move = np.zeros((3, len(lengths), lengths.max()))
        by_move[:, rows, np.arange(len(rows)) - np.searchsorted(rows, rows)] = columns
        self.targets, self.table, self.gains = by_move[0].astype(np.int32), by_move[1], by_move[2]
        self.terms = None if integrand is None else vector_of("integrand", integrand, len(lengths), labels)

    def _sparse(self, values: Any) -> sparse.coo_array:
        """With an entry for each move."""
        rows, moves = np.nonzero(self.table)
        places = rows, np.asarray(self.targets)[rows, moves]
        return sparse.coo_array((np.asarray(values)[rows, moves], places), (len(self.table),) * 2)

    @property
    def matrix(self) -> sparse.csr_array:
        """The rates, with a diagonal of zeros."""
        return sparse.csr_array(self._sparse(self.table))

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
