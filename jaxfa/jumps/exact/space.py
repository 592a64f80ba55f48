"""A model's states and jumps as a graph."""

import abc
import dataclasses
import functools

import numpy as np
from scipy import sparse


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Jumps between `size` states, sorted by source. Parallel jumps and loops are allowed."""

    size: int
    source: np.ndarray
    target: np.ndarray

    @functools.cached_property
    def _row_starts(self) -> np.ndarray:
        return np.searchsorted(self.source, np.arange(self.size + 1)).astype(np.int32)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The matrix with each jump's value at [source, target]. It owns copies of the index arrays."""
        return sparse.csr_array((values, self.target.copy(), self._row_starts.copy()), (self.size, self.size))

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each state, the sum of `values` over the jumps out of it. Every state must have one."""
        return np.add.reduceat(values, self._row_starts[:-1])

    def change(self, function: np.ndarray) -> np.ndarray:
        """For each jump, the change in a function of the state."""
        return function[self.target] - function[self.source]

    def reversed(self) -> tuple["Graph", np.ndarray]:
        """The graph with every jump turned round, and the old number of each of its jumps."""
        order = np.argsort(self.target, kind="stable")
        return Graph(self.size, self.target[order], self.source[order]), order


@dataclasses.dataclass(frozen=True, eq=False)
class Space(abc.ABC):
    """A model as a graph. A state is an orbit of `multiplicity` configurations that a symmetry relates.

    Frozen configurations of an absorbing model are left out, and `death` is each state's rate of jumping to them.
    """

    graph: Graph
    rate: np.ndarray
    increment: np.ndarray
    integrand: np.ndarray
    death: np.ndarray
    multiplicity: np.ndarray

    @abc.abstractmethod
    def representatives(self) -> np.ndarray:
        """One configuration for each state."""

    @abc.abstractmethod
    def unfold(self) -> tuple[np.ndarray, np.ndarray]:
        """Every configuration, sorted with the last site most significant, and the state of each."""

    @abc.abstractmethod
    def holds(self, configs: np.ndarray) -> np.ndarray:
        """Whether each of `configs` belongs to one of the states."""
