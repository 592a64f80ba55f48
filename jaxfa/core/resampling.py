"""Resampling, as a pure function of a key. Ordinary resampling is the case of one stratum."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfa.core.randomness import subkey

MOST_STRATA = 64
# Shares of the clones. The first strata hold the least active phase, which is narrow and whose clones cost little.
EQUALLY, BY_WEIGHT, TO_THE_FIRST = 5 / 8, 1 / 8, 2 / 8


def _within_strata(log_weights: Array, strata: Array, is_graded: Array | bool) -> tuple[Array, Array, Array]:
    """The clones in order of their strata, each one's expected offspring, and the log weight of those."""
    order = jnp.argsort(strata).astype(jnp.int32)
    log_weights, strata = log_weights[order], strata[order]
    # Masks take the place of a scatter, whose sums have no fixed order on a GPU.
    totals = jax.nn.logsumexp(jnp.where(strata == jnp.arange(MOST_STRATA)[:, None], log_weights, -jnp.inf), axis=1)
    ranks = jnp.cumsum(filled := totals > -jnp.inf)
    equal = jnp.maximum(jnp.floor(jnp.where(is_graded, 1 / 16, EQUALLY) * len(order) / filled.sum()), 1)
    # For clones that escape from the first stratum, most of the noise arises early and most of the cost later.
    fair, graded = BY_WEIGHT * jax.nn.softmax(totals) + TO_THE_FIRST * filled * 0.5**ranks, filled / ranks.clip(1)
    reached = jnp.cumsum(jnp.where(is_graded, graded, fair))
    quotas = equal + jnp.diff(jnp.round(reached / reached[-1] * (len(order) - equal * filled.sum())), prepend=0)
    shares = jnp.where(filled, totals - jnp.log(quotas), 0)[strata]
    return order, jnp.exp(log_weights - shares), shares


def _as_one(log_weights: Array, *_: object) -> tuple[Array, Array, Array]:
    weights = jnp.exp(log_weights - log_weights.max())
    share = jnp.full_like(weights, log_weights.max() + jnp.log(weights.mean()))
    return jnp.arange(len(weights), dtype=jnp.int32), weights / weights.mean(), share


def _systematic(key: Array, expected: Array) -> Array:
    """Each clone's number of offspring, which is always the expected one rounded up or down.

    The running sum of the fractional parts is kept in 32-bit fixed point, where every overflow is one more
    offspring. A float32 sum would lose small weights in a large population, and could pick a zero weight.
    """
    whole = jnp.floor(expected)
    fractions = ((expected - whole) * 2.0**32).astype(jnp.uint32)
    running = jax.random.key_data(subkey(key, 0, 0))[0] + jnp.cumsum(fractions, dtype=jnp.uint32)
    offspring = whole.astype(jnp.int32) + (running < fractions)
    # Round-off in the mean can leave the total off by one, which the most prolific clone absorbs.
    return offspring.at[jnp.argmax(expected)].add(len(expected) - offspring.sum(dtype=jnp.int32))


def select(
    key: Array, log_weights: Array, strata: Array | None = None, is_graded: Array | bool = False
) -> tuple[Array, Array, Array, Array]:
    """Each new clone's parent and log weight, then the spread of the weights and the chance that two lineages merge.

    Every stratum keeps its total weight, and a fair share of the clones however small that weight is. So any sum
    over the clones keeps its expected value (Huber and Kim, 1996). The spread is log(<w²>/<w>²) within strata.
    """
    if strata is None:
        order, expected, shares = _as_one(log_weights)
    else:
        given = log_weights, strata, is_graded
        order, expected, shares = lax.cond(jnp.any(strata > 0), _within_strata, _as_one, *given)
    offspring = _systematic(key, expected)
    ends = jnp.zeros_like(offspring).at[jnp.cumsum(offspring)].add(1, mode="drop", wrap_negative_indices=False)
    places = jnp.cumsum(ends, dtype=jnp.int32)
    # Lineages count by their weights, so those that are split into a rare stratum hardly add to this.
    weights = jnp.exp(jnp.minimum(shares - shares[places].max(), 0))
    mergers = jnp.sum(offspring * (offspring - 1.0) * weights**2) / jnp.sum(offspring * weights) ** 2
    return order[places], shares[places], jnp.log1p(expected.var()), mergers


def softened(log_weights: Array) -> Array:
    """The log weights, halved until resampling would leave most of the clones with offspring."""

    def too_uneven(relative: Array) -> Array:
        return jnp.exp(relative).var() > jnp.exp(relative).mean() ** 2 / 2

    return lax.while_loop(too_uneven, lambda relative: relative / 2, log_weights - log_weights.max())
