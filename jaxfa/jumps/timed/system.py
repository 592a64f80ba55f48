"""A jump model whose clones share one real time, as a `System`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxfa.core.clock import Clock
from jaxfa.core.control import Control, Potential, flatten
from jaxfa.core.dynamics import Stretch, Workload
from jaxfa.core.periodic import PeriodicPotential, between_knots
from jaxfa.core.propagator import Clones, Moved, Propagator
from jaxfa.core.protocols import scan_protocol
from jaxfa.core.randomness import subkey
from jaxfa.core.system import Events, Gauges, System
from jaxfa.core.varying import Varying, at_first, at_time
from jaxfa.core.zero import ZeroPotential
from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.kernels.process import make_process
from jaxfa.jumps.models.validation import check_model, check_shapes
from jaxfa.jumps.models.wandering import wandered
from jaxfa.jumps.system import JumpSystem
from jaxfa.jumps.timed.thinning import travelled

# Uniformised steps between two given times. Those without a jump cost nothing, and with so many the time is continuous
# to twelve digits. Only float64 can count them.
STEPS = 2.0**44
SHARES = 0.0, 0.236068, 0.618034, 0.854102  # of the duration, at which two models are compared


class TimedJumps(System):
    """A clone that freezes stays where it is, unless the model is absorbing."""

    duration: Any

    @classmethod
    def of(cls, model: Any, duration: float) -> "TimedJumps":
        check_shapes(first := at_first(model))
        if first.absorbing and isinstance(model, Varying):
            cause = "a model that changes in time cannot be absorbing, since a frozen clone may move again"
            raise ModelError(f"{type(model).__name__}: {cause}")
        return cls(model, np.asarray(duration, float))

    @property
    def varies(self) -> bool:
        return isinstance(self.model, Varying)

    def _at(self, t: Any = 0.0) -> Any:
        """For traced code. A model that is built in checks no field that depends on a traced time."""
        return at_time(self.model, jnp.zeros(()) + t)

    def blank(self) -> jax.ShapeDtypeStruct:
        return eqx.filter_eval_shape(self.start, jax.random.key(0), jnp.zeros(()))

    def start(self, key: Array, extent: Array) -> Array:
        return jnp.asarray(self._at().initial(key)).astype(jnp.int32)

    def check(self, configs: np.ndarray) -> None:
        if self.varies:
            scan_protocol(self.model, np.asarray(configs), float(self.duration), is_thorough=True)
        else:
            check_model(self.model, configs, may_freeze=True)

    def workload(self, control: Control | None) -> Workload:
        if not self.varies:
            return JumpSystem(self.model).workload(control)
        config, moves = check_shapes(at_first(self.model))
        event = 600 + 50 * moves + (control is not None) * moves * config.size / 2
        return Workload(event, config.size, 2, 300 + 4 * (moves + config.size), 160 * max(config.size, moves))

    def move(self, key: Array, s: Array, control: Control | None, configs: Array, times: Array, steps: Any) -> Stretch:
        if self.varies:
            return travelled(self.model, key, s, control, configs, times)
        process = make_process(self.model, s, control, np.full(2, np.inf))
        process = dataclasses.replace(process, clock_rate=STEPS / (times[1] - times[0]), may_freeze=True)
        return Stretch.under(process, key, configs, STEPS)

    def at_some_times(self, function: Any, config: Array) -> Any:
        return jax.vmap(lambda t: function(self._at(t), config))(jnp.array(SHARES) * self.duration)

    def behaviour(self, config: Array) -> Array:
        def values(model: Any, config: Array) -> Array:
            rates, last = model.rates(config), model.apply(config, jnp.argmax(model.rates(config)))
            parts = jnp.log(rates), jnp.where(rates > 0, model.increments(config), 0), model.integrand(config), last
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

        return self.at_some_times(values, config).ravel() if self.varies else JumpSystem(self.model).behaviour(config)

    def gauges(self, config: Array) -> Gauges:
        found = self.at_some_times(lambda model, config: JumpSystem(model).gauges(config), config)
        return Gauges._make((*(jnp.abs(each).max() for each in found[:3]), jnp.asarray(self.duration)[None]))

    def roam(self, configs: Array, key: Array, moves: Array | int) -> Array:
        return wandered(self._at(SHARES[1] * self.duration), configs, key, moves)

    def order(self, config: Array) -> Array:
        if not self.varies:
            return self.model.order_parameter(config)
        return self.at_some_times(lambda model, x: jnp.asarray(model.order_parameter(x), float), config).mean()

    @property
    def named(self) -> Any:
        return self.model if self.varies else self.model._source

    @property
    def is_built_in(self) -> bool:
        return not self.varies and JumpSystem(self.model).is_built_in

    def fields(self) -> dict[str, Any]:
        return {} if self.varies else JumpSystem(self.model).fields()

    @property
    def graph(self) -> np.ndarray | None:
        return None if self.varies else JumpSystem(self.model).graph

    @property
    def is_mortal(self) -> bool:
        return not self.varies and self.model.absorbing


class PeriodicJumps(TimedJumps):
    """A step is one period, which is the `duration`. So a run sees its clones at the start of each period only."""

    knots: Any  # from 0 to the period
    form: Potential  # of the control at each knot

    def control(self, given: Any, d: int | None) -> Control | None:
        if isinstance(given, PeriodicPotential) and len(given.table) == len(self.knots) - 1 and d is None:
            return given
        if not (size := flatten(self.form)[0].size) or given not in (None, PeriodicPotential.kind) or d is not None:
            if not isinstance(control := super().control(given, d), ZeroPotential | None):
                raise SettingError("control", "must be off, zero or this model's own periodic control")
            return control
        return PeriodicPotential.of(self.form, np.zeros((len(self.knots) - 1, size)))

    def clock(self, s: Array) -> Clock:
        return Clock(1 / self.duration)

    def propagator(self, s: Array, control: Control | None) -> "PeriodicProcess":
        return PeriodicProcess(self, s, control)

    def events(self, s: Array, config: Array) -> Events:
        """With the mean rate of each move over a period, and its largest gain."""

        def at(t: Array) -> tuple[Array, Array]:
            rates = (model := self._at(t)).rates(config)
            return rates, jnp.where(rates > 0, -s * model.increments(config), -jnp.inf)

        rates, log_gains = jax.vmap(at)((self.knots[1:] + self.knots[:-1]) / 2)
        rates = jnp.average(rates, 0, jnp.diff(self.knots))
        return Events(rates, jnp.where(rates > 0, log_gains.max(axis=0), 0), jnp.asarray(-jnp.inf))


class PeriodicProcess(Propagator):
    """Its state holds the knot that the clones have reached. They may be resampled at every knot."""

    system: PeriodicJumps
    s: Array
    control: Any

    @property
    def parts(self) -> int:
        return len(self.system.knots) - 1

    def encode(self, configs: Array) -> tuple[Array, Array]:
        return super().encode(configs), jnp.zeros(len(configs), jnp.int32)

    def decode(self, state: tuple[Array, Array]) -> Array:
        return super().decode(state[0])

    def propagate(self, key: Array, clones: Clones, steps: Array, mesh: Mesh | None) -> Moved:
        is_periodic, reached = isinstance(self.control, PeriodicPotential), clones.state[1]
        table = self.control.table if is_periodic else jnp.zeros((self.parts, 0))
        build = flatten(self.control.form if is_periodic else self.control)[1]

        def one_part(number: Array, sums: Stretch) -> Stretch:
            knots = (reached[0] + number) % self.parts + np.arange(2)
            given = table[knots % self.parts], sums.configs, self.system.knots[knots], 1
            found = between_knots(self.system, subkey(key, number, 0), self.s, build, *given)
            return Stretch(found.configs, *map(jnp.add, sums[1:], found[1:]))

        first = Stretch(self.decode(clones.state), 0 * clones.observable, clones.observable, 0 * reached)
        end = lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32), one_part, first)
        state, shared = (super().encode(end.configs), (reached + steps.astype(jnp.int32)) % self.parts), end[1].max()
        return Moved(Clones(state, clones.log_weights + (end.log_weights - shared), end.added), end.events, shared)
