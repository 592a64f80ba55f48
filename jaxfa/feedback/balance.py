"""S10 for the one slow mode at coexistence: the share of the clones that are in each phase."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.feedback.windows import descendants
from jaxfa.potentials.domain import DomainPotential, gap_knots

LARGEST = 16.0  # change in U
PRIOR = 2e-3  # keeps the change finite where a phase left no descendants


def shifted(control: DomainPotential, amount: float) -> DomainPotential:
    """`control`, with g raised by a smooth step from 0 for short runs to `amount` for the longest."""
    share = gap_knots(control.L) / (control.L - 1)
    gaps = control.gaps + amount * share**2 * (3 - 2 * share)
    return DomainPotential(control.window, gaps, control.counts, control.L)


def balancing_change(order: Array | np.ndarray, ancestors: Array, lag: int) -> Array:
    """The δ for which U + δ × `order` gives the order parameter the same mean in p_end as in p_ave.

    `order` has a value from 0 to 1 for each of `Paths.configs`. A change in U multiplies p_end by exactly
    exp(-δU/2), and leaves p_ave, which counts each clone once for every descendant that it has `lag` rows later.
    """
    weights = descendants(ancestors, lag).ravel()
    order = jnp.ravel(order)[: len(weights)]
    wanted = jnp.average(order, weights=weights)

    def halve(_: int, bounds: Array) -> Array:
        change = bounds.mean()
        reached = jnp.sum(order * jax.nn.softmax(-change * order / 2))
        return bounds.at[jnp.where(reached - wanted > 2 * PRIOR * change, 0, 1)].set(change)

    return lax.fori_loop(0, 16, halve, jnp.array([-LARGEST, LARGEST])).mean()
