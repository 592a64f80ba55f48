"""Telling models apart. Checkpoints, `extend`, `merge` and the caches of compiled code all go by this."""

import dataclasses
import hashlib
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import as_arguments, is_key, jit_unoptimised
from jaxfa.core.measures import NAMED, Measure, measured
from jaxfa.core.system import System

# A field of a model that has one of these names is recorded with a prefix. Other settings have a space in theirs.
RUN_NAMES = {"model", "s", "clones", "time", "control", "d", "update", "iterations", "damping", "interval", "lag"}
RUN_NAMES |= {"seed", "backend", "devices", "dtype"}
STORED_ENTRIES = 2**14  # in all of an identity's configurations together
LONGEST_WALK = 256  # moves, on the way to every second one

_programs: dict[Any, str] = {}


class Identity(NamedTuple):
    """A model, with the functions that are measured on it. One that is built in needs only its `fields`.

    A trace changes with JAX and with jaxfa. So where two programs differ, what they compute decides.
    """

    fields: dict[str, Any]  # the class, and the fields that JSON can hold
    arrays: str = ""  # the `digest` of all fields, arrays included
    program: str = ""  # that of the traced functions, with every number that they read
    configs: np.ndarray | None = None
    values: np.ndarray | None = None  # what the functions compute on those configurations
    graph: np.ndarray | None = None  # `System.graph`, of which `fields` holds only a digest

    def difference(self, other: "Identity") -> str | None:
        """How the two differ, if they do. A part that either lacks is left out."""
        for name in self.fields | other.fields:
            if self.fields.get(name) != other.fields.get(name):
                return f"one has {name} = {self.fields.get(name)} and the other {other.fields.get(name)}"
        if self.arrays and other.arrays and self.arrays != other.arrays:
            return f"the arrays or other fields of {self.fields['model']} differ"
        if self.values is None or other.values is None or self.program and self.program == other.program:
            return None
        is_comparable = np.array_equal(self.configs, other.configs) and self.values.shape == other.values.shape  # type: ignore
        # A run in float32 has numbers of moderate size. Any other may be in units that make them all tiny.
        sizes = np.fmax.reduce(np.abs(self.values), initial=0, where=np.isfinite(self.values))
        allowed = 1e-5 * (sizes if self.values.dtype == other.values.dtype == np.float64 else 1)
        if is_comparable and np.allclose(self.values, other.values, 1e-5, allowed, equal_nan=True):
            return None
        return f"the code of {self.fields['model']}, or of a measured function, computes different values"


def digest(tree: Any) -> str:
    """A short hash of all values in a pytree, static ones too, that is the same in every process."""

    def as_bytes(leaf: Any) -> bytes:
        if eqx.is_array(leaf):
            return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes()
        return re.sub(r"0x[0-9a-f]+", "", repr(getattr(leaf, "__qualname__", leaf))).encode()

    def parts(node: Any) -> list[bytes]:
        if not dataclasses.is_dataclass(node):
            leaves = jax.tree.leaves(node, is_leaf=dataclasses.is_dataclass)
            return [part for x in leaves for part in (parts(x) if dataclasses.is_dataclass(x) else [as_bytes(x)])]
        return [part for field in dataclasses.fields(node) for part in parts(getattr(node, field.name))]

    return hashlib.sha256(b"|".join(parts(tree))).hexdigest()[:16]


def model_fields(settings: dict[str, Any]) -> dict[str, Any]:
    """The part of a result's settings that is an identity's `fields`."""
    return {k: v for k, v in settings.items() if k == "model" or k.isidentifier() and k not in RUN_NAMES}


def _fields(system: System) -> dict[str, Any]:
    described, further = {"model": type(system.named).__name__}, system.fields()
    for name in (field.name for field in dataclasses.fields(system.named)):
        value = getattr(system.named, name)
        if np.isscalar(value) or getattr(value, "ndim", 1) == 0 and not is_key(value):
            described[f"model_{name}" if name in RUN_NAMES or name in further else name] = np.asarray(value).tolist()
    return described | {f"model_{name}" if name in RUN_NAMES else name: value for name, value in further.items()}


def is_own(system: System, measures: tuple[Measure, ...] = ()) -> bool:
    """Whether any of this is the user's code."""
    return not system.is_built_in or any(each.name not in NAMED for each in measures)


def _values(system: System, measures: tuple[Measure, ...], config: Array) -> Array:
    return jnp.concatenate([system.behaviour(config), measured(measures, config)])


def _traced(function: Any, owner: Any, config: Any) -> str:
    """The digest of a fresh trace. If that has changed within this process, all compiled code is dropped.

    JAX knows a function by its identity, and would keep the old value of a global variable that it reads.
    """
    given = as_arguments(owner), jnp.zeros(config.shape, config.dtype), jax.random.key(0)
    program: Any = eqx.filter_make_jaxpr(lambda *given: function(*given))(*given)[0]
    found = digest((str(program), [jnp.asarray(constant) for constant in program.consts]))
    leaves, structure = jax.tree.flatten(given)
    key = structure, jnp.result_type(float), *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    if _programs.setdefault(key, found) != found:
        jax.clear_caches()
        _programs[key] = found
    return found


def function_program(function: Any, config: Any) -> str:
    """`_traced`, for a function of configurations like this one."""
    return _traced(lambda function, config, _: function(config), function, config)


def everything(system: System, config: Array, key: Array) -> Any:
    """All that a model computes."""
    hints = system.start(key, config.mean()), system.order(config), system.images(key, config)
    return system.behaviour(config), hints, system.log_equilibrium(config)


def model_program(system: System) -> str:
    """`_traced`, for a model of the user's."""
    return _traced(everything, system, system.blank()) if is_own(system) else ""


@jit_unoptimised
def _far_and_wide(system: System, count: int) -> Array:
    starts = jax.vmap(system.start)(jax.random.split(jax.random.key(0), count), jnp.linspace(0, 1, count))
    return starts.at[1::2].set(system.roam(starts[1::2], jax.random.key(1), LONGEST_WALK))


def far_and_wide(system: System) -> np.ndarray:
    """Configurations that are the same in every run."""
    return np.asarray(_far_and_wide(system, int(np.clip(STORED_ENTRIES // system.blank().size, 4, 256))))


@jit_unoptimised
def _all_values(system: System, measures: tuple[Measure, ...], configs: Any) -> Array:
    return jax.vmap(lambda config: _values(system, measures, config))(configs)


def values_on(system: System, measures: tuple[Measure, ...], configs: np.ndarray) -> np.ndarray:
    """What the model and the measured functions compute, with a row for each configuration."""
    return np.asarray(_all_values(system, measures, configs))


def identify(system: System, measures: tuple[Measure, ...] = (), like: Identity | None = None) -> Identity:
    """The identity, on the configurations of the one that it is `like`, or on some that are the same in every run."""
    fields = _fields(system)
    if not is_own(system, measures) or like is not None and like.fields != fields:
        return Identity(fields, graph=system.graph)
    blank, configs = system.blank(), like and like.configs
    own = [function_program(each.function, blank) for each in measures if each.name not in NAMED]
    program = digest([model_program(system), *own])
    if configs is None or configs.shape[1:] != blank.shape:
        configs = far_and_wide(system)
    values = values_on(system, measures, configs)
    return Identity(fields, digest(system.model) if is_own(system) else "", program, configs, values, system.graph)
