"""What the population loop asks of a kernel, and the kernel that serves any model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.control import Control
from jaxfa.jumps.controls.rates import controlled_rates
from jaxfa.jumps.kernels.selection import pick
from jaxfa.jumps.models.base import Model

SLACK = 1 + 1e-6  # a rate that equals its bound may round either way


class Survey(NamedTuple):
    """What a kernel finds out about each clone's configuration."""

    escape_rate: Array  # k_mod
    weight_rate: Array  # V = k_mod - k - s f
    integrand: Array | None  # f, or None where it is known to be 0
    broken: Array | None  # whether the model or the control is at fault here, or None if that shows as k_mod = 0
    menu: Any  # whatever the kernel needs in order to choose a move
    spent: Array | None = None  # whether the clone must wait for the kernel's next `turn`


class Mover(eqx.Module):
    """Controlled dynamics on some encoding of the configurations.

    A state is a pytree whose arrays have the clones on their last axis, which is the axis that XLA vectorises.
    Every kernel is built from a model, a control or None, s, and the part of s that tilts the rates.
    """

    # Clones that a CPU moves at once. More spread the fixed cost of a jump, and fewer are less often idle.
    lanes: ClassVar[int] = 128
    bursts: ClassVar[int] = 1  # in a `turn`
    patience: ClassVar[float] = 1.0  # lengthens turns and intervals, whose ends a large state makes dear

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        """The work of one jump, roughly in nanoseconds of a CPU core. Budgets count this, and never seconds."""
        return 36 + sites

    @staticmethod
    def idle_cost(sites: int, moves: int) -> float:
        """The work of an interval in which a clone never jumps, if that is more than a burst's."""
        return 0

    @abc.abstractmethod
    def encode(self, configs: Array) -> Any:
        """The state for configurations that have the clones on their first axis."""

    @abc.abstractmethod
    def decode(self, state: Any) -> Array:
        """The inverse of `encode`."""

    def refresh(self, state: Any) -> Any:
        """The state with any running sums made afresh, so that round-off cannot build up."""
        return state

    def closed(self, state: Any) -> tuple[Any, Any]:
        """The state at the end of an interval, and the log weight that each clone is still owed."""
        return state, 0.0

    @abc.abstractmethod
    def survey(self, state: Any) -> Survey:
        """The rates out of each clone's configuration."""

    @abc.abstractmethod
    def turn(self, burst: Callable[[Any, Any], Any], walkers: Any, step: Array) -> Any:
        """The least work that is done on some clones at once, where a step lasts about this long.

        `burst(kernel, walkers)` makes a few jumps with that kernel's `survey`, `choose` and `apply`.
        """


class Kernel(Mover):
    """A mover that makes its jumps on the state that it keeps."""

    brief: ClassVar[bool] = False  # whether so few loops make a jump that two stages hold them all

    def turn(self, burst: Callable[[Any, Any], Any], walkers: Any, step: Array) -> Any:
        return burst(self, walkers)

    @abc.abstractmethod
    def choose(self, state: Any, menu: Any, uniform: Array) -> tuple[Any, Array | None]:
        """A move for each clone, drawn in proportion to w_mod, and its increment, or None where all are 1."""

    @abc.abstractmethod
    def apply(self, state: Any, move: Any, go: Array) -> Any:
        """The state after the clones for which `go` holds have made their move."""


class GeneralKernel(Kernel):
    """Evaluates the model and the control afresh at every jump."""

    model: Model
    control: Control | None
    s: Array
    tilt: Array
    bounds: Array | None  # on the escape rate and on |integrand|, for a model that gives none of its own

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        return 2000 + moves * (30 + 3 * sites) if controlled else 300 + 4 * (moves + sites)

    def encode(self, configs: Array) -> Array:
        return jnp.moveaxis(configs, 0, -1)

    def decode(self, state: Array) -> Array:
        return jnp.moveaxis(state, -1, 0)

    def allows(self, rates: Array) -> Array:
        most = self.model.max_rate
        return rates >= 0 if most is None else (rates >= 0) & (rates <= SLACK * most)

    def bears(self, escape_rate: Array, integrand: Array) -> Array:
        """Whether the clock is fast enough."""
        model, bounds = self.model, jnp.zeros(2) if self.bounds is None else self.bounds
        sound = jnp.abs(integrand) <= (bounds[1] if model.max_integrand is None else SLACK * model.max_integrand)
        return sound & (escape_rate <= bounds[0]) if model.max_rate is None else sound

    def survey(self, state: Array) -> Survey:
        model = self.model

        def one(config: Array) -> Survey:
            rates, integrand = model.rates(config), model.integrand(config)
            controlled = controlled_rates(model, self.control, self.tilt, config)
            sound = self.allows(rates).all() & self.bears(rates.sum(), integrand)
            # A control that shuts an allowed move would cut configurations off from G.
            sound &= jnp.all((controlled > 0) == (rates > 0))
            weight_rate = jnp.sum(controlled - rates) - self.s * integrand
            return Survey(controlled.sum(), weight_rate, integrand, ~sound, controlled)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(state)

    def choose(self, state: Array, menu: Array, uniform: Array) -> tuple[Array, Array]:
        move, _ = pick(menu, uniform)
        return move, jax.vmap(lambda config, move: self.model.increments(config)[move], in_axes=-1)(state, move)

    def apply(self, state: Array, move: Array, go: Array) -> Array:
        def one(config: Array, move: Array, go: Array) -> Array:
            return jnp.where(go, self.model.apply(config, move).astype(config.dtype), config)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(state, move, go)
