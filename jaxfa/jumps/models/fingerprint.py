"""Noticing that a user's code has changed, though its class and its fields are the same."""

import hashlib
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import jit_unoptimised
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.measures import NAMED, Measure, measured
from jaxfa.jumps.models.wandering import wandered

STORED_SITES = 2**14  # in all configurations of a fingerprint together
LONGEST_WALK = 256  # moves, on the way to every second one
APPLIED = 4  # moves that are made from each

_programs: dict[Any, str] = {}


class Fingerprint(NamedTuple):
    """What a model and its measures compute on some configurations. Built-in ones need none."""

    configs: np.ndarray
    values: np.ndarray

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the two agree to rounding. Those of different configurations cannot contradict each other."""
        if not np.array_equal(self.configs, other.configs):
            return self.configs.shape == other.configs.shape
        return self.values.shape == other.values.shape and np.allclose(self.values, other.values, 1e-5, 1e-5, True)


def is_own(model: Model, measures: tuple[Measure, ...] = ()) -> bool:
    """Whether any of this is the user's code."""
    return not type(model).__module__.startswith("jaxfa.") or any(each.name not in NAMED for each in measures)


def _values(model: Model, measures: tuple[Measure, ...], config: Array) -> Array:
    rates = model.rates(config)
    allowed = jnp.cumsum(rates > 0)
    moves = jnp.searchsorted(allowed, 1 + jnp.arange(APPLIED) * allowed[-1] // APPLIED, method="compare_all")
    after = jax.vmap(lambda move: model.apply(config, move))(moves)
    # In logarithms the slowest rate counts as much as the fastest.
    parts = jnp.log(rates), jnp.where(rates > 0, model.increments(config), 0), model.integrand(config), after
    parts += model.absorbing, model.max_rate, model.max_integrand, measured(measures, config)
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])


@jit_unoptimised
def _all_values(model: Model, measures: tuple[Measure, ...], configs: Any) -> Array:
    return jax.vmap(lambda config: _values(model, measures, config))(configs)


@jit_unoptimised
def _far_and_wide(model: Model, count: int) -> Array:
    keys = jax.random.split(jax.random.key(0), count)
    starts = jax.vmap(model.confined)(keys, jnp.linspace(0, 1, count)).astype(jnp.int32)
    return starts.at[1::2].set(wandered(model, starts[1::2], jax.random.key(1), LONGEST_WALK))


def fingerprint_of(model: Model, measures: tuple[Measure, ...], sites: int, configs: Any = None) -> Fingerprint:
    """On these configurations, or on some that are the same in every run."""
    if configs is None:
        configs = np.asarray(_far_and_wide(model, int(np.clip(STORED_SITES // sites, 4, 256))))
    return Fingerprint(configs, np.asarray(_all_values(model, measures, configs), np.float32))


def forget_stale_code(model: Model | None, config: Any, control: Any = None, measures: tuple[Measure, ...] = ()) -> str:
    """Drop JAX's compiled code if any of these would now be traced differently, and give the model's digest.

    JAX knows a function by its identity, and would keep the old value of a global variable that it reads.
    """

    def of_model(model: Model, config: Array, key: Array) -> Any:
        starts = model.initial(key), model.confined(key, config.mean())
        return _values(model, (), config), starts, model.order_parameter(config), model.log_equilibrium(config)

    def call(function: Any, config: Array, _: Array) -> Any:
        return function(config)

    def digest(trace: Any, owner: Any) -> str:
        blank = jnp.zeros(config.shape, config.dtype)
        program: Any = eqx.filter_make_jaxpr(lambda *given: trace(*given))(owner, blank, jax.random.key(0))[0]
        constants = (jax.random.key_data(x) if "key" in str(x.dtype) else x for x in map(jnp.asarray, program.consts))
        text = re.sub(r"0x[0-9a-f]+", "", str(program)).encode()
        found = hashlib.sha256(b"|".join([text, *(np.asarray(x).tobytes() for x in constants)])).hexdigest()
        leaves, structure = jax.tree.flatten(owner)
        statics = ((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        key = structure, *statics, config.shape, config.dtype, jnp.result_type(float)
        if _programs.setdefault(key, found) != found:
            jax.clear_caches()
            _programs[key] = found
        return found

    for function in [control] * (control is not None) + [m.function for m in measures if m.name not in NAMED]:
        digest(call, function)
    return digest(of_model, model) if model is not None and is_own(model) else ""
