"""The compiled pieces of a run, on its devices, with failures raised as errors."""

import copy
import dataclasses
import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxfa.compilation import Compiled, jit_unoptimised, placed
from jaxfa.core.fusion import CPU_OPTIONS
from jaxfa.core.population import MAX_STEPS, Population, make_population
from jaxfa.core.rows import Rows, Schedule, follow
from jaxfa.core.strata import Strata
from jaxfa.errors import RunError
from jaxfa.host.deadline import Deadline
from jaxfa.jumps.controls.base import Control, flatten
from jaxfa.jumps.controls.custom import as_potential
from jaxfa.jumps.controls.rates import controlled_rates
from jaxfa.jumps.kernels.kernel import GeneralKernel
from jaxfa.jumps.kernels.process import clock_rate_of, make_process
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.measures import has_integrand, measured
from jaxfa.jumps.models.validation import check_model
from jaxfa.jumps.models.wandering import wandered
from jaxfa.runs.settings import Settings

CALL_WORK = 3e9  # `Kernel.cost` of one call: a few seconds, so that checkpoints are timely

# Each stage draws its random numbers from a stream of its own. A call's label is its stream and two counters.
Stream = enum.IntEnum(
    "Stream", "START SCALES FRESH SELECTION LEARNING BALANCING PHASES BURN_IN MEASURING ALONE REPLICAS SCOUTS FINITE"
)
Label = tuple[Stream, int, int]


def _key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jit_unoptimised
def _starts(model: Model, words: Any, extents: Any) -> Array:
    key, clones = _key(words), len(extents)
    typical, confined = (make_population(model, key, clones, e).configs for e in (None, jnp.nan_to_num(extents)))
    return jax.vmap(jnp.where)(jnp.isnan(extents), typical, confined)


@jit_unoptimised
def _observe(model: Model, s: Array, configs: Any) -> tuple[Array, Array, Array]:
    def one(config: Array) -> tuple[Array, Array, Array]:
        rates, tilted = model.rates(config), controlled_rates(model, None, s, config)
        staying = jnp.where(rates.any(), -rates.sum() - s * model.integrand(config), -jnp.inf)
        return tilted.sum(), jnp.min(rates, where=rates > 0, initial=jnp.inf), staying

    return jax.vmap(one)(configs)


@jit_unoptimised
def _moves(model: Model, configs: Any) -> tuple[Array, Array]:
    return jax.vmap(model.rates)(configs), jax.vmap(model.increments)(configs)


@jit_unoptimised
def _wandered(model: Model, configs: Any, words: Any, most: Any) -> Array:
    return wandered(model, configs, _key(words), most)


@Compiled
def _sample(model: Model, control: Any, s: Array, clock: Array, measures: tuple, configs: Any) -> tuple[Array, Array]:
    def one(config: Array) -> tuple[Array, Array]:
        values = measured(measures, config)
        if has_integrand(model):
            f = model.integrand(config)
            values = jnp.append(values, f**2 / (clock - model.rates(config).sum() - s * f))
        return values, jnp.zeros(()) if control is None else control(config)

    return jax.vmap(one)(configs.astype(jnp.int32))


def _follow(model: Model, s: Array, control: Any, configs: Array, numbers: Array, *static: Any) -> Rows:
    rows, steps, tune, lead, hold, count = numbers[2:8].astype(jnp.int32)
    reals = lax.bitcast_convert_type(numbers[8:], jnp.float32).astype(float)
    schedule = Schedule(rows, steps, reals[0], tune, lead, hold, Strata(count, *reals[1:5]))
    process = make_process(model, s, control)
    return follow(model, process, Population(configs, reals[5:]), _key(numbers[:2]), schedule, *static)


@jit_unoptimised
def _potential(control: Control, configs: Any) -> Array:
    return jax.vmap(control)(configs)


@Compiled
def _order(model: Model, configs: Any) -> Array:
    return jax.vmap(model.order_parameter)(configs)


_follow_on_cpu, _follow_elsewhere = Compiled(_follow, CPU_OPTIONS), Compiled(_follow)
clock_rate_at = jit_unoptimised(clock_rate_of)


