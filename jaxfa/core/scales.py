"""The sizes of a model's numbers, in whatever units it is written, and the precision that they call for."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.core.identity import far_and_wide, is_own
from jaxfa.core.measures import Measure, measures_of
from jaxfa.core.system import Gauges, System

# The loop multiplies several of a model's numbers, and float32 holds a product of six that lie within this factor of 1.
RANGE = 2.0**20
DIGITS = 2.0**-12  # the share of a function's spread by which float32 may be off
MOST_EXPONENT = 20.0  # of s times an increment. The slowest controlled rates go as exp(-2 s increment)


class Scales(NamedTuple):
    increment: float = 1.0  # the most that a jump adds to A, or 0 if only time adds to it
    amount: float = 1.0  # the same, or else what time adds between two jumps. It is 0 if there are no jumps
    is_in_range: bool = True  # of float32
    has_digits: bool = True  # whether float32 computes the model's functions well enough

    @property
    def strongest(self) -> float:
        """The largest |s| at which cloning can work."""
        return MOST_EXPONENT / self.increment if self.increment else math.inf

    @property
    def furthest(self) -> float:
        """The largest |s| to which a search along the field goes."""
        return MOST_EXPONENT / (self.amount or 1)


def is_in_range(*values: Any) -> bool:
    sizes = np.abs(np.concatenate([np.ravel(each) for each in values]))
    return bool(np.all((sizes == 0) | (sizes >= 1 / RANGE) & (sizes <= RANGE)))


@jit_unoptimised
def _gauges(system: System, measures: tuple[Measure, ...], configs: Any) -> Gauges:
    def one(config: Array) -> Gauges:
        found = system.gauges(config)
        sizes = [jnp.abs(each.at(config)).max() for each in measures]
        return found._replace(others=jnp.concatenate([found.others, jnp.array(sizes, float)]))

    return jax.vmap(one)(configs)


def _table(system: System, measures: tuple[Measure, ...], configs: np.ndarray) -> np.ndarray:
    return np.column_stack(jax.device_get(_gauges(system, measures, configs))).astype(float)


def scales_of(system: System, measure: Any, s: float) -> Scales:
    """For fields up to `s` in size. Those of a built-in model follow from its fields, which saves compiling."""
    with float64_on_cpu():
        measures = () if measure is None else measures_of(measure, system.blank())
        if not is_own(system, measures):
            fields = [getattr(system.named, field.name) for field in dataclasses.fields(system.named)]
            reals = [x for x in jax.tree.leaves(fields) if isinstance(x, numbers.Real)]
            return Scales(*system.usual_amounts, is_in_range(s, reals))
        wide = _table(system, measures, configs := far_and_wide(system))
        try:
            with jax.enable_x64(False), np.errstate(all="ignore"):
                narrow = _table(system, measures, configs)
        except OverflowError:  # a whole number in the model has more than 32 bits
            narrow = np.nan * wide
    # A value that is not finite in float64 is a fault, which the checks of the model name.
    wide, narrow = (np.where(np.isfinite(wide), each, 0) for each in (wide, narrow))
    sizes = np.abs(wide).max(axis=0)
    allowed = DIGITS * wide.std(axis=0) + 2.0**-18 * sizes
    # A few configurations may lie on a discontinuity.
    has_digits = np.all(np.mean(~(np.abs(narrow - wide) <= allowed), axis=0) <= 1 / 16) and not system.needs_float64
    increment, escape_rate, integrand = map(float, sizes[:3])
    amount = increment or (integrand / escape_rate if escape_rate else 0.0)
    return Scales(increment, amount, is_in_range(s, sizes), bool(has_digits))
