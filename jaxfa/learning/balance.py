"""S10 for the one slow mode at coexistence: the share of the clones that are in each phase."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.genealogy import trace
from jaxfa.core.rows import Rows
from jaxfa.jumps.controls.base import Control

LARGEST = 16.0  # change in U
PRIOR = 2e-3  # keeps the change finite where a phase left no descendants


def imbalance(phase_order: Control, rows: Rows, lag: int) -> Array:
    """The δ for which U + δ × `phase_order` gives that order parameter the same mean in p_end as in p_ave.

    Also its spread over the clones, and its relaxation time in rows. A change in U multiplies p_end by exactly
    exp(-δU/2), and leaves p_ave, which is the law of the ancestors `lag` rows back.
    """
    orders = lax.map(jax.vmap(phase_order), rows.configs.astype(jnp.int32))
    order, now = orders[:-lag].ravel(), orders[lag:]
    then = jnp.take_along_axis(orders[:-lag], trace(rows.records.ancestors, lag)[-1], axis=1)
    wanted, memory = then.mean(), jnp.corrcoef(then.ravel(), now.ravel())[0, 1]

    def halve(_: int, bounds: Array) -> Array:
        change = bounds.mean()
        reached = jnp.sum(order * jax.nn.softmax(-change * order / 2))
        return bounds.at[jnp.where(reached - wanted > 2 * PRIOR * change, 0, 1)].set(change)

    change = lax.fori_loop(0, 16, halve, jnp.array([-LARGEST, LARGEST])).mean()
    return jnp.stack([change, order.std(), -lag / jnp.log(jnp.clip(jnp.nan_to_num(memory), 1e-3, 1 - 1e-3))])
