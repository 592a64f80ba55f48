"""The interface of a diffusion, and the one form in which the rest of this package reads it."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu
from jaxfa.core.integers import equations_in
from jaxfa.core.members import Members
from jaxfa.errors import ModelError

FUNCTIONS = ("drift", "noise", "increments", "integrand")
# Operations with which a function can jump or bend.
BRANCHING = {"lt", "le", "gt", "ge", "sign", "abs", "max", "min", "clamp", "floor", "ceil", "round", "rem", "atan2"}
BRANCHING |= {"argmax", "argmin", "reduce_max", "reduce_min", "sort", "lt_to", "le_to"}


class Diffusion(Members):
    """dx = drift dt + noise dW in Itô's sense, and dA = integrand dt + increments ∘ dx in Stratonovich's.

    A configuration x is a vector, and each coordinate has a Wiener process of its own. Every method takes one
    configuration and must be traceable by JAX. A subclass gives `initial`, `drift` and `noise`, and at least one part
    of the observable. It may set `box` to the period of each coordinate, with inf for one that has none.

    Inertia is a velocity coordinate. Forces that change in time come from a `Varying`.
    """

    # With no annotation this is not a field, and a subclass is free to make it one, or a property.
    box = None

    @abc.abstractmethod
    def initial(self, key: Array) -> Array:
        """A configuration to start from. It fixes any conserved quantity, so that must not vary with `key`."""

    @abc.abstractmethod
    def drift(self, x: Array) -> Array | float:
        """The mean velocity of each coordinate."""

    @abc.abstractmethod
    def noise(self, x: Array) -> Array | float:
        """The amplitude √(2D): one number, or one for each coordinate."""

    def increments(self, x: Array) -> Array | float:
        """What a unit of displacement along each coordinate adds to the observable."""
        return 0.0

    def integrand(self, x: Array) -> Array | float:
        """The function whose time integral is added to the observable."""
        return 0.0

    def _functions(self, x: Array) -> dict[str, Any]:
        """All that may change in time."""
        return {name: getattr(self, name)(x) for name in FUNCTIONS}


class Terms(NamedTuple):
    """The model's functions at one configuration. The first three have an entry for each coordinate."""

    drift: Array
    noise: Array
    increments: Array
    integrand: Array


