"""The sums from which everything is estimated, taken along the lineages as a population runs.

Each sum is kept for a ladder of lags, of 1, 2, 4, … rows, and for each batch of rows. So the memory does not grow with
the run, and the lag can be chosen afterwards.

A finite population is biased, but its total weight is not. So every term carries the factor by which its population
has grown over the lag (Hetherington 1984).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.fusion import stored
from jaxfa.core.measures import Measure, measured
from jaxfa.core.randomness import subkey
from jaxfa.core.rows import Rows
from jaxfa.core.system import System

LEVELS, BATCHES = 12, 16
LAGS = 2 ** np.arange(LEVELS, dtype=np.int32)  # rows
LONGEST = 2 * int(LAGS[-1])
MOST_EXPONENT = 40.0  # of a weight, so that float32 holds its square
# The amounts that a clone gains in a row: what it adds to A, and then functions of the configuration that it ends in.
ADDED, ORDER, EXCESS, MEASURED = range(4)
# The columns of `Sums.rows`. The means of the amounts come last.
STEPS, GROWTH, SQUARED_GROWTH, MERGERS, AMOUNTS = range(5)
LOCAL_TERMS = 11


class Centres(NamedTuple):
    """Rough averages. They are subtracted first, so that float32 keeps the digits of the fluctuations."""

    growth: Any  # of the log weight in a step
    amounts: Any
    local: Any  # the three local values
    potential: Any  # U/2


class Sums(NamedTuple):
    """The first axis is the batch. The second is the level, except in `rows`."""

    rows: Any  # with no weight
    windows: Any  # [two lags or one, term]: 1, then the amounts summed over such a window, and then their squares
    weights: Any  # the number of those windows, and the first two powers of the population's log growth over two lags
    finals: Any  # w = exp(U/2), w², and the profile times w. These take the control out of the clones
    local: Any  # the terms of `local_sums`


class Lineages(NamedTuple):
    """What a population remembers of its latest rows."""

    growth: Any  # the log of its weight after each of them, relative to now
    blocks: Any  # [level, clone, amount]: gained in the last whole lag, by the clones that ended it
    origins: Any  # [level, clone]: the ancestors of those clones at the start of that lag
    totals: Any  # [clone]: added to A in all rows
    anchors: Any  # [clone, older or newer, order, level]: see `local_sums`

    @classmethod
    def blank(cls, clones: int, amounts: int, dtype: Any) -> "Lineages":
        shapes = LONGEST, (LEVELS, clones, amounts), clones, (clones, 2, 2, LEVELS)
        growth, blocks, totals, anchors = (np.zeros(shape, dtype) for shape in shapes)
        return cls(growth, blocks, np.zeros((LEVELS, clones), np.int32), totals, anchors)


class Place(NamedTuple):
    """Where the rows of one call belong. Every field may be traced."""

    rows: Any  # in this call
    age: Any  # rows that the lineages remember
    first_batch: Any
    filled: Any  # rows that it already has
    batch_rows: Any

    def batch(self, row: Array) -> Array:
        return self.first_batch + (self.filled + row) // self.batch_rows


def amounts_at(system: System, s: Array, measures: tuple[Measure, ...], key: Array, configs: Array) -> Array:
    """For each configuration, the amounts from `ORDER` on."""

    def one(key: Array, config: Array) -> Array:
        own = jnp.array([system.order(config), system.excess(s, system.clock(s), config)], float)
        if not measures:
            return own
        return jnp.append(own, jax.vmap(lambda image: measured(measures, image))(system.images(key, config)).mean(0))

    return jax.vmap(one)(jax.random.split(key, len(configs)), configs)


def _bounded_exp(x: Array) -> Array:
    return jnp.exp(jnp.clip(x, -MOST_EXPONENT, MOST_EXPONENT))


def _close_windows(lineages: Lineages, sums: Sums, row: tuple, age: Array, batch: Array) -> tuple[Lineages, Sums]:
    """Record each window that ends with this row. Two lags of one level make a lag of the next, as in counting."""
    amounts, ancestors, shares, log_weights = row

    def close(carry: tuple) -> tuple:
        level, block, origins, lineages, sums = carry
        whole, earliest = stored((lineages.blocks[level][origins] + block, lineages.origins[level][origins]))
        # The first lag still remembers the start.
        both, is_full = jnp.stack([whole, block]), age >= 3 << level
        moments = [jnp.ones((2, 1)), *(jnp.sum(shares[:, None] * x, axis=1) for x in (both, both**2))]
        logs = log_weights[:, level]
        windows = sums.windows.at[batch, level].add(is_full * _bounded_exp(logs)[:, None] * jnp.hstack(moments))
        weights = sums.weights.at[batch, level].add(is_full * jnp.array([1, logs[0], logs[0] ** 2]))
        kept = {"blocks": lineages.blocks.at[level].set(block), "origins": lineages.origins.at[level].set(origins)}
        return level + 1, whole, earliest, lineages._replace(**kept), sums._replace(windows=windows, weights=weights)

    def is_due(carry: tuple) -> Array:
        return (carry[0] < LEVELS) & (age % (1 << carry[0]) == 0)

    return lax.while_loop(is_due, close, (jnp.int32(0), amounts, ancestors, lineages, sums))[3:]


def lineage_sums(
    system: System,
    s: Array,
    control: Any,
    measures: tuple[Measure, ...],
    profile: tuple[int, int] | None,
    rows: Rows,
    key: Array,
    lineages: Lineages,
    centres: Centres,
    place: Place,
    is_weighted: Array,
) -> tuple[Lineages, Sums, Array]:
    """All sums but the local ones, and the weight of each row at each level.

    `profile` is the range of the amounts that `finals` should hold. Unless `is_weighted`, any growth is round-off.
    """
    records, steps = rows.records, rows.steps.astype(float)
    growth = is_weighted * records.log_growth - centres.growth * steps
    reached, ends = jnp.append(lineages.growth, jnp.cumsum(growth)), LONGEST + np.arange(len(growth))
    log_weights = reached[ends, None, None] - reached[ends[:, None, None] - np.array([2 * LAGS, LAGS])]
    weights = (place.age + np.arange(len(growth))[:, None] >= 2 * LAGS) * _bounded_exp(log_weights[:, 0])

    def one_row(n: Array, carry: tuple[Lineages, Sums]) -> tuple[Lineages, Sums]:
        (lineages, sums), batch, ancestors = carry, place.batch(n), records.ancestors[n]
        configs, shares = rows.configs[n + 1].astype(rows.last.configs.dtype), jax.nn.softmax(rows.log_weights[n])
        amounts = jnp.column_stack([records.observable[n], amounts_at(system, s, measures, subkey(key, n, 2), configs)])
        amounts = stored(amounts - centres.amounts)
        own = jnp.array([steps[n], growth[n], growth[n] ** 2, records.mergers[n]])
        sums = sums._replace(rows=sums.rows.at[batch].add(jnp.append(own, jnp.sum(shares[:, None] * amounts, axis=0))))
        if profile is not None:
            ends = _bounded_exp((0 * shares if control is None else jax.vmap(control)(configs) / 2) - centres.potential)
            terms = jnp.column_stack([jnp.ones_like(ends), ends, amounts[:, slice(*profile)]])
            finals = weights[n, :, None] * jnp.sum((shares * ends)[:, None] * terms, axis=0)
            sums = sums._replace(finals=sums.finals.at[batch].add(finals))
        lineages = lineages._replace(totals=lineages.totals[ancestors] + amounts[:, ADDED])
        return _close_windows(lineages, sums, (amounts, ancestors, shares, log_weights[n]), place.age + n + 1, batch)

    zeros = Sums._make(map(jnp.zeros, shapes_of_sums(len(centres.amounts), profile)))
    lineages, sums = lax.fori_loop(jnp.int32(0), place.rows, one_row, (lineages, zeros))
    latest = lax.dynamic_slice_in_dim(reached, place.rows, LONGEST)
    return lineages._replace(growth=latest - latest[-1]), sums, weights


def shapes_of_sums(amounts: int, profile: tuple[int, int] | None) -> list[tuple[int, ...]]:
    finals = 0 if profile is None else 2 + profile[1] - profile[0]
    by_level = (2, 1 + 2 * amounts), (3,), (finals,), (LOCAL_TERMS,)
    return [(BATCHES, AMOUNTS + amounts), *((BATCHES, LEVELS, *shape) for shape in by_level)]


def local_sums(
    rows: Rows, values: Array, weights: Array, anchors: Array, centres: Centres, place: Place
) -> tuple[Array, Array, Array]:
    """The new anchors, `Sums.local`, and the most that one clone has added to each local value's mean over a row.

    `values` are those of `trial.local_values` for every row. With e, k and x the three local values, the terms are
    1, e, k, x, b, e b, k b, b², e b², c and e c. If the field changes by σ, a lineage's log weight changes by
    -σ b - σ² c / 2. Both b and c are counted from the older of two anchors, which is one to two lags ago.
    """

    def one_row(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        anchors, sums, largest = carry
        local, (lift, *_), slopes = values[n, :, :3] - centres.local, values[n, :, 3:].T, values[n, :, 4:, None]
        added = (rows.records.observable[n] - centres.amounts[ADDED])[:, None, None, None] * np.array([[1], [0]])
        older, newer = jnp.unstack(stored(anchors[rows.records.ancestors[n]] + added), axis=1)
        b, c = jnp.unstack(older + slopes, axis=1)
        shares = jax.nn.softmax(rows.log_weights[n]) * _bounded_exp(-lift)
        factors = shares[:, None] * jnp.column_stack([jnp.ones_like(shares), local])
        first, second, third = jnp.split(jnp.matmul(factors.T, stored(jnp.hstack([b, b**2, c]))), 3, axis=1)
        terms = jnp.vstack([jnp.outer(factors.sum(axis=0), jnp.ones(LEVELS)), first[:3], second[:2], third[:2]])
        is_due = (place.age + n + 1) % LAGS == 0
        anchors = jnp.stack([jnp.where(is_due, newer, older), jnp.where(is_due, -slopes, newer)], axis=1)
        sums = sums.at[place.batch(n)].add((weights[n] * terms).T)
        return anchors, sums, jnp.maximum(largest, jnp.abs(factors[:, 1:]).max(axis=0))

    first = anchors, jnp.zeros((BATCHES, LEVELS, LOCAL_TERMS)), jnp.zeros(3)
    return lax.fori_loop(jnp.int32(0), place.rows, one_row, first)
