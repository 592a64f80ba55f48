"""Any function of the configuration, seen as a `Potential`."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Potential, Vectors, flatten
from jaxfa.errors import SettingError


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _arrays_of(module: Any) -> dict[str, Any]:
    """A pytree's arrays, each under its path. A dict is what `restored` gives."""
    if isinstance(module, dict):
        return module
    leaves = jax.tree.leaves_with_path(eqx.filter(module, _is_numeric))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def filled(template: Any, arrays: Vectors) -> Any:
    """`template` with its arrays replaced by those that `Custom.restored` gave."""
    shapes = [{path: array.shape for path, array in each.items()} for each in (arrays, _arrays_of(template))]
    if shapes[0] != shapes[1]:
        raise SettingError("template", f"the saved control has the arrays {shapes[0]}, and this has {shapes[1]}")

    def fill(path: Any, leaf: Any) -> Any:
        if not _is_numeric(leaf):
            return leaf
        values = arrays[jax.tree_util.keystr(path)].astype(leaf.dtype)
        return jnp.asarray(values) if isinstance(leaf, jax.Array) else values

    return jax.tree.map_with_path(fill, template)


class Custom(Potential):
    """A control of the user's."""

    kind: ClassVar[str] = "custom"
    layout: ClassVar = {"parameters": ("parameter", "the arrays of a custom control, end to end")}
    updates: ClassVar = ("variance", "variance")
    function: Any

    def __call__(self, config: Array) -> Array:
        return self.function(config)

    def is_linear(self, config: Array) -> bool:
        parameters, build = flatten(self)

        def transposed(config: Array) -> Any:
            return jax.linear_transpose(lambda x: build(x)(config).astype(float), parameters)(jnp.ones(()))

        try:
            jax.eval_shape(transposed, config)
        # Each operation that is not linear refuses to be transposed with an error of its own.
        except Exception:
            return False
        return True

    def describe(self) -> dict[str, Any]:
        return {"control": type(self.function).__name__, "d": None}

    def neutral(self) -> None:
        return None

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        arrays = {path: np.asarray(leaf) for path, leaf in _arrays_of(self.function).items()}
        parameters = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays.values())])
        if np.iscomplexobj(parameters):
            raise SettingError("control", "NetCDF cannot hold complex parameters; use pairs of real arrays")
        return {"arrays": {path: array.shape for path, array in arrays.items()}}, {"parameters": parameters}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> Vectors:
        arrays, start = {}, 0
        for path, shape in description["arrays"].items():
            arrays[path] = vectors["parameters"][start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return arrays


def as_potential(control: Any) -> Potential:
    """`control` with the interface of `Potential`."""
    return control if isinstance(control, Potential) else Custom(control)
