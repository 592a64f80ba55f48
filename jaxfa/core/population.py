"""The population loop: advance the clones, weigh them, resample them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxfa.core import resampling
from jaxfa.core.propagator import Clones, Propagator, take
from jaxfa.core.randomness import subkey

MAX_STEPS = 2**24  # in one call, so that float32 counts steps and events exactly
CEILING = 2.0  # the log weight that a clone may gain before it is copied
MOST_PAUSES = 32  # after the last interval
CROSSING_SPREAD = 0.4  # the most spread that one event of each clone is blamed for, by crossing between strata


class Population(NamedTuple):
    """The clones, along the first axis of each array. The weights have mean 1."""

    configs: Any
    log_weights: Any


class Record(NamedTuple):
    """What happened during one call of `advance` or `evolve`."""

    log_growth: Array  # log of the factor by which the total weight grew; not finite if the call failed
    ancestors: Array  # for each clone at the end, the clone at the start that it descends from
    observable: Array  # for each clone at the end, what its lineage added to A
    jumps: Array  # the events really made in each place of the population: jumps, or an integrator's steps
    spread: Array  # log(<w²>/<w>²) before resampling, summed over the intervals
    mergers: Array  # the chance that two clones have the same parent, summed over the intervals


Carry = tuple[Array, Any, Array, Record, Array, Array]


class Selection(NamedTuple):
    """How the clones are resampled at the end of an interval."""

    taken: Array | bool  # if false, parents are drawn but the clones go on with their weights
    stratify: Callable[[Callable[[], Array]], Array] | None = None  # the strata, given a way to get the configurations
    reweigh: Callable[[Array], Array] = lambda log_weights: log_weights  # to those by which parents are drawn
    is_graded: Array | bool = False  # as in `Schedule`


def resample(population: Population, key: Array) -> tuple[Population, Array]:
    """Copy and remove clones in proportion to their weights. Also return each new clone's parent."""
    parents = resampling.select(key, population.log_weights)[0]
    return Population(population.configs[parents], jnp.zeros_like(population.log_weights)), parents


def _select(key: Array, log_weights: Array, strata: Array | None, is_graded: Array | bool) -> tuple[Array, ...]:
    """`resampling.select`. If `strata` has rows, each is a replica that is resampled by itself."""
    select = functools.partial(resampling.select, is_graded=is_graded)
    if strata is None or strata.ndim == 1:
        return select(key, log_weights, strata)
    keys = jax.random.split(key, len(strata))
    parents, shares, spread, mergers = jax.vmap(select)(keys, log_weights.reshape(strata.shape), strata)
    firsts = jnp.arange(0, strata.size, strata.shape[1], dtype=jnp.int32)[:, None]
    return (firsts + parents).ravel(), shares.ravel(), spread.mean(), mergers.mean()


def advance(process: Propagator, population: Population, key: Array, steps: Array | int) -> tuple[Population, Record]:
    """Let every clone take `steps` steps, at most 2^24, with no resampling."""
    return evolve(process, population, key, steps, 1, select=False)


def evolve(
    process: Propagator,
    population: Population,
    key: Array,
    steps: Array | int,
    intervals: Array | int,
    *,
    select: Array | bool = True,
    mesh: Mesh | None = None,
) -> tuple[Population, Record]:
    """Alternate `steps` steps with resampling, `intervals` times: at most 2^24 steps in all.

    For many steps and clones, `log_growth` over the number of steps gives G. With `select` false the clones
    keep their weights instead of being resampled. With a `mesh` they are sharded over its devices.

    If a weight is not a number, all weights vanish or there are too many steps, `log_growth` is not finite and
    the loop stops, with the clones as they were at the failure.
    """
    return alternate(process, population, key, steps, intervals, Selection(select), mesh)[:2]


def alternate(
    process: Propagator,
    population: Population,
    key: Array,
    steps: Array | int,
    intervals: Array | int,
    selection: Selection,
    mesh: Mesh | None,
) -> tuple[Population, Record, Array]:
    """`evolve` under any selection. It also gives the parents that were drawn last, whether or not they were taken."""
    clones = len(population.log_weights)
    numbers, zeros = jnp.arange(clones, dtype=jnp.int32), jnp.zeros(clones)
    steps, intervals = jnp.asarray(steps, float), intervals * process.parts

    def interval(carry: Carry) -> Carry:
        count, state, log_weights, record, _, _ = carry
        ceiling = jnp.where(selection.taken & (count < intervals + MOST_PAUSES), CEILING, jnp.inf)
        # After the last interval, only clones that have paused go on.
        start, due = Clones(state, log_weights, record.observable, ceiling), jnp.where(count < intervals, steps, 0)
        end, events, log_shared, paused = process.propagate(subkey(key, count, 0), start, due, mesh)

        strata, log_weights, select_key = None, end.log_weights, subkey(key, count, 1)
        if selection.stratify is not None:
            strata = selection.stratify(lambda: process.decode(end.state))
            log_weights = jnp.where(strata.ravel() < 0, -jnp.inf, log_weights)
        top = log_weights.max()
        log_mean = top + jnp.log(jnp.exp(log_weights - top).mean())
        drawn_by = selection.reweigh(log_weights - log_mean)
        drawn, shares, spread, mergers = _select(select_key, drawn_by, strata, selection.is_graded)
        if strata is not None:
            # Weights also spread when clones move from one stratum to another, and no interval is too short for that.
            most = jnp.var(end.log_weights - start.log_weights) + CROSSING_SPREAD * events.mean()
            spread = jnp.where((strata.max() > 0) & (most < spread), most, spread)
        selecting = selection.taken & jnp.isfinite(log_mean)
        parents = jnp.where(selecting, drawn, numbers)
        state, ancestors, observable = take((end.state, record.ancestors, end.observable), parents)
        record = Record(
            record.log_growth + (log_mean + log_shared),
            ancestors,
            observable,
            record.jumps + events,
            record.spread + spread,
            record.mergers + jnp.where(selecting, mergers, 0),
        )
        return (
            count + 1,
            state,
            jnp.where(selecting, shares, log_weights - log_mean),
            record,
            drawn,
            jnp.asarray(paused),
        )

    def running(carry: Carry) -> Array:
        return ((carry[0] < intervals) | carry[5]) & jnp.isfinite(carry[3].log_growth)

    zero = jnp.zeros(())
    allowed = (steps >= 0) & (steps * intervals <= MAX_STEPS * process.parts)
    record = Record(jnp.where(allowed, zero, jnp.nan), numbers, zeros, jnp.zeros_like(numbers), zero, zero)
    carry = (jnp.int32(0), process.encode(population.configs), population.log_weights, record, numbers)
    _, state, log_weights, record, drawn, _ = lax.while_loop(running, interval, (*carry, jnp.array(False)))
    return Population(process.decode(state).astype(population.configs.dtype), log_weights), record, drawn
