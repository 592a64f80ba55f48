"""A population seen at equally spaced times, its rows. Every stage of a run is a `Schedule` for this one function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxfa.cloning.population import MAX_STEPS, Population, Record, evolve, resample
from jaxfa.cloning.resampling import softened
from jaxfa.dynamics.process import Process
from jaxfa.dynamics.randomness import subkey

# Clones are resampled when their weights have spread by this much, as log(<w²>/<w>²). Splitting a heavy clone early
# tames rare excursions, so the spread is kept near its lower bound while an interval still holds many jumps.
LEAST_SPREAD, MOST_SPREAD, SPREAD_TIMES_JUMPS = 0.04, 0.4, 8.0


class Schedule(NamedTuple):
    """Every field may be traced. A row is cut into equal intervals, and any steps left over are dropped."""

    rows: Any
    steps: Any  # in a row
    interval: Any = MAX_STEPS  # the most steps between resamplings
    tune: Any = False  # whether the interval adapts to the spread of the weights
    lead: Any = 0  # rows that come first and are not recorded
    # If positive, the clones explore: they are selected softly, before each row of the lead and then every `hold`
    # rows, and their weights are forgotten. Learning needs variety more than it needs p_end.
    hold: Any = 0


class Rows(NamedTuple):
    """Time is the first axis of the first four. Rows past those asked for are not filled."""

    configs: Any  # one more row than the others
    log_weights: Any  # at the end of each row
    records: Record
    steps: Any
    last: Any  # the configurations at the end
    interval: Any  # as tuned so far
    sound: Any  # false if `evolve` failed, which stops the loop


def better_interval(interval: Array, length: Array, intervals: Array, record: Record) -> Array:
    """A new resampling interval, after `length` steps were cut into this many."""
    jumps = jnp.maximum(record.jumps.mean() / intervals, 1)
    target = jnp.clip(SPREAD_TIMES_JUMPS / jumps, LEAST_SPREAD, MOST_SPREAD)
    factor = jnp.clip(target * intervals / jnp.maximum(record.spread, 1e-9), 1 / 16, 4) ** 0.5
    # An interval that the row has cut short is no evidence for a shorter one, unless it was still too long.
    better = jnp.where(factor > 1, jnp.maximum(interval, factor * length / intervals), factor * (length // intervals))
    return jnp.clip(better, 1, MAX_STEPS)


def follow(
    process: Process, configs: Array, key: Array, schedule: Schedule, capacity: int, mesh: Mesh | None = None
) -> Rows:
    """Run equally weighted clones through a schedule of at most `capacity` recorded rows."""
    zeros, numbers = jnp.zeros(len(configs)), jnp.arange(len(configs), dtype=jnp.int32)
    exploring = schedule.hold > 0

    def one_row(carry: tuple[Array, Array, Rows]) -> tuple[Array, Array, Rows]:
        row, pending, rows = carry
        due = exploring & ((row <= 0) | (row % jnp.maximum(schedule.hold, 1) == 0))
        parents = lax.cond(
            due, lambda: resample(Population(numbers, softened(pending)), subkey(key, row, 1))[1], lambda: numbers
        )
        # The slack keeps round-off from adding an interval to a row that holds a whole number of them.
        intervals = jnp.ceil(schedule.steps / rows.interval * (1 - 1e-6)).astype(jnp.int32)
        steps, start = schedule.steps // intervals, Population(rows.last[parents], zeros)
        end, record = evolve(process, start, subkey(key, row, 0), steps, intervals, select=~exploring, mesh=mesh)
        if process.absorbing:
            # Only explorers can end a row dead. To first order a weight of 0 is a log weight of -1, wherever it ends.
            dead = jnp.isneginf(end.log_weights)
            end = Population(
                jax.vmap(jnp.where)(dead, start.configs, end.configs), jnp.where(dead, -1, end.log_weights)
            )
        interval = better_interval(rows.interval, schedule.steps, intervals, record)
        new = end.log_weights, record._replace(ancestors=parents[record.ancestors]), steps * intervals
        rows = Rows(
            rows.configs.at[jnp.maximum(row + 1, 0)].set(end.configs),
            *jax.tree.map(lambda column, value: column.at[jnp.maximum(row, 0)].set(value), tuple(rows[1:4]), new),
            end.configs,
            jnp.where(schedule.tune, interval, rows.interval),
            jnp.isfinite(record.log_growth),
        )
        return row + 1, jnp.where(due, 0, pending) + end.log_weights, rows

    blank = zeros, Record(zeros[0], numbers, zeros, numbers, zeros[0], zeros[0]), numbers[0]
    columns = jax.tree.map(lambda value: jnp.zeros((capacity, *value.shape), value.dtype), blank)
    snapshots = jnp.broadcast_to(configs, (capacity + 1, *configs.shape))
    start = Rows(snapshots, *columns, configs, jnp.asarray(schedule.interval, float), jnp.array(True))
    first = -jnp.asarray(schedule.lead, jnp.int32)
    return lax.while_loop(lambda carry: (carry[0] < schedule.rows) & carry[2].sound, one_row, (first, zeros, start))[2]