class Engine:
    """Runs populations of one model at one field, under one control or none."""

    def __init__(
        self, settings: Settings, s: float, key_data: np.ndarray, mesh: Mesh, deadline: Deadline | None = None
    ) -> None:
        self.settings, self.s, self.key_data, self.mesh = settings, s, key_data, mesh
        self.deadline = deadline or Deadline()
        self.float = jnp.result_type(float)
        self.model, self.control, self.field = placed((settings.model, settings.control, np.asarray(s)))
        self.clock = clock_rate_at(self.model, self.field)
        self.clock_rate = float(self.clock)

    def under(self, parameters: np.ndarray) -> "Engine":
        """This engine with other parameters in its control."""
        engine = copy.copy(self)
        engine.control = flatten(self.control)[1](jnp.asarray(parameters))
        return engine

    @property
    def is_unweighted(self) -> bool:
        """Whether the clones follow the model's own dynamics, so that all weights are 1 but for round-off."""
        if self.s != 0 or self.settings.model.absorbing:
            return False
        if self.control is None or as_potential(self.control).neutral() is None:
            return self.control is None
        return not np.any(flatten(self.control)[0])

    @property
    def learns(self) -> bool:
        """With no bias and no deaths the weights are all equal already, and any control would only add noise."""
        if self.settings.iterations is not None:
            return self.settings.iterations > 0
        return self.s != 0 or self.settings.model.absorbing or as_potential(self.control).neutral() is None

    def _words(self, stream: Stream, stage: int, call: int) -> np.ndarray:
        label = np.array([stream, stage, *divmod(call, 2**32)], np.uint32)
        return np.random.SeedSequence(np.concatenate([self.key_data, label])).generate_state(2)

    def starts(self, label: Label, extents: np.ndarray) -> Array:
        """A fresh configuration for each extent of activity. An extent of NaN is typical."""
        return _starts(self.model, self._words(*label), extents.astype(self.float))

    def scouts(self, configs: np.ndarray) -> np.ndarray:
        """The configurations after a walk that makes slow moves as often as fast ones."""
        most = CALL_WORK / (len(configs) * GeneralKernel.cost(self.settings.size, self.settings.moves, False) * 10)
        return np.asarray(_wandered(self.model, configs, self._words(Stream.SCOUTS, 0, 0), np.int32(most + 1)))

    def at(self, s: float, **changes: Any) -> "Engine":
        """This engine at another field, or with other settings."""
        settings = dataclasses.replace(self.settings, **{"control": self.control} | changes)
        return Engine(settings, s, self.key_data, self.mesh, self.deadline)

    def unbiased(self) -> "Engine":
        """The model's own dynamics."""
        return self.at(0.0, control=None if self.control is None else as_potential(self.control).neutral())

    @staticmethod
    def potential(control: Control | None, configs: np.ndarray) -> np.ndarray:
        """U of each configuration."""
        return np.zeros(len(configs)) if control is None else np.asarray(_potential(control, configs), float)

    def longest_call(self, jumps_per_step: float, clones: int) -> int:
        """The most steps that one call of `run` should take."""
        return math.ceil(min(CALL_WORK / (clones * self.settings.cost * max(jumps_per_step, 1e-300)), MAX_STEPS))

    def order(self, configs: np.ndarray) -> np.ndarray:
        """The order parameter of each configuration."""
        return np.asarray(_order(self.model, configs), float)

    def escape_rates(self, configs: np.ndarray) -> np.ndarray:
        """The rate at which each configuration would jump with U = 0."""
        return np.asarray(_observe(self.model, self.field, configs)[0], float)

    def slowest_rate(self, configs: np.ndarray) -> float:
        """Of the model's own moves that are allowed in any of the configurations."""
        return float(np.asarray(_observe(self.model, self.field, configs)[1]).min())

    def staying(self, configs: np.ndarray) -> float:
        """The growth rate of the best trajectory that stays for ever in one of the configurations, unless frozen."""
        return float(np.asarray(_observe(self.model, self.field, configs)[2]).max())

    def moves(self, configs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rate and the increment of each move of each configuration."""
        rates, increments = (np.asarray(part, float) for part in _moves(self.model, configs))
        return rates, np.where(rates > 0, increments, 0)

    def sample(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of clones, the entries of `Series.samples`, and U if the final profile needs it."""
        settings = self.settings
        if not settings.entries:
            return np.zeros((*rows.shape[:2], 0), np.float32), np.zeros(rows.shape[:2])
        given = self.model, self.control if settings.has_finals else None, self.field, self.clock, settings.measures
        values, energies = map(np.array, zip(*(jax.device_get(_sample(*given, row)) for row in rows), strict=True))
        if not np.isfinite(values).all():
            raise RunError("invalid-measure: a measured function is not finite on one of the clones")
        return values.astype(np.float32), energies.astype(float)

    def _call(self, clones: Any, label: Label, schedule: Schedule, replicas: int) -> tuple[Compiled, tuple]:
        configs, log_weights = clones if isinstance(clones, Population) else (clones, np.zeros(len(clones)))
        rows, steps, interval, tune, lead, hold, (count, *ranges) = schedule
        whole = np.array([*self._words(*label), rows, steps, tune, lead, hold, count], np.uint32)
        # One array is one transfer to the device.
        numbers = np.r_[whole, np.r_[interval, ranges, log_weights].astype(np.float32).view(np.uint32)]
        compiled = _follow_on_cpu if self.mesh.devices.flat[0].platform == "cpu" else _follow_elsewhere
        capacity = self.settings.capacity(len(configs))
        assert rows <= capacity
        return compiled, (self.model, self.field, self.control, configs, numbers, capacity, replicas, self.mesh)

    def lower(self, configs: np.ndarray) -> Any:
        """The trace of `run` for a population of this size."""
        compiled, arguments = self._call(configs, (Stream.START, 0, 0), Schedule(0, 0), 1)
        return compiled.lower(*arguments)

    def run(self, clones: Any, label: Label, schedule: Schedule, replicas: int = 1) -> Rows:
        """`follow`, from a `Population` or from configurations, with its results left on the device.

        One compiled function serves every schedule.
        """
        compiled, arguments = self._call(clones, label, schedule, replicas)
        found = compiled(*arguments)
        if not jax.device_get(found.sound):
            check_model(self.model, found.last.configs)
            causes = ["every clone may have died, so use more clones"] * self.model.absorbing
            if self.control is not None:
                causes.append("the control's U must be finite, and small enough that its rates fit in a float")
                causes += ["if it was learned, try another update or no control"] * (self.settings.iterations != 0)
            raise RunError(
                f"invalid-weights: at s = {self.s:g} a clone's weight is not a number, or all weights vanished"
                + "".join(f"; {cause}" for cause in causes)
            )
        return found

    def fetch(self, clones: Any, label: Label, schedule: Schedule, replicas: int = 1) -> Rows:
        """`run`, with only the rows that were filled, on the host."""
        found = self.deadline.time(
            lambda: jax.device_get(self.run(clones, label, schedule, replicas)),
            lambda rows: int(rows.records.jumps[: schedule.rows].sum(dtype=np.int64)),
        )
        filled = jax.tree.map(lambda column: column[: schedule.rows], (found.log_weights, found.records, found.steps))
        return Rows._make((found.configs[: schedule.rows + 1], *filled, *found[4:]))
