"""A model's real numbers as arguments of the compiled code, so that a sweep over one of them compiles once."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxfa.compilation import Number, as_arguments, float64_on_cpu
from jaxfa.core.identity import far_and_wide, values_on
from jaxfa.core.system import System

Tree = TypeVar("Tree")
FAITHFUL = 2.0**-19  # the share of a function's size by which rounding the fields to float32 may change it
NEAR_ONE = 15 / 16  # above which 1 - c, which is the only difference that a built-in model takes, would lose digits


def _marked(model: Tree, places: list[int]) -> Tree:
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, [Number(x) if n in places else x for n, x in enumerate(leaves)])


def with_numbers(model: Tree, exercise: Callable[[Tree, Any], Any], is_built_in: bool = False) -> Tree:
    """The model with a `Number` for each float that JAX can trace through `exercise`, which also takes a key."""

    def can_trace(places: list[int]) -> bool:
        try:
            eqx.filter_eval_shape(
                lambda *given: exercise(*given), as_arguments(_marked(model, places)), jax.random.key(0)
            )  # type: ignore
        # Python's and NumPy's functions refuse a tracer in many ways. A true fault shows again in the model's checks.
        except Exception:
            return False
        return True

    leaves = enumerate(jax.tree.leaves(model))
    floats = [n for n, x in leaves if type(x) is float and not (is_built_in and NEAR_ONE < x < 1)]
    return _marked(model, floats if not floats or can_trace(floats) else [n for n in floats if can_trace([n])])


def faithful(system: System) -> System:
    """The system, with plain floats again if float32 would lose digits in the arithmetic that Python did on them."""
    if system.is_built_in or not any(isinstance(x, Number) for x in jax.tree.leaves(system)):
        return system
    with float64_on_cpu(), np.errstate(all="ignore"):
        wide = values_on(system, (), configs := far_and_wide(system))
        try:
            with jax.enable_x64(False):
                narrow = values_on(system, (), configs)
        except OverflowError:  # a whole number in the model has more than 32 bits
            narrow = np.nan * wide
        # A jump model gives the logarithms of its rates, and these are off by the share of each rate.
        sizes = np.abs(wide).max(axis=0, initial=0 if system.time_step else 1, where=np.isfinite(wide))
        is_faithful = np.isclose(narrow, wide, 0, FAITHFUL * sizes, equal_nan=True).all()
    return system if is_faithful else jax.tree.map(lambda x: float(x) if isinstance(x, Number) else x, system)
