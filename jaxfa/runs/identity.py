"""Telling models and controls apart, in results and checkpoints."""

import dataclasses
import hashlib
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.models.base import Model

# A field of a model that has one of these names is recorded with a prefix.
RUN_NAMES = {"model", "s", "clones", "time", "control", "d", "update", "iterations", "damping", "interval", "lag"}
RUN_NAMES |= {"seed", "backend", "devices", "dtype"}


def is_key(value: Any) -> bool:
    """Whether `value` is a typed PRNG key, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def describe_model(model: Model) -> dict[str, Any]:
    """A model's class, and those of its fields that are single numbers or strings."""
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    scalars = {
        name: value
        for name, value in fields.items()
        if np.isscalar(value) or getattr(value, "ndim", 1) == 0 and not is_key(value)
    }
    return {"model": type(model).__name__} | {
        f"model_{name}" if name in RUN_NAMES else name: np.asarray(value).item() for name, value in scalars.items()
    }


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
