"""What a control is, and what it says of itself."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

# Any Equinox module that maps one configuration to the scalar U. Its float arrays are its parameters.
Control = Callable[[Array], Array]
Vectors = dict[str, np.ndarray]


def flatten(control: Control) -> tuple[Array, Callable[[Any], Any]]:
    """A control's float arrays as one vector, and the function that builds a control from such a vector."""
    arrays, rest = eqx.partition(control, eqx.is_inexact_array)
    parameters, unravel = ravel_pytree(arrays)
    return parameters, lambda parameters: eqx.combine(unravel(parameters), rest)


class Potential(eqx.Module):
    """All that the rest of jaxfa asks of a control. A new one is a subclass and an entry in the catalogue."""

    kind: ClassVar[str]  # its name in settings and files
    layout: ClassVar[dict[str, tuple[str, str]]]  # the dimension and the meaning of each stored vector
    is_bounded: ClassVar[bool] = True  # if not, G is right only while the clones have a steady state
    updates: ClassVar[tuple[str, str]] = ("fixed-point", "lineage")  # the default with detailed balance, and without

    @abc.abstractmethod
    def __call__(self, config: Array) -> Array:
        """U(config)."""

    @abc.abstractmethod
    def stored(self) -> tuple[dict[str, Any], Vectors]:
        """A description that JSON can hold, and the vectors of `layout`."""

    @classmethod
    @abc.abstractmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> Any:
        """The inverse of `stored`. The vectors may be padded at the end."""

    def at_all(self, configs: Array) -> Array:
        """U of each configuration along the first axis."""
        return jax.vmap(lambda config: jnp.asarray(self(config), float))(configs)

    def is_linear(self, config: Array) -> bool:
        """Whether U is linear in the parameters. Only the shape of `config` is used."""
        return True

    def roughness(self) -> Array:
        """A vector, linear in the parameters, that learning keeps small where data say little."""
        return jnp.zeros(0)

    @property
    def table_size(self) -> int:
        """Entries in the tables that it is written out to, if there can be enough to matter for the memory."""
        return 0

    def check(self, model: Any) -> None:
        """Raise `SettingError` unless this control can serve `model`."""

    def describe(self) -> dict[str, Any]:
        """Its entries in a result's settings."""
        return {"control": self.kind, "d": getattr(self, "d", None)}

    def simpler(self) -> Control | None:
        """The cheaper control that this one is when its last parameters are 0, if there is one."""
        return None

    def neutral(self) -> Control | None:
        """A control that leaves the rates as they are. One of the same shape needs no new compilation."""
        parameters, build = flatten(self)
        return build(np.zeros(parameters.shape, parameters.dtype))


class Terms(eqx.Module):
    """Further terms of U that only a trial function has. They are linear in `parameters`, the weightiest first."""

    parameters: Any
    work: float = eqx.field(static=True)  # that they add to the local values of one snapshot

    @abc.abstractmethod
    def __call__(self, config: Array) -> Array: ...


class Enriched(eqx.Module):
    """A control and further terms. Their parameters lie in that order."""

    control: Any
    terms: Terms

    def __call__(self, config: Array) -> Array:
        return self.control(config) + self.terms(config)
