"""Sharing the clones' work among vector lanes and devices.

A clone's random numbers depend on its number alone, so the schedule has no effect on what the clone does.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxfa.core.fusion import look_up, overwrite, staged, stored
from jaxfa.core.propagator import flat_places, take
from jaxfa.jumps.kernels.step import BURST, Limits, Uniformised, Walkers, burst

POOL = 512  # clones that share one set of lanes; their state stays in a core's cache
LONG_SCAN = 8  # bursts


def _put(tree: Any, clones: Array, replacements: Any) -> Any:
    """The inverse of `take`, for clones that are all different."""
    return jax.tree.map(lambda values, new: overwrite(values, flat_places(values, clones), new), tree, replacements)


def _wrapped(places: Array, count: int) -> Array:
    return jnp.where(places < count, places, places - count)


def _laggards(remaining: Array, lanes: int, turn: Array) -> Array:
    """For each lane, the clone with the most steps left among a few rivals, who change from turn to turn.

    This needs no sort and no cumulative sum, which would cost as much as several jumps of all lanes.
    """
    clones, lane = len(remaining), jnp.arange(lanes)
    chosen, most = lane, jnp.full(lanes, -1.0)
    for row in range(-(-clones // lanes)):
        place = row * lanes + _wrapped(lane + lax.rem(turn * row, lanes), lanes)
        rival = _wrapped(place + lax.rem(turn * lanes, clones), clones)
        left = jnp.where(place < clones, jnp.maximum(look_up(remaining, rival), 0), -1)
        chosen, most = jnp.where(left > most, rival, chosen), jnp.maximum(left, most)
    return chosen


def _until_done(work: Callable[[Walkers], Walkers], walkers: Walkers) -> Walkers:
    return lax.while_loop(lambda walkers: jnp.any(walkers.remaining > 0), work, walkers)


def _finish_in_scans(work: Callable[[Walkers], Walkers], pace: Array, walkers: Walkers) -> Walkers:
    """All clones in step. A GPU waits for the host at each turn of a while loop, and not in a scan of fixed length."""
    steps = walkers.remaining.max()

    def turn(walkers: Walkers) -> Walkers:
        return lax.scan(lambda walkers, _: (work(walkers), None), walkers, length=LONG_SCAN)[0]

    def is_worth_a_turn(walkers: Walkers) -> Array:
        return walkers.remaining.max() * pace > steps * LONG_SCAN * BURST / 2

    return _until_done(work, lax.while_loop(is_worth_a_turn, turn, walkers))


def _finish_pool(work: Callable[[Walkers], Walkers], lanes: int, bursts: Array, walkers: Walkers) -> Walkers:
    """Work in turns on the clones that lag.

    Active clones need several times more jumps than inactive ones. In lockstep most lanes would be idle.
    """
    clones = len(walkers.remaining)
    if 4 * clones <= 5 * lanes:  # the few that are left over would cost a whole turn
        return _until_done(work, walkers)

    def turn(carry: tuple[Array, Walkers]) -> tuple[Array, Walkers]:
        number, walkers = carry
        chosen = stored(_laggards(walkers.remaining, lanes, number % clones))
        some = lax.fori_loop(0, bursts, lambda _, some: work(some), staged(take, walkers, chosen))
        moved = staged(_put, walkers._replace(number=None), chosen, some._replace(number=None))
        return number + 1, moved._replace(number=walkers.number)

    return lax.while_loop(lambda carry: jnp.any(carry[1].remaining > 0), turn, (jnp.zeros((), int), walkers))[1]


def _padded(run: Callable[[Walkers], Walkers], parts: int, walkers: Walkers) -> Walkers:
    """Apply `run` to the clones and to enough idle copies of the last that they divide into equal parts."""
    clones = len(walkers.remaining)
    if clones % parts == 0:
        return run(walkers)
    numbers = jnp.arange(clones + -clones % parts)
    walkers = take(walkers, jnp.minimum(numbers, clones - 1))
    walkers = run(walkers._replace(remaining=jnp.where(numbers < clones, walkers.remaining, 0)))
    return jax.tree.map(lambda values: values[..., :clones], walkers)


def _finish_on_device(
    on_cpu: bool, process: Uniformised, limits: Limits, key: Array, pace: Array, walkers: Walkers
) -> Walkers:
    call = staged if on_cpu else operator.call
    jumping, step = functools.partial(burst, call, process, limits, key), 1 / (process.clock_rate + limits.shift)
    work = functools.partial(process.kernel.turn, jumping, step=step)
    if not on_cpu:
        return _finish_in_scans(work, pace / process.kernel.bursts, walkers)
    # Long turns spread the cost of choosing clones, and short ones waste fewer lanes at the end.
    bursts = jnp.clip(jnp.nan_to_num(jnp.sqrt(pace)) * process.kernel.patience / 7, 1, 64)
    turns = jnp.ceil(jnp.floor(bursts) / process.kernel.bursts).astype(jnp.int32)
    finish_pool = functools.partial(_finish_pool, work, process.kernel.lanes, turns)
    pools = -(-len(walkers.remaining) // POOL)
    if pools == 1:
        return finish_pool(walkers)

    def by_pool(walkers: Walkers) -> Walkers:
        pooled = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], pools, -1), -2, 0), walkers)
        done = lax.map(finish_pool, pooled)
        return jax.tree.map(lambda x, like: jnp.moveaxis(x, 0, -2).reshape(like.shape), done, walkers)

    return _padded(by_pool, pools, walkers)


def finish(
    process: Uniformised, limits: Limits, key: Array, pace: Array, walkers: Walkers, mesh: Mesh | None
) -> Walkers:
    """Run every clone through its remaining steps, which hold about `pace` jumps, or until it pauses."""
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    run = functools.partial(_finish_on_device, platform == "cpu")
    if mesh is None or mesh.size == 1:
        return run(process, limits, key, pace, walkers)

    arrays, rest = eqx.partition(process, eqx.is_array)

    # Every device starts and ends with all clones, so that each makes the same global resampling. Were any
    # array split outside this function, XLA might split the results too, which each host must read whole.
    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)
    def sharded(arrays: Uniformised, limits: Limits, key: Array, pace: Array, walkers: Walkers) -> Walkers:
        share = len(walkers.remaining) // mesh.size
        own = take(walkers, share * lax.axis_index(mesh.axis_names) + jnp.arange(share))
        own = run(eqx.combine(arrays, rest), limits, key, pace, own)
        return jax.tree.map(lambda x: lax.all_gather(x, mesh.axis_names, axis=x.ndim - 1, tiled=True), own)

    return _padded(functools.partial(sharded, arrays, limits, key, pace), mesh.size, walkers)
