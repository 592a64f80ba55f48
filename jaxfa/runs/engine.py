"""The compiled pieces of a run, on its devices, with failures raised as errors."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxfa.compilation import BRIEF, SOON_COMPILED, Compiled, jit_unoptimised, placed
from jaxfa.core.clock import Clock
from jaxfa.core.control import Enriched, flatten
from jaxfa.core.custom import as_potential
from jaxfa.core.fusion import CPU_OPTIONS
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.randomness import key_of
from jaxfa.core.rows import Rows, Schedule, follow
from jaxfa.core.system import Events, System, own_order
from jaxfa.core.tally import EXCESS, MEASURED, ORDER, amounts_at
from jaxfa.core.trial import Trial
from jaxfa.errors import RunError
from jaxfa.host.deadline import Deadline
from jaxfa.host.sharing import side_by_side
from jaxfa.runs.settings import CALL_WORK, Settings

# Each stage draws its random numbers from a stream of its own. A call's label is its stream and some counters.
Stream = enum.IntEnum("Stream", "START SEARCH LEARNING SCOUTING PROBING MEASURING SAMPLING ALONE REPLICAS FINITE")
Label = tuple[int, ...]
T = TypeVar("T")
INVALID_MEASURE = "invalid-measure: a measured function is not finite on one of the clones"


@jit_unoptimised
def _starts(system: System, words: Any, extents: Any) -> Array:
    return jax.vmap(system.start)(jax.random.split(key_of(words), len(extents)), extents)


_amounts = jit_unoptimised(lambda system, s, measures, words, x: amounts_at(system, s, measures, key_of(words), x))


def _follow(system: System, s: Array, control: Any, population: Population, words: Any, *rest: Any) -> Rows:
    return follow(system, s, control, population, key_of(words), *rest)


_follow_on_cpu = Compiled(_follow, CPU_OPTIONS)
_follow_elsewhere = Compiled(_follow)
_roamed = Compiled(lambda system, configs, words, moves: system.roam(configs, key_of(words), moves), BRIEF)
_order = Compiled(lambda order, system, configs: jax.vmap(lambda x: order(system, x))(configs), SOON_COMPILED)
_events = jit_unoptimised(lambda system, s, configs: jax.vmap(lambda config: system.events(s, config))(configs))
_potential = jit_unoptimised(lambda control, configs: jax.vmap(control)(configs))
_clock = jit_unoptimised(lambda system, s: system.clock(s))


def clock_at(system: System, s: float) -> Clock:
    rate, is_random = _clock(system, np.asarray(s))
    return Clock(float(rate), is_random)


@dataclasses.dataclass(frozen=True)
class Engine:
    """Runs populations of one system at one field, under one control or none."""

    settings: Settings
    s: float
    key_data: np.ndarray
    mesh: Mesh
    deadline: Deadline = dataclasses.field(default_factory=Deadline)
    report: Callable[[str, float], None] = lambda stage, done: None
    threads: int = 1  # that may run its populations
    offer: Callable[[Callable[[], Any]], None] = lambda answer: None  # takes what to report if the run is interrupted

    @functools.cached_property
    def arguments(self) -> tuple[System, Array, Any]:
        """The system, the field and the control, on the device."""
        return placed((self.settings.system, np.asarray(self.s, float), self.settings.control))

    def form_of(self, trial: Trial) -> Any:
        """The control, with further terms if the trial function has any."""
        control, terms = self.arguments[2], trial.parameters.shape[1] - len(self.parameters)
        return Enriched(control, self._terms) if terms else control

    @functools.cached_property
    def _terms(self) -> Any:
        return jax.tree.map(lambda x: x.astype(self.dtype), self.settings.terms())

    @functools.cached_property
    def clock(self) -> Clock:
        return clock_at(self.settings.system, self.s)

    @functools.cached_property
    def parameters(self) -> np.ndarray:
        return np.asarray(flatten(self.settings.control)[0])

    @property
    def dtype(self) -> Any:
        """Of the floats in which the clones run."""
        return self.arguments[1].dtype

    @property
    def is_plain(self) -> bool:
        return self.settings.control is None

    @property
    def runs_all_at_once(self) -> bool:
        """Whether the populations share one call, as suits an accelerator. On a CPU they share the cores."""
        return self.mesh.size == 1 and self.mesh.devices.flat[0].platform != "cpu"

    @property
    def call_work(self) -> float:
        """The most work in one call. It is a small part of any seconds that are given."""
        return min(CALL_WORK, max(self.deadline.seconds, 1.0) * 1e9 / 32)

    @property
    def is_unweighted(self) -> bool:
        """Whether the model's own dynamics is optimal, so that with U = 0 all weights are 1 but for round-off."""
        return self.s == 0 and not self.settings.system.is_mortal

    @property
    def has_even_weights(self) -> bool:
        control = self.settings.control
        is_neutral = control is None or as_potential(control).neutral() is not None and not self.parameters.any()
        return self.is_unweighted and is_neutral

    def at(self, s: float | None = None, **changes: Any) -> "Engine":
        """This engine at another field, or with other settings."""
        settings = dataclasses.replace(self.settings, **changes)
        return dataclasses.replace(self, settings=settings, s=self.s if s is None else s)

    def uncontrolled(self) -> "Engine":
        """This engine with standard cloning, and with what that costs."""
        return self.at(control=None, work=self.settings.system.workload(None))

    def neutral(self) -> "Engine":
        """This engine with U = 0 on the same compiled loop, or else with standard cloning."""
        control = None if self.is_plain else as_potential(self.settings.control).neutral()
        return self.uncontrolled() if control is None else self.at(control=control)

    def with_step(self, step: float) -> "Engine":
        """For a diffusion."""
        if step == self.settings.system.time_step:
            return self
        system = self.settings.system.with_step(step)
        return self.at(system=system, work=system.workload(self.settings.control))

    def with_chosen_step(self, may_halve: bool) -> "Engine":
        return dataclasses.replace(self, settings=self.settings.with_chosen_step(may_halve))

    def under(self, parameters: np.ndarray) -> "Engine":
        """This engine with other parameters in its control, or in the simpler one if they are fewer."""
        if len(parameters) < len(self.parameters):
            simpler = self.settings.control.simpler()
            return self.at(control=simpler, work=self.settings.system.workload(simpler)).under(parameters)
        if np.array_equal(parameters, self.parameters):
            return self
        return self.at(control=flatten(self.settings.control)[1](jnp.asarray(parameters, self.parameters.dtype)))

    def as_wide_as(self, series: Any) -> "Engine":
        """This engine with the bounds to which the run of that series had grown, if there is one."""
        if series is None or self.clock.rate > series["clock rate"] / 1.001:
            return self
        system = self.settings.system.enlarged()
        return self if system is None else self.at(system=system).as_wide_as(series)

    def each(self, task: Callable[[int], T], count: int) -> list[T]:
        """`task` for each number below `count`, on as many cores as this engine has."""

        def work(number: int, device: Any, *_: Any) -> T:
            with jax.default_device(device):
                return task(number)

        places = self.mesh.local_devices[:1] * self.threads
        with side_by_side(work, [None] * count, None, places, lambda: None) as finished:
            return [result for _, result in finished]

    def words(self, label: Label) -> np.ndarray:
        return np.random.SeedSequence(self.key_data, spawn_key=tuple(map(int, label))).generate_state(2)

    def starts(self, label: Label, extents: np.ndarray) -> np.ndarray:
        """A fresh configuration for each extent of activity. An extent of NaN is the model's own start."""
        return np.array(_starts(self.arguments[0], self.words(label), extents))

    def roamed(self, label: Label, configs: np.ndarray, moves: int) -> np.ndarray:
        return np.asarray(_roamed(self.arguments[0], configs, self.words(label), np.int32(moves)))

    def potential(self, configs: np.ndarray) -> np.ndarray:
        """U of each configuration."""
        control = self.arguments[2]
        return np.zeros(len(configs)) if control is None else np.asarray(_potential(control, configs), float)

    def excess(self, configs: np.ndarray) -> np.ndarray:
        """`System.excess` of each configuration."""
        if not self.settings.system.has_excess:
            return np.zeros(len(configs))
        return np.asarray(_amounts(*self.arguments[:2], (), self.key_data, configs), float)[:, EXCESS - ORDER]

    def order(self, configs: np.ndarray) -> np.ndarray:
        return np.asarray(_order(self.settings.order, self.arguments[0], configs), float)

    def events(self, configs: np.ndarray) -> Events:
        return Events._make(np.asarray(part, float) for part in _events(*self.arguments[:2], configs))

    def ranges(self, pools: np.ndarray) -> np.ndarray:
        """Of each measured entry, over these sets of configurations."""
        if not self.settings.measures:
            return np.zeros(0)
        given = *self.arguments[:2], self.settings.measures, self.words((Stream.SAMPLING,))
        values = np.concatenate([_amounts(*given, configs) for configs in pools])[:, MEASURED - ORDER :]
        if not np.isfinite(values).all():
            raise RunError(INVALID_MEASURE)
        return np.ptp(values, axis=0).astype(float)

    def longest_call(self, events_per_step: float, clones: int) -> int:
        """The most steps that one call of `run` should take."""
        return math.ceil(
            min(self.call_work / (clones * self.settings.work.event * max(events_per_step, 1e-300)), MAX_STEPS)
        )

    def call(self, clones: Any, label: Label, schedule: Schedule, replicas: int = 1) -> tuple[Compiled, tuple]:
        """The compiled loop, which serves every schedule, and its arguments."""
        configs, log_weights = clones if isinstance(clones, Population) else (clones, np.zeros(len(clones)))
        population = Population(configs, np.asarray(log_weights, jnp.result_type(float)))
        on_cpu = self.mesh.devices.flat[0].platform == "cpu"
        compiled = _follow_on_cpu.suited(self.settings.is_brief) if on_cpu else _follow_elsewhere
        # One stratum has no use for the order, and another would compile the loop again.
        order = self.settings.order if schedule.strata.count > 1 else own_order
        static = self.settings.capacity(len(configs)), replicas, self.mesh, order
        return compiled, (*self.arguments, population, self.words(label), schedule.as_arrays(), *static)

    def run(self, clones: Any, label: Label, schedule: Schedule, replicas: int = 1) -> Rows:
        """`follow`, from a `Population` or from configurations, with its results left on the device."""
        compiled, arguments = self.call(clones, label, schedule, replicas)
        return self.sound(compiled(*arguments))

    def sound(self, found: Rows) -> Rows:
        """These rows, unless the loop has failed."""
        if jax.device_get(found.sound):
            return found
        self.settings.system.check(found.last.configs)
        causes = ["every clone may have died, so use more clones"] * self.settings.system.is_mortal
        if self.settings.control is not None:
            causes.append("the control's U must be finite, and small enough that its rates fit in a float")
            causes += ["if it was learned, try another update or no control"] * (self.settings.iterations != 0)
        failure = f"invalid-weights: at s = {self.s:g} a clone's weight is not a number, or all weights vanished"
        raise RunError("; ".join([failure, *causes]))

    def fetch(self, clones: Any, label: Label, schedule: Schedule, replicas: int = 1) -> Rows:
        """`run`, with only the rows that were filled, on the host."""
        found = jax.device_get(self.run(clones, label, schedule, replicas))
        filled = jax.tree.map(lambda column: column[: schedule.rows], (found.log_weights, found.records, found.steps))
        return Rows._make((found.configs[: schedule.rows + 1].astype(found.last.configs.dtype), *filled, *found[4:]))
