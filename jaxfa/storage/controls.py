"""A control as a description and vectors of numbers, and back."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.errors import SettingError
from jaxfa.potentials.domain import DomainPotential, count_knots, gap_knots
from jaxfa.potentials.window import WindowPotential

Vectors = dict[str, np.ndarray]


def _arrays_of(module: Any) -> dict[str, Any]:
    """A pytree's arrays, each under its path. A dict is what `decode` gives without a template."""
    if isinstance(module, dict):
        return module
    leaves = jax.tree.leaves_with_path(eqx.filter(module, _is_numeric))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def encode(control: Any) -> tuple[dict[str, Any], Vectors]:
    """A description that JSON can hold, and the control's numbers in float64."""
    if control is None:
        return {"kind": "off"}, {}
    if type(control) is WindowPotential:
        return {"kind": "window", "d": control.d}, {"phi": np.asarray(control.phi, float)}
    if type(control) is DomainPotential:
        L = control.L
        # Values at every integer keep the format free of the choice of knots. They are exact at the knots.
        return {"kind": "domain", "d": control.d, "L": L}, {
            "phi": np.asarray(control.window.phi, float),
            "gap_energy": np.interp(np.arange(L), gap_knots(L), control.gaps),
            "count_energy": np.interp(np.arange(L + 1), count_knots(L), control.counts),
        }
    arrays = {path: np.asarray(leaf) for path, leaf in _arrays_of(control).items()}
    parameters = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays.values())])
    if np.iscomplexobj(parameters):
        raise SettingError("control", "NetCDF cannot hold complex parameters; use pairs of real arrays")
    shapes = {path: array.shape for path, array in arrays.items()}
    return {"kind": "custom", "arrays": shapes}, {"parameters": parameters}


def _filled(template: Any, arrays: Vectors) -> Any:
    wanted = _arrays_of(template)
    shapes = [{path: array.shape for path, array in each.items()} for each in (arrays, wanted)]
    if shapes[0] != shapes[1]:
        raise SettingError("template", f"the saved control has the arrays {shapes[0]}, and this has {shapes[1]}")

    def fill(path: Any, leaf: Any) -> Any:
        if not _is_numeric(leaf):
            return leaf
        values = arrays[jax.tree_util.keystr(path)].astype(leaf.dtype)
        return jnp.asarray(values) if isinstance(leaf, jax.Array) else values

    return jax.tree.map_with_path(fill, template)


def decode(description: dict[str, Any], vectors: Vectors, template: Any) -> Any:
    """The control that `encode` was given. The vectors may be padded at the end."""
    kind = description["kind"]
    if kind == "off":
        return None
    if kind == "custom":
        arrays, start = {}, 0
        for path, shape in description["arrays"].items():
            arrays[path] = vectors["parameters"][start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return arrays if template is None else _filled(template, arrays)
    window = WindowPotential(jnp.asarray(vectors["phi"][np.arange(2 ** (description["d"] + 1))]))
    if kind == "window":
        return window
    L = description["L"]
    gaps = vectors["gap_energy"][gap_knots(L).astype(int)]
    counts = vectors["count_energy"][count_knots(L).astype(int)]
    return DomainPotential(window, jnp.asarray(gaps), jnp.asarray(counts), L)
