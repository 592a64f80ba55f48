"""Functions of a configuration, whose averages over the biased trajectories are measured."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfa.core.integers import real_valued
from jaxfa.errors import SettingError

FINAL = "final_profile"  # comes with the profile


def profile(config: Array) -> Array:
    return config


def structure_factor(config: Array) -> Array:
    """|Σ_j n_j exp(-iq·j)|² / sites, with q as in `numpy.fft.fftn`."""
    modes = jnp.fft.fftn(config.astype(float))
    return (modes.real**2 + modes.imag**2) / config.size


NAMED = {"profile": profile, "structure_factor": structure_factor}


class Measure(NamedTuple):
    name: str
    function: Callable[[Array], Any]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, config: Array) -> Array:
        return real_valued(lambda config: jnp.asarray(self.function(config), float), config)


def _named(entry: Any) -> tuple[str, Any]:
    if callable(entry):
        return getattr(entry, "__name__", type(entry).__name__), entry
    if (name := str(entry).replace("-", "_")) not in NAMED:
        raise SettingError("measure", f"must be profile, structure-factor or a function, not {entry!r}")
    return name, NAMED[name]


def _checked(name: Any, function: Any, config: Any) -> Measure:
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
        raise SettingError("measure", f"{name!r} is no name for an average; give the function in a dict, under a name")
    if name == FINAL or NAMED.get(name, function) is not function:
        raise SettingError("measure", f"the name {name} is taken by an average that is built in")
    try:
        value = eqx.filter_eval_shape(lambda function, config: jnp.asarray(function(config)), function, config)
    except Exception as error:
        raise SettingError("measure", f"{name} fails when JAX traces it on a configuration: {error}") from error
    if value.dtype.kind not in "biuf" or not value.size:
        raise SettingError("measure", f"{name} must give real numbers, not {value.dtype} of shape {value.shape}")
    return Measure(name, function, value.shape)


def measures_of(measure: Any, config: Any) -> tuple[Measure, ...]:
    """The checked measures, in order of their names. `measure` is a name, a function, or a list or a dict of them."""
    if isinstance(measure, Mapping):
        pairs = [(name, _named(entry)[1]) for name, entry in measure.items()]
    elif isinstance(measure, Iterable) and not isinstance(measure, str):
        pairs = [_named(entry) for entry in measure]
    else:
        pairs = [] if measure is None else [_named(measure)]
    if len(dict(pairs)) < len({(name, id(function)) for name, function in pairs}):
        raise SettingError("measure", "two functions have the same name; give them in a dict, under two names")
    return tuple(sorted((_checked(*pair, config) for pair in dict(pairs).items()), key=lambda each: each.name))


def measured(measures: tuple[Measure, ...], config: Array) -> Array:
    """All their values at one configuration, end to end."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(m.at(config)) for m in measures)])
