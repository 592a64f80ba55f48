"""The little that a kind of dynamics must give. `System` adds what it may know beyond that, with a default for each."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.clock import Clock
from jaxfa.core.control import Control
from jaxfa.core.propagator import Clones, Propagator


class Workload(NamedTuple):
    """What a clone costs. Budgets count this work and never seconds, so that a key fixes the result."""

    event: float  # the work of one, roughly in nanoseconds of a CPU core
    sweep: float  # the events in which every part of the system moves once
    interval: float  # the events that an interval costs, however few it holds
    roaming: float  # the work of one move of `System.roam`
    memory: float  # bytes
    least: float = 0.0  # the events that a run needs in order to relax, where the model tells


class Stretch(NamedTuple):
    """Clones after a stretch of time, on the first axis of each array."""

    configs: Any
    log_weights: Any  # gained in it, with the change in -U/2
    added: Any  # to A
    events: Any

    @classmethod
    def under(cls, process: Propagator, key: Array, configs: Array, steps: Any) -> "Stretch":
        zeros = jnp.zeros(len(configs))
        moved = process.propagate(key, Clones(process.encode(configs), zeros, zeros), jnp.asarray(steps, float), None)
        after = process.decode(moved.clones.state).astype(configs.dtype)
        return cls(after, moved.clones.log_weights + moved.log_growth, moved.clones.observable, moved.events)


class Dynamics(eqx.Module):
    """Methods that take a configuration are traced by JAX.

    A configuration is stored as one array. While it moves, its propagator may hold it as any pytree.
    """

    model: Any

    @abc.abstractmethod
    def blank(self) -> jax.ShapeDtypeStruct:
        """The shape and the type of a configuration. This raises `ModelError` if the model cannot be traced."""

    @abc.abstractmethod
    def start(self, key: Array, extent: Array) -> Array:
        """A configuration whose activity has this extent, from 0 to 1. If that is NaN, it is the model's own start."""

    @abc.abstractmethod
    def workload(self, control: Control | None) -> Workload: ...

    @abc.abstractmethod
    def behaviour(self, config: Array) -> Array:
        """All that defines the dynamics and the observable here, as a vector. It tells two models apart."""

    def clock(self, s: Array) -> Clock:
        """With `propagator`, this serves the limit of long times."""
        raise NotImplementedError

    def propagator(self, s: Array, control: Control | None) -> Propagator:
        raise NotImplementedError

    def move(self, key: Array, s: Array, control: Control | None, configs: Array, times: Array, steps: Any) -> Stretch:
        """From one time to another, for finite trajectories. An integrator takes so many `steps` for that."""
        raise NotImplementedError
