"""The compiled pieces of a run, on its devices, with NumPy arrays in and out and failures raised as errors."""

import copy
import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfa.cloning.population import MAX_STEPS, Population, Record, evolve, make_population
from jaxfa.compilation import jit_unoptimised
from jaxfa.dynamics.fusion import CPU_OPTIONS
from jaxfa.dynamics.kernel import GeneralKernel
from jaxfa.dynamics.process import Process, make_process
from jaxfa.errors import RunError
from jaxfa.models.base import Model
from jaxfa.models.validation import check_model, check_shapes
from jaxfa.potentials.base import Control, ZeroPotential, controlled_rates

# Clones are resampled when their weights have spread by this much, as log(<w²>/<w>²). Splitting a heavy clone early
# tames rare excursions, so the spread is kept near its lower bound while an interval still holds many jumps.
LEAST_SPREAD, MOST_SPREAD, SPREAD_TIMES_JUMPS = 0.04, 0.4, 8.0
CALL_WORK = 3e9  # sites times jumps in one call of the fast kernel: a few seconds, so that checkpoints are timely


class Stream(enum.IntEnum):
    """Each stage draws its random numbers from a stream of its own."""

    START = 0
    LEARNING = 1
    BURN_IN = 2
    MEASURING = 3
    PROBES = 4


class Call(NamedTuple):
    """The `Population` and the `Record` of one call, on the host."""

    configs: np.ndarray
    log_weights: np.ndarray
    log_growth: float
    ancestors: np.ndarray
    observable: np.ndarray
    jumps: int  # of all clones together
    spread: float
    mergers: float
    steps: int


def _key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jit_unoptimised
def _starts(model: Model, s: Any, words: Any, extents: Any) -> tuple[Array, Array]:
    """A configuration for each extent, where NaN asks for `model.initial`, and the tilted escape rate of each."""
    key, clones = _key(words), len(extents)
    typical, confined = (make_population(model, key, clones, e).configs for e in (None, jnp.nan_to_num(extents)))
    configs = jax.vmap(jnp.where)(jnp.isnan(extents), typical, confined)
    return configs, jax.vmap(lambda config: controlled_rates(model, ZeroPotential(), s, config).sum())(configs)


def _evolve(arrays: list, static: Any, mesh: Mesh, configs: Array, numbers: Array) -> tuple[Population, Record]:
    structure, others = static
    process = structure.unflatten(
        other if array is None else array for array, other in zip(arrays, others, strict=True)
    )
    steps, intervals, select = numbers[:3].astype(jnp.int32)
    population = Population(configs, jnp.zeros(len(configs)))
    return evolve(process, population, _key(numbers[3:]), steps, intervals, select=select > 0, mesh=mesh)


_evolve_on_cpu = jax.jit(_evolve, static_argnums=(1, 2), compiler_options=CPU_OPTIONS)
_evolve_elsewhere = jax.jit(_evolve, static_argnums=(1, 2))
_make_process: Callable[..., Process] = eqx.filter_jit(make_process)


@jit_unoptimised
def _potential(control: Control, configs: Any) -> Array:
    return jax.vmap(control)(configs)


class Engine:
    """Runs populations of one model at one field, under the control that `under` sets."""

    clock_rate: float
    is_general: bool
    _arrays: list
    _static: tuple

    def __init__(self, model: Model, s: float, clones: int, key_data: np.ndarray, mesh: Mesh) -> None:
        self.model, self.s, self.clones, self.key_data, self.mesh = model, s, clones, key_data, mesh
        self.size = math.prod(check_shapes(model)[0].shape)
        self.float = jnp.result_type(float)
        self.control: Control | None = None

    def _words(self, stream: Stream, stage: int, call: int) -> np.ndarray:
        """The key of one call."""
        label = np.array([stream, stage, *divmod(call, 2**32)], np.uint32)
        return np.random.SeedSequence(np.concatenate([self.key_data, label])).generate_state(2)

    def starts(self, stream: Stream, stage: int, extents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fresh configurations, and the rate at which each would jump with U = 0. An extent of NaN is typical."""
        given = self.float.type(self.s), self._words(stream, stage, 2**63), extents.astype(self.float)
        return jax.device_get(_starts(self.model, *map(np.asarray, given)))

    def under(self, control: Control | None) -> "Engine":
        """This engine with another control, or with None for standard cloning."""
        engine = copy.copy(self)
        process = _make_process(self.model, np.asarray(self.s, self.float), control)
        leaves, structure = jax.tree.flatten(process)
        everywhere = NamedSharding(self.mesh, PartitionSpec())

        def placed(leaf: Any) -> Array:
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                return jax.device_put(leaf, everywhere)
            values = np.asarray(leaf)
            return jax.make_array_from_callback(values.shape, everywhere, lambda _: values)

        engine.control, engine.clock_rate = control, float(process.clock_rate)
        engine.is_general = isinstance(process.kernel, GeneralKernel)
        engine._arrays = [placed(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
        engine._static = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return engine

    @staticmethod
    def potential(control: Control | None, configs: np.ndarray) -> np.ndarray:
        """U of each configuration."""
        return np.zeros(len(configs)) if control is None else np.asarray(_potential(control, configs), float)

    def longest_call(self, jumps_per_step: float, clones: int | None = None) -> int:
        """The most steps that one call of `run` should take."""
        per_jump = self.size * (30 + 3 * self.size) if self.is_general else self.size + 36
        work = (clones or self.clones) * per_jump
        return int(np.clip(CALL_WORK / work / max(jumps_per_step, 1 / MAX_STEPS), 1, MAX_STEPS))

    def run(
        self, configs: np.ndarray, label: tuple[Stream, int, int], steps: int, intervals: int, select: bool = True
    ) -> Call:
        """`evolve`, from equal weights."""
        numbers = np.concatenate([np.array([steps, intervals, select], np.uint32), self._words(*label)])
        compiled = _evolve_on_cpu if self.mesh.devices.flat[0].platform == "cpu" else _evolve_elsewhere
        population, record = jax.tree.map(np.asarray, compiled(self._arrays, self._static, self.mesh, configs, numbers))
        if not np.isfinite(record.log_growth):
            check_model(self.model, population.configs)
            raise RunError(
                f"invalid-weights: at s = {self.s:g} a clone's weight is not a number, or all weights vanished; "
                "the control's U must be finite, and small enough that the controlled rates fit in a float"
            )
        return Call(
            population.configs,
            population.log_weights,
            float(record.log_growth),
            record.ancestors,
            record.observable,
            int(record.jumps.sum(dtype=np.int64)),
            float(record.spread),
            float(record.mergers),
            steps * intervals,
        )

    def run_for(
        self, configs: np.ndarray, label: tuple[Stream, int, int], length: int, interval: float
    ) -> tuple[Call, float]:
        """Run with resampling for about `length` steps. Also return a better interval."""
        intervals = math.ceil(length / interval)
        steps = max(1, length // intervals)
        call = self.run(configs, label, steps, intervals)
        jumps = max(call.jumps / len(configs) / intervals, 1)
        target = np.clip(SPREAD_TIMES_JUMPS / jumps, LEAST_SPREAD, MOST_SPREAD)
        factor = np.clip(target * intervals / max(call.spread, 1e-9), 1 / 16, 4) ** 0.5
        # An interval that `length` has cut short is no evidence for a shorter one, unless it was still too long.
        better = max(interval, factor * length / intervals) if factor > 1 else steps * factor
        return call, float(np.clip(better, 1, MAX_STEPS))