def _own_derivatives(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of each entry by the coordinate of the same number."""
    return jnp.diagonal(jax.jacfwd(function)(x))


def weight_rate(terms: Callable[[Array], Terms], s: Any, potential: Callable[[Array], Array], x: Array) -> Array:
    """V = exp(U/2) W_s exp(-U/2), with W_s the tilted generator."""

    def push(x: Array) -> Array:
        return jax.grad(potential)(x) / 2 + s * terms(x).increments

    drift, noise, _, integrand = terms(x)
    return jnp.sum(noise**2 * (push(x) ** 2 - _own_derivatives(push, x)) / 2 - drift * push(x)) - s * integrand


class Equation(eqx.Module):
    """A `Diffusion` whose shapes have been checked. Build it with `equation_of`."""

    model: Diffusion
    periods: tuple[float, ...] = eqx.field(static=True)
    constants: tuple[str, ...] = eqx.field(static=True)  # those of `FUNCTIONS` that do not read the configuration
    piecewise: tuple[str, ...] = eqx.field(static=True)  # and those that may jump or bend
    has_slopes: bool = eqx.field(static=True, default=True)  # whether a step may use the derivatives of the noise

    def terms(self, x: Array) -> Terms:
        *vectors, integrand = (jnp.asarray(getattr(self.model, name)(x), x.dtype) for name in FUNCTIONS)
        return Terms._make((*(jnp.broadcast_to(vector, x.shape) for vector in vectors), integrand.reshape(())))

    def values(self, x: Array) -> Array:
        """The `terms`, end to end."""
        return jnp.concatenate([term.ravel() for term in self.terms(x)])

    def parts(self, values: Any) -> Terms:
        """The inverse of `values`, along the last axis."""
        size = len(self.periods)
        return Terms._make((*(values[..., n * size : (n + 1) * size] for n in range(3)), values[..., -1]))

    @property
    def is_frozen_in_a_step(self) -> bool:
        """Whether the noise keeps its value through each step, which is Itô's own rule and holds for any function."""
        return "noise" in self.constants or not self.has_slopes

    def slopes(self, name: str, x: Array) -> Array:
        """The derivative of the noise or the increments of each coordinate, by that coordinate."""
        if name in self.constants:
            return jnp.zeros_like(x)
        return _own_derivatives(lambda x: getattr(self.terms(x), name), x)

    def flow(self, x: Array) -> tuple[Array, Array]:
        """The drifts of x and of A in Stratonovich's sense if the noise varies within a step."""
        drift, noise, increments, integrand = self.terms(x)
        if not self.is_frozen_in_a_step:
            drift -= noise * self.slopes("noise", x) / 2
        return drift, integrand + jnp.sum(increments * drift)

    def way(self, start: Any, end: Any) -> Any:
        """The shortest one, which may pass the edge of the box."""
        periods = np.array(self.periods)
        return end - start - np.where(np.isinf(periods), 0, periods) * ((end - start) / periods).round()

    def wrapped(self, x: Array) -> Array:
        """The same point, with each periodic coordinate between 0 and its period."""
        periods = np.array(self.periods)
        if np.isinf(periods).all():
            return x
        return x - np.where(np.isinf(periods), 0, periods) * jnp.floor(x * (1 / periods))


def _traced(model: Diffusion, name: str, argument: Any) -> jax.ShapeDtypeStruct:
    try:
        found = jax.eval_shape(lambda argument: jnp.asarray(getattr(model, name)(argument)), argument)
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ModelError(f"{type(model).__name__}: {name} fails when JAX traces it: {cause}") from error
    if found.dtype.kind not in "biuf":
        raise ModelError(f"{type(model).__name__}: {name} must give real numbers, not {found.dtype}")
    return found


def _is_constant(function: Callable, size: int) -> bool:
    try:
        jax.eval_shape(jax.vmap(lambda x: jnp.asarray(function(x)), out_axes=None), jnp.zeros((2, size)))
    except ValueError:  # JAX refuses to leave the batch out of a value that depends on it
        return False
    return True


def _is_piecewise(function: Callable, size: int) -> bool:
    """Whether it branches on a real number, or makes one whole. Arithmetic on fixed indices does neither."""
    steps = equations_in(jax.make_jaxpr(lambda x: function(x))(jnp.zeros(size)).jaxpr)
    return any(
        step.primitive.name in BRANCHING or jnp.issubdtype(step.params.get("new_dtype", float), jnp.integer)
        for step in steps
        if step.invars and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)
    )


def _periods(model: Diffusion, size: int) -> tuple[float, ...]:
    try:
        periods = np.broadcast_to(np.asarray(math.inf if model.box is None else model.box, float), size)
    except (TypeError, ValueError):
        periods = np.zeros(1)
    if not np.all(periods > 0):
        wanted = f"a positive period for each of the {size} coordinates, with inf for one that has none"
        raise ModelError(f"{type(model).__name__}: box must hold {wanted}, not {model.box!r}")
    return tuple(periods.tolist())


@float64_on_cpu()
def equation_of(model: Diffusion) -> Equation:
    """This raises `ModelError` if a function cannot be traced or has the wrong shape. It compiles nothing."""
    title, shape = type(model).__name__, _traced(model, "initial", jax.random.key(0)).shape
    if len(shape) != 1 or not shape[0]:
        raise ModelError(f"{title}: initial must give a vector of coordinates, as jnp.zeros(1) does, not shape {shape}")
    for name in FUNCTIONS:
        found = _traced(model, name, jax.ShapeDtypeStruct(shape, jnp.result_type(float))).shape
        if found not in ((), (1,), *[shape] * (name != "integrand")):
            wanted = "one number" + f", or one for each of the {shape[0]} coordinates" * (name != "integrand")
            raise ModelError(f"{title}: {name} must give {wanted}, not an array of shape {found}")
    if all(getattr(type(model), name) is getattr(Diffusion, name) for name in ("increments", "integrand")):
        raise ModelError(f"{title} has no observable; give it increments, an integrand or both")
    constants = tuple(name for name in FUNCTIONS if _is_constant(getattr(model, name), shape[0]))
    piecewise = tuple(x for x in FUNCTIONS if x not in constants and _is_piecewise(getattr(model, x), shape[0]))
    return Equation(model, _periods(model, shape[0]), constants, piecewise)
