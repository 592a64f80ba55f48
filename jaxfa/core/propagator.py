"""All that the population loop knows of the dynamics."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxfa.core.fusion import look_up, stored


class Clones(NamedTuple):
    """Clones on their way. Every array has them on its last axis, which is the one that XLA vectorises."""

    state: Any  # a pytree of the propagator's own
    log_weights: Array
    observable: Array  # what each has added to A
    # A clone that gains this much log weight may pause, and make up its steps in later calls. It is then copied before
    # it gains more, which keeps a rare configuration of great promise from giving one clone all the weight.
    ceiling: Any = math.inf


class Moved(NamedTuple):
    clones: Clones  # a log weight is -inf for a clone that died, and NaN after a fault
    events: Array  # that each clone made: its jumps, or its steps
    log_growth: Array  # shared by all, and left out of their weights so that those stay small enough for float32
    paused: Any = False  # whether any clone still has steps to make up


class Propagator(eqx.Module):
    """Moves clones at one field under one control, which leaves them distributed as p_end exp(-U/2)."""

    @property
    def is_mortal(self) -> bool:
        """Whether clones can die."""
        return False

    @property
    def patience(self) -> float:
        """A factor that lengthens the intervals between resamplings, where a large state makes their ends dear."""
        return 1.0

    @property
    def parts(self) -> int:
        """Into which it cuts a step that is too long to go without resampling. `propagate` then counts these."""
        return 1

    def encode(self, configs: Array) -> Any:
        """The state for configurations that have the clones on their first axis."""
        return jnp.moveaxis(configs, 0, -1)

    def decode(self, state: Any) -> Array:
        """The inverse of `encode`."""
        return jnp.moveaxis(state, -1, 0)

    @abc.abstractmethod
    def propagate(self, key: Array, clones: Clones, steps: Array, mesh: Mesh | None) -> Moved:
        """Take this many steps, a whole number held as a float. With a `mesh`, its devices share the work."""


def flat_places(values: Array, clones: Array) -> Array:
    """Where the given clones lie in the flattened array. Indexing that keeps XLA from choosing a transposed layout."""
    return jnp.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1) + clones


def take(tree: Any, clones: Array) -> Any:
    """The given clones of a pytree that has the clones on its last axis."""
    clones = stored(clones)
    return stored(jax.tree.map(lambda values: look_up(values.ravel(), flat_places(values, clones)), tree))
