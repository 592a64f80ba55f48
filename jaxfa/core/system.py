"""What a kind of dynamics may know of a model, beyond how to move its clones. Every member has a safe default."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.clock import Clock
from jaxfa.core.control import Control, Terms
from jaxfa.core.dynamics import Dynamics
from jaxfa.core.measures import NAMED
from jaxfa.core.zero import ZeroPotential
from jaxfa.errors import RunError, SettingError


class Outgrown(RunError):
    """A clone has gone beyond what the system was prepared for. Nothing since the start of the run can be used."""


class Events(NamedTuple):
    """What can happen in one configuration, with no control."""

    rates: Any  # of each kind of event
    log_gains: Any  # what each adds to the log weight
    bound: Any  # a lower bound on G, such as the growth rate of a trajectory that stays here; or -inf


class Gauges(NamedTuple):
    """The sizes of what the model computes in one configuration. The first three are 0 if it makes no jumps."""

    increment: Any  # the largest, of an allowed move
    escape_rate: Any
    integrand: Any
    others: Any  # a vector of any further numbers that float32 must be able to hold


class System(Dynamics):
    """A model as a run sees it. Each kind of dynamics has one subclass."""

    def check(self, configs: np.ndarray) -> None:
        """Raise `ModelError` if the model is faulty at any of these configurations."""

    def control(self, given: Any, d: int | None) -> Control | None:
        """The checked control to begin with, for a name, a potential, or None for the default."""
        if d is not None:
            raise SettingError("d", "has no meaning for this kind of model")
        if not isinstance(given, str | None):
            return given
        if given not in (None, "off", ZeroPotential.kind):
            raise SettingError("control", f"{given} does not suit this kind of model; leave the choice to the run")
        return None if given == "off" else ZeroPotential()

    def richer(self, control: Control, s: float) -> Control | None:
        """The U = 0 of a dearer control whose `simpler` one is like this, if one pays at fields up to `s`."""
        return None

    def roam(self, configs: Array, key: Array, moves: Array | int) -> Array:
        """The configurations after at most so many moves of a walk that passes barriers which a run would not."""
        return configs

    def order(self, config: Array) -> Array:
        """A number that changes step by step on the way from one phase to another."""
        return jnp.zeros(())

    def events(self, s: Array, config: Array) -> Events:
        """By default an event is a step."""
        return Events(jnp.ones(1) * self.clock(s).rate, jnp.zeros(1), jnp.asarray(-jnp.inf))

    def steering(self, control: Control, config: Array) -> Array:
        """What the control does to the dynamics here, as changes in U over one move. Learning limits their steps."""
        return jnp.zeros(1)

    def weight_rate(self, s: Array | float, control: Control, config: Array) -> Array:
        """V, the rate at which the log weight grows under the control (Eq. 6)."""
        raise SettingError("update", "variance needs the model's generator, and this kind of model has none to give")

    def gauges(self, config: Array) -> Gauges:
        return Gauges(0.0, 0.0, 0.0, self.behaviour(config))

    def local_work(self, control: Any) -> float:
        """The work of `trial.local_values` for one snapshot. It is infinite if `weight_rate` is not the whole truth."""
        return math.inf

    def further_terms(self, control: Any) -> Terms | None:
        """What a trial function may have beyond the terms of the control."""
        return None

    @property
    def time_step(self) -> float:
        """That of an integrator, or 0."""
        return 0.0

    def with_step(self, step: float) -> "System":
        return self

    @property
    def least_order(self) -> float:
        """The power of the time step with which its bias is sure to fall."""
        return 1.0

    @property
    def usual_amounts(self) -> tuple[float, float]:
        """The `increment` and the `amount` of `Scales`, for a model that is built in."""
        return 0.0, 0.0

    @property
    def needs_float64(self) -> bool:
        """Whether float32 would fail in a way that `gauges` does not show."""
        return False

    @property
    def ages(self) -> bool:
        """Whether the model changes for good as it runs, like one with a clock, and so has no stationary state."""
        return False

    def enlarged(self) -> "System | None":
        """The system with which to begin again after `Outgrown`, if there is one."""
        return None

    def known_bound(self, s: float) -> float:
        """A lower bound on G that needs no run."""
        return -math.inf

    def head_start(self, s: float, control: Control) -> Control:
        """The control with which learning should begin in place of this one. It has the same shape."""
        return control

    def diverges(self, s: float) -> bool:
        """Whether G can be shown to be infinite before any run."""
        return False

    def is_solvable(self, control: Control | None) -> bool:
        """Whether the control has a value for every state, so that `solved` can take the place of learning."""
        return False

    def solved(self, s: float) -> tuple[Control, float] | None:
        """The optimal control and its G, unless float64 leaves them open."""
        return None

    @property
    def named(self) -> Any:
        """The model whose class and fields go into the settings."""
        return self.model

    @property
    def is_built_in(self) -> bool:
        """Whether those settings say all there is to say."""
        return type(self.named).__module__.startswith("jaxfa.")

    def fields(self) -> dict[str, Any]:
        """Settings that describe the model, beyond its fields that are single numbers or strings."""
        return {}

    @property
    def graph(self) -> np.ndarray | None:
        """A table that is needed beside `fields` to build the model again."""
        return None

    @property
    def is_mortal(self) -> bool:
        """Whether clones can die."""
        return False

    @property
    def is_ground_state(self) -> bool:
        """Whether the tilted generator is minus a Hamiltonian, whose trajectories have no end to measure."""
        return False

    @property
    def confines(self) -> bool:
        """Whether `start` heeds its extent. If not, a run searches for the least active configurations."""
        return False

    @property
    def names_its_order(self) -> bool:
        """Whether `order` is the model's choice, and no mere default."""
        return True

    @property
    def named_measures(self) -> tuple[str, ...]:
        """Those of the built-in measures that have a meaning for these configurations."""
        return tuple(NAMED)

    @property
    def longest_crossing(self) -> float:
        """The most sweeps in which one phase invades another. A longer wait is for a barrier, which `roam` passes."""
        return math.inf

    @property
    def memory(self) -> float:
        """A time for which a start is known to be remembered, whatever the crossing time."""
        return 0.0

    @property
    def snapshot_type(self) -> Any:
        """A type that holds a configuration in less room, if there is one."""
        return None

    @property
    def has_excess(self) -> bool:
        """Whether `excess` can differ from 0."""
        return False

    def excess(self, s: Array, clock: Clock, config: Array) -> Array:
        """The rate at which the steps give A more variance than time itself would. Its average is taken off G''."""
        return jnp.zeros(())

    def log_equilibrium(self, config: Array) -> Array | None:
        """log p_eq up to a constant, if the dynamics and the observable obey detailed balance."""
        return None

    @property
    def is_reversible(self) -> bool:
        return eqx.filter_eval_shape(self.log_equilibrium, self.blank()) is not None

    def forced(self, config: Array, event: Array) -> Array:
        """The configuration after this one of the `events`, even if its rate is 0. Only a jump can be forced."""
        return config

    def images(self, key: Array, config: Array) -> Array:
        """Configurations that a symmetry makes exactly as likely as this one. Averages are taken over them."""
        return config[None]

    def own_rule(self, control: Control) -> Callable | None:
        """A function of the model, control, paths and damping that serves this control in place of the moment rule."""
        return None


Order = Callable[[System, Array], Array]


def own_order(system: System, config: Array) -> Array:
    return system.order(config)
