"""Sharing the clones' work among vector lanes and devices.

A clone's random numbers depend on its number alone, so the schedule has no effect on what the clone does.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxfa.cloning.fusion import look_up, stored
from jaxfa.cloning.process import Process
from jaxfa.cloning.step import Walkers, burst

POOL = 1024  # clones that share one set of lanes; their state stays in a core's cache
VECTOR = 64  # lanes come in multiples of this, which leaves no scalar tail in XLA's loops
FEWEST_LANES = 256  # below this the fixed cost of a step outweighs its lanes


def take(tree: Any, clones: Array) -> Any:
    """The given clones of a pytree that has the clones on its last axis."""
    clones = stored(clones)

    def one(values: Array) -> Array:
        # Indexing the flat array keeps XLA from choosing a transposed layout for the result.
        starts = jnp.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
        return look_up(values.ravel(), starts + clones)

    return stored(jax.tree.map(one, tree))


def _places(remaining: Array) -> Array:
    """Each clone's place in line: those that lag more than average, then the others, then those that are done."""
    busy = remaining > 0
    lagging = stored(remaining > remaining.sum() / busy.sum())
    counts = jnp.cumsum(lagging + (busy.astype(jnp.int32) << 16))
    lagging_so_far, busy_so_far = counts & 0xFFFF, counts >> 16
    place = jnp.where(lagging, lagging_so_far, lagging_so_far[-1] + busy_so_far - lagging_so_far)
    return stored(jnp.where(busy, place, busy_so_far[-1] + jnp.arange(1, len(busy) + 1) - busy_so_far) - 1)


def _until_done(work: Callable[[Walkers], Walkers], walkers: Walkers) -> Walkers:
    return lax.while_loop(lambda walkers: jnp.any(walkers.remaining > 0), work, walkers)


def _finish_pool(work: Callable[[Walkers], Walkers], bursts: Array, walkers: Walkers) -> Walkers:
    """Work in turns on the three fifths of the clones that lag most.

    Active clones need several times more jumps than inactive ones. In lockstep most lanes would be idle.
    """
    clones = len(walkers.remaining)
    lanes = max(FEWEST_LANES, VECTOR * round(0.6 * clones / VECTOR))
    if lanes >= clones:
        return _until_done(work, walkers)

    def turn(walkers: Walkers) -> Walkers:
        place = _places(walkers.remaining)
        chosen = jnp.zeros(lanes, int).at[place].set(jnp.arange(clones), mode="drop", unique_indices=True)
        some = lax.fori_loop(0, bursts, lambda _, some: work(some), take(walkers, chosen))
        moved = take(some, jnp.minimum(place, lanes - 1))
        return jax.tree.map(lambda new, old: jnp.where(place < lanes, new, old), moved, walkers)

    return _until_done(turn, walkers)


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
    on_cpu: bool, process: Process, shift: Array, key: Array, pace: Array, walkers: Walkers
) -> Walkers:
    work = functools.partial(burst, process, shift, key)
    if not on_cpu:
        return _until_done(work, walkers)
    # Long turns spread the cost of choosing clones, and short ones waste fewer lanes at the end.
    finish_pool = functools.partial(
        _finish_pool, work, jnp.clip(jnp.nan_to_num(jnp.sqrt(pace)) / 4, 1, 64).astype(jnp.int32)
    )
    pools = -(-len(walkers.remaining) // POOL)
    if pools == 1:
        return finish_pool(walkers)

    def by_pool(walkers: Walkers) -> Walkers:
        pooled = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], pools, -1), -2, 0), walkers)
        done = lax.map(finish_pool, pooled)
        return jax.tree.map(lambda x, like: jnp.moveaxis(x, 0, -2).reshape(like.shape), done, walkers)

    return _padded(by_pool, pools, walkers)


def finish(process: Process, shift: Array, key: Array, pace: Array, walkers: Walkers, mesh: Mesh | None) -> Walkers:
    """Run every clone through its remaining steps, which hold about `pace` jumps."""
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    run = functools.partial(_finish_on_device, platform == "cpu")
    if mesh is None or mesh.size == 1:
        return run(process, shift, key, pace, walkers)

    arrays, rest = eqx.partition(process, eqx.is_array)

    # Every device starts and ends with all clones, so that each makes the same global resampling. Were any
    # array split outside this function, XLA might split the results too, which each host must read whole.
    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)
    def sharded(arrays: Process, shift: Array, key: Array, pace: Array, walkers: Walkers) -> Walkers:
        share = len(walkers.remaining) // mesh.size
        own = take(walkers, share * lax.axis_index(mesh.axis_names) + jnp.arange(share))
        own = run(eqx.combine(arrays, rest), shift, key, pace, own)
        return jax.tree.map(lambda x: lax.all_gather(x, mesh.axis_names, axis=x.ndim - 1, tiled=True), own)

    return _padded(functools.partial(sharded, arrays, shift, key, pace), mesh.size, walkers)
