"""What a control is, and its change under every move of a model."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.models.base import Model
from jaxfa.models.ring import RingModel

# Any Equinox module that maps one configuration to the scalar U. Its float arrays are its parameters.
Control = Callable[[Array], Array]


class RingPotential(eqx.Module):
    """A potential on a ring that finds its change under all moves at once, in O(L)."""

    @abc.abstractmethod
    def __call__(self, config: Array) -> Array:
        """U(config)."""

    @abc.abstractmethod
    def changes(self, model: RingModel, config: Array) -> Array | None:
        """U(C') - U(C) for every move, or None if there is no shortcut for this model."""

    @abc.abstractmethod
    def roughness(self) -> Array:
        """A vector, linear in the parameters, that learning keeps small where data say little."""


class ZeroPotential(eqx.Module):
    """U = 0."""

    def __call__(self, config: Array) -> Array:
        return jnp.zeros(())


def potential_changes(model: Model, control: Control, config: Array, rates: Array) -> Array:
    """U(C') - U(C) for every move, and 0 for a forbidden one, whose C' need not be a valid configuration."""
    changes = None
    if isinstance(control, RingPotential) and isinstance(model, RingModel):
        changes = control.changes(model, config)
    if changes is None:

        def after(move: Array, rate: Array) -> Array:
            return control(jnp.where(rate > 0, model.apply(config, move), config))

        changes = jax.vmap(after)(jnp.arange(rates.size), rates) - control(config)
    return jnp.where(rates > 0, changes, 0)


def controlled_rates(model: Model, control: Control, tilt: Array | float, config: Array) -> Array:
    """w_mod = w exp(-tilt a - ΔU/2) for every move, where a is its increment (Eq. 5)."""
    rates = model.rates(config)
    changes = potential_changes(model, control, config, rates)
    return rates * jnp.exp(-jnp.where(rates > 0, tilt * model.increments(config), 0) - changes / 2)


def weight_rate(model: Model, control: Control, s: Array | float, config: Array) -> Array:
    """V = k_mod - k - s f, whose time integral is K_mod (Eq. 6)."""
    excess = controlled_rates(model, control, s, config) - model.rates(config)
    return excess.sum() - s * model.integrand(config)
