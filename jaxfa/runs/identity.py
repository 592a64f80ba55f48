"""Telling models and controls apart, in results and checkpoints."""

import dataclasses
import hashlib
import re
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfa.compilation import is_key
from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.east import East, LatticeEast
from jaxfa.jumps.models.exclusion import Exclusion, LatticeExclusion
from jaxfa.jumps.models.fa import FredricksonAndersen, LatticeFA
from jaxfa.jumps.models.hamiltonian import Heisenberg, TransverseIsing
from jaxfa.jumps.models.ising import Ising
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.zero_range import ZeroRange

BUILT_IN = FredricksonAndersen, East, Exclusion, LatticeFA, LatticeEast, LatticeExclusion, ZeroRange, Ising
BUILT_IN += TransverseIsing, Heisenberg
# A field of a model that has one of these names is recorded with a prefix.
RUN_NAMES = {"model", "s", "clones", "time", "control", "d", "update", "iterations", "damping", "interval", "lag"}
RUN_NAMES |= {"seed", "backend", "devices", "dtype"}


def describe_model(model: Model) -> dict[str, Any]:
    """A model's class, its lattice, and those of its fields that are single numbers or strings, as JSON values."""
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    lattice, described = fields.get("lattice"), {"model": type(model).__name__}
    own: dict[str, Any] = {}
    if isinstance(lattice, Lattice):
        own = {"shape": list(lattice.shape), "open": lattice.open} | (
            {"graph": lattice.digest} if lattice.is_graph else {}
        )
    for name, value in fields.items():
        scalar = np.isscalar(value) or getattr(value, "ndim", 1) == 0 and not is_key(value)
        # Checkpoints of models with no lattice were written without their tuples, and must still match.
        numbers = bool(own) and isinstance(value, tuple) and all(isinstance(part, Real) for part in value)
        if scalar or numbers:
            described[f"model_{name}" if name in RUN_NAMES or name in own else name] = np.asarray(value).tolist()
    return described | own


def model_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The part of a result's settings that `describe_model` gave."""
    return {k: v for k, v in settings.items() if k == "model" or k.isidentifier() and k not in RUN_NAMES}


def require_model_of(settings: dict[str, Any], model: Model, setting: str) -> None:
    """Refuse a model other than the one that these settings describe."""
    for name, value in describe_model(model).items():
        if settings.get(name) != value:
            raise SettingError(setting, f"the result is for {name} = {settings.get(name)}, and the model has {value}")


def built_in_model(settings: dict[str, Any]) -> Model | None:
    """The model of a result, if its settings alone describe it."""
    fields = model_settings(settings)
    kind = next((kind for kind in BUILT_IN if kind.__name__ == fields["model"]), None)
    if kind is None or "graph" in fields:
        return None
    if "shape" in fields:
        fields["lattice"] = Lattice(fields.pop("shape"), fields.pop("open"))
    return kind(**{name: value for name, value in fields.items() if name != "model"})


def digest(tree: Any) -> str:
    """A short fingerprint of all values in a pytree, static ones too, that is the same in every process."""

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
