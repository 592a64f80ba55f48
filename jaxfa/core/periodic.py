"""Controls that change in time. U is known at some times, its knots, and linear in its parameters."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.control import Potential, Vectors, flatten
from jaxfa.core.dynamics import Dynamics, Stretch
from jaxfa.errors import SettingError

BACKWARD = "backward"  # the update of such a control


def between_knots(
    system: Dynamics, key: Array, s: Array, build: Callable, ends: Array, configs: Array, times: Array, steps: Any
) -> Stretch:
    """The clones are steered by the mean of the parameters at both `ends`, and weighted by the change in -U/2."""
    found = system.move(key, s, build(ends.mean(axis=0)), configs, times, steps)
    if not ends.size:
        return found
    half_of_the_change = build((ends[0] - ends[1]) / 2)
    both = half_of_the_change.at_all(jnp.concatenate([configs, found.configs])).reshape(2, -1)
    return found._replace(log_weights=found.log_weights + both.mean(axis=0))


class PeriodicPotential(Potential):
    """A potential for each knot of a period. As a function, it is the first of those."""

    kind: ClassVar[str] = "periodic"
    layout: ClassVar = {"periodic": ("periodic_parameter", "the parameters at each knot of the period, end to end")}
    table: Any  # [knot, parameter]
    rest: Any  # of one potential, with None in place of its parameters
    shapes: tuple = eqx.field(static=True)  # of those
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, form: Potential, table: Any) -> "PeriodicPotential":
        arrays, rest = eqx.partition(form, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(arrays)
        return cls(jnp.asarray(table, float), rest, tuple(x.shape for x in leaves), structure)

    @property
    def form(self) -> Potential:
        """One of the potentials, with U = 0."""
        return eqx.combine(jax.tree.unflatten(self.structure, list(map(jnp.zeros, self.shapes))), self.rest)

    @property
    def is_bounded(self) -> bool:  # type: ignore
        return self.rest.is_bounded

    def __call__(self, config: Array) -> Array:
        return flatten(self.form)[1](self.table[0])(config)

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        description, vectors = self.form.stored()
        own = {"form": {"kind": self.form.kind} | description, "table": self.table.shape}
        return own, vectors | {"periodic": jax.device_get(self.table).ravel().astype(float)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "PeriodicPotential":
        """The `form` must have been restored already."""
        knots, parameters = description["table"]
        return cls.of(description["form"], vectors["periodic"][: knots * parameters].reshape(knots, parameters))

    def check(self, model: Any) -> None:
        if getattr(model, "period", None) is None:
            raise SettingError("control", "is for a model with periodic driving")
