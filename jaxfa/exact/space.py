"""A model's states and jumps as a graph, and the limits on its size."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import psutil
from scipy import sparse

from jaxfa.errors import SettingError

# Peak use by the search and the solver, with room for the transposed graph that a driven model needs.
_BYTES_PER_JUMP = 160
_BYTES_PER_STATE = 500
_MAX_JUMPS = 2**31 - 1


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
    """A model as a graph. A state is an orbit of `multiplicity` configurations that a symmetry relates."""

    graph: Graph
    rate: np.ndarray
    increment: np.ndarray
    integrand: np.ndarray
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


def too_large(reason: str) -> SettingError:
    """The refusal of a model that is beyond exact solution."""
    return SettingError(
        "L", f"too large to solve exactly: {reason}. Use cloning (jaxfa run, or jaxfa.estimate in Python)"
    )


def require_memory(needed: int, what: str) -> None:
    """Refuse to build `what` if its `needed` bytes are not free."""
    available = psutil.virtual_memory().available
    if needed > available:
        raise too_large(f"{what} would not fit in the {available / 1e9:.1f} GB of memory available")


def require_room(states: int, jumps: int, bytes_per_config: int = 0) -> None:
    """Refuse a graph with at least this many states and jumps if it cannot be solved here."""
    count = f"{states:,}" if states < 10**12 else f"2^{states.bit_length() - 1}"
    needed = states * (_BYTES_PER_STATE + bytes_per_config) + jumps * _BYTES_PER_JUMP
    require_memory(needed, f"{count} or more states")
    if jumps > _MAX_JUMPS:
        raise too_large(f"its {count} or more states have over 2^31 jumps")


def widened(tree: Any) -> Any:
    """`tree` with its floating-point arrays in float64."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64) if eqx.is_inexact_array(x) else x, tree)


def map_configs(function: Callable[..., Any], owner: Any, configs: np.ndarray) -> np.ndarray:
    """`function(owner, config)`, a scalar, for each of `configs`, in float64."""
    rows = max(1, min(4096, 2**20 // configs[0].size))
    parts = []
    with jax.enable_x64():
        for first in range(0, len(configs), rows):
            batch = configs[first : first + rows]
            # JAX turns int32 into float32 even in float64 mode, so the configurations are widened too.
            padded = np.resize(batch, (rows, *batch.shape[1:])).astype(np.int64)
            parts.append(np.asarray(_map_batch(function, owner, padded), float)[: len(batch)])
    return np.concatenate(parts)


@eqx.filter_jit
def _map_batch(function: Callable[..., Any], owner: Any, configs: Any) -> Any:
    return jax.vmap(lambda config: function(owner, config))(configs)
