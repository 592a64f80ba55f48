"""A population seen at equally spaced times, its rows. Every stage of a run is a `Schedule` for this one function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxfa.core.population import MAX_STEPS, Population, Record, Selection, alternate
from jaxfa.core.randomness import subkey
from jaxfa.core.resampling import softened
from jaxfa.core.strata import Strata
from jaxfa.core.system import Order, System, own_order

# Clones are resampled when their weights have spread by this much, as log(<w²>/<w>²). Splitting a heavy clone early
# tames rare excursions, so the spread is kept near its lower bound while an interval still holds many events.
LEAST_SPREAD, MOST_SPREAD, SPREAD_TIMES_EVENTS = 0.04, 0.4, 8.0
DEAD = -2.0  # a log weight whose square is next to nothing, and which leaves the spread of the others to be seen


class Schedule(NamedTuple):
    """Every field may be traced. A row is cut into equal intervals, and any steps left over are dropped."""

    rows: Any
    steps: Any  # in a row
    interval: Any = MAX_STEPS  # the most steps between resamplings
    tune: Any = False  # whether the interval adapts to the spread of the weights
    lead: Any = 0  # rows that come first and are not recorded
    # If positive, the clones explore: they are selected softly, after each row of the lead and then every `hold`
    # rows, and their weights are forgotten. Learning needs variety more than it needs p_end.
    hold: Any = 0
    strata: Strata = Strata()
    shortest: Any = 1  # interval to which it may be tuned
    is_graded: Any = False  # whether the first strata are the narrowest, and get most of the clones

    def as_arrays(self) -> "Schedule":
        """With the same types whatever was given, so that one compiled loop serves every schedule."""
        rows, steps, tune, lead, hold, count = map(np.int32, (*self[:2], *self[3:6], self.strata.count))
        reals = self.interval, self.shortest, *self.strata[1:]
        interval, shortest, *ranges = (np.asarray(x, jnp.result_type(float)) for x in reals)
        return Schedule(
            rows, steps, interval, tune, lead, hold, Strata(count, *ranges), shortest, np.bool_(self.is_graded)
        )


class Rows(NamedTuple):
    """Time is the first axis of the first four. Rows past those asked for are not filled."""

    configs: Any  # one more row than the others, and in as narrow a type as the states allow
    log_weights: Any  # at the end of each row
    records: Any  # a `Record`
    steps: Any
    last: Any  # the `Population` at the end
    interval: Any  # as tuned so far
    sound: Any  # false if `evolve` failed, which stops the loop


def better_interval(interval: Array, length: Array, intervals: Array, record: Record, patience: Array) -> Array:
    """A new resampling interval, after `length` steps were cut into this many. `patience` lengthens it."""
    events = jnp.maximum(record.jumps.mean() / intervals, 1)
    target = jnp.clip(SPREAD_TIMES_EVENTS * patience**2 / events, LEAST_SPREAD, MOST_SPREAD)
    factor = jnp.clip(target * intervals / jnp.maximum(record.spread, 1e-9), 1 / 16, 4) ** 0.5
    # An interval that the row has cut short is no evidence for a shorter one, unless it was still too long.
    better = jnp.where(factor > 1, jnp.maximum(interval, factor * length / intervals), factor * (length // intervals))
    return jnp.clip(better, 1, MAX_STEPS)


def blank_rows(system: System, population: Population, capacity: int) -> Rows:
    """Room for this many rows."""
    configs, clones = population.configs, len(population.configs)
    zeros, numbers = jnp.zeros(clones), jnp.zeros(clones, jnp.int32)
    blank = zeros, Record(zeros[0], numbers, zeros, numbers, zeros[0], zeros[0]), numbers[0]
    log_weights, records, lengths = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), blank)
    # Fresh memory is dear, and most calls never look at their snapshots.
    snapshots = jnp.broadcast_to(configs.astype(system.snapshot_type or configs.dtype), (capacity + 1, *configs.shape))
    return Rows(snapshots, log_weights, records, lengths, population, zeros[0], jnp.array(True))


def follow(
    system: System,
    s: Array,
    control: Any,
    population: Population,
    key: Array,
    schedule: Schedule,
    capacity: int,
    replicas: int = 1,
    mesh: Mesh | None = None,
    order: Order = own_order,
) -> Rows:
    """Run the clones through a schedule of at most `capacity` recorded rows, as `replicas` equal populations."""
    process, clones = system.propagator(s, control), len(population.configs)
    zeros, numbers, exploring = jnp.zeros(clones), jnp.arange(clones, dtype=jnp.int32), schedule.hold > 0

    def stratify(configs: Any) -> Array:
        strata = schedule.strata.of(lambda config: order(system, config), configs, clones, schedule.is_graded)
        return strata.reshape(replicas, -1) if replicas > 1 else strata

    def revived(log_weights: Array) -> Array:
        """An explorer that has died counts as one of little weight, that stayed where it was."""
        return jnp.where(exploring & jnp.isneginf(log_weights), DEAD, log_weights) if process.is_mortal else log_weights

    def one_row(carry: tuple[Array, Array, Array, Rows]) -> tuple[Array, Array, Array, Rows]:
        row, pending, parents, rows = carry

        def reweigh(log_weights: Array) -> Array:
            return lax.cond(exploring, lambda: softened(pending + revived(log_weights)), lambda: log_weights)

        # The slack keeps round-off from adding an interval to a row that holds a whole number of them.
        intervals = jnp.ceil(schedule.steps / rows.interval * (1 - 1e-6)).astype(jnp.int32)
        steps = schedule.steps // intervals
        start = Population(rows.last.configs[parents], jnp.where(exploring, 0, rows.last.log_weights))
        selection = Selection(jnp.logical_not(exploring), stratify, reweigh, schedule.is_graded)
        end, record, drawn = alternate(process, start, subkey(key, row, 0), steps, intervals, selection, mesh)
        if process.is_mortal:
            dead = exploring & jnp.isneginf(end.log_weights)
            end = Population(jax.vmap(jnp.where)(dead, start.configs, end.configs), revived(end.log_weights))
        patience = jnp.where(schedule.strata.count > 1, 1, process.patience)
        by_part = record._replace(jumps=record.jumps // process.parts, spread=record.spread / process.parts)
        interval = better_interval(rows.interval, schedule.steps, intervals, by_part, patience).clip(schedule.shortest)
        new = end.log_weights, record._replace(ancestors=parents[record.ancestors]), steps * intervals
        filled = rows.log_weights, rows.records, rows.steps
        log_weights, records, lengths = jax.tree.map(
            lambda column, x: column.at[jnp.maximum(row, 0)].set(x), filled, new
        )
        snapshots = rows.configs.at[jnp.maximum(row + 1, 0)].set(end.configs.astype(rows.configs.dtype))
        interval, sound = jnp.where(schedule.tune, interval, rows.interval), jnp.isfinite(record.log_growth)
        rows = Rows(snapshots, log_weights, records, lengths, end, interval, sound)
        # Explorers take their parents at the start of the next row, so that this one shows them all.
        due = exploring & ((row < 0) | ((row + 1) % jnp.maximum(schedule.hold, 1) == 0))
        return row + 1, jnp.where(due, 0, pending + end.log_weights), jnp.where(due, drawn, numbers), rows

    start = blank_rows(system, population, capacity)._replace(interval=jnp.asarray(schedule.interval, float))
    first = -jnp.asarray(schedule.lead, jnp.int32), zeros, numbers, start
    return lax.while_loop(lambda carry: (carry[0] < schedule.rows) & carry[3].sound, one_row, first)[3]
