"""The rates of a model under a control."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.control import Control, Enriched, Potential, Terms
from jaxfa.jumps.models.base import Model


def potential_changes(model: Model, control: Control | None, config: Array, rates: Array) -> Array:
    """U(C') - U(C) for every move, and 0 for a forbidden one, whose C' need not be a valid configuration."""
    if control is None:
        return jnp.zeros(rates.shape)
    if isinstance(control, Enriched):
        return sum(potential_changes(model, part, config, rates) for part in (control.control, control.terms))  # type: ignore
    # A built-in control has a shortcut for all moves at once, on the models that it is made for.
    shortcut = getattr(control, "changes", None) if isinstance(control, Potential | Terms) else None
    if (changes := shortcut and shortcut(model, config)) is None:

        def after(move: Array, rate: Array) -> Array:
            return control(jnp.where(rate > 0, model.apply(config, move), config))

        changes = jax.vmap(after)(jnp.arange(rates.size), rates) - control(config)
    return jnp.where(rates > 0, changes, 0)


def controlled_rates(model: Model, control: Control | None, tilt: Array | float, config: Array) -> Array:
    """w_mod = w exp(-tilt a - ΔU/2) for every move, where a is its increment (Eq. 5)."""
    rates = model.rates(config)
    changes = potential_changes(model, control, config, rates)
    return rates * jnp.exp(-jnp.where(rates > 0, tilt * model.increments(config), 0) - changes / 2)


def weight_rate(model: Model, control: Control | None, s: Array | float, config: Array) -> Array:
    """V = k_mod - k - s f, whose time integral is K_mod (Eq. 6)."""
    excess = controlled_rates(model, control, s, config) - model.rates(config)
    return excess.sum() - s * model.integrand(config)
