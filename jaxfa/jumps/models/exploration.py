"""What a plain model does not say of itself, found by walks: how fast it moves, and how far its entries range."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import SOON_COMPILED, Compiled, jit_unoptimised
from jaxfa.core.steadiness import LEGS, LONGER, drifting
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.validation import check_model, check_shapes

WALKERS = 32
WORK = 2**21  # the jumps of one walker, times the moves and the entries that each has to look at
FURTHER = 16  # times as far a push as the typical size


class Exploration(NamedTuple):
    """The first axis of each set of configurations is the walker."""

    starts: np.ndarray
    typical: np.ndarray
    far: np.ndarray  # where walkers ended that ignored the rates. With unbounded counts, that were pushed and let go
    low: np.ndarray  # of each entry, in all that was seen
    high: np.ndarray
    drifts: np.ndarray  # whether an entry is never drawn back, like a position on an endless line
    variance: np.ndarray  # of each entry in time, along one walk
    bounds: np.ndarray  # the largest escape rate and |integrand|
    distinct: np.ndarray  # the number of different configurations that were seen
    is_open: np.ndarray  # whether some counts can grow without end
    outward: np.ndarray  # [stage, walker]: the escape rate and the integrand, on ways out that double in length

    def diverges(self, s: float) -> bool:
        """Whether G is infinite. It is at least the growth rate of a trajectory that stays in any one configuration."""
        bounds = np.fmax.reduce(-self.outward[..., 0] - s * self.outward[..., 1], axis=1)
        return bool(self.is_open and bounds[0] > 0 and np.all(bounds[1:] > 2**0.5 * bounds[:-1]))


def _walk(model: Model, configs: Any, seed: Any, jumps: Any, power: Any, pushes: Any) -> tuple[Array, Array]:
    """The samples, with their `sizes`. A move is drawn by its rate to this `power`, and none freezes a walker.

    Each walker has a push of 1, 0 or -1 on each entry, and seldom makes a move that takes their sizes the other way.
    """

    def move_on(config: Array, push: Array, uniforms: Array) -> Array:
        rates = model.rates(config)
        reached = jnp.cumsum(jnp.where(rates > 0, rates**power, 0))
        move = jnp.argmax(reached >= (1 - uniforms[0]) * reached[-1]).astype(jnp.int32)
        after = model.apply(config, move).astype(config.dtype)
        # Skipping some moves keeps the samples from being tied to the parity of the walk's length.
        chance = jnp.where(jnp.sum(push * (jnp.abs(after) - jnp.abs(config))) < 0, 1 / FURTHER, 0.9)
        # A walker that meets a fault stays there, for the check to name it.
        go = (uniforms[1] < chance) & (rates >= 0).all() & (reached[-1] > 0) & jnp.isfinite(reached[-1])
        return jnp.where(go & model.rates(after).any() if model.absorbing else go, after, config)

    def leg(configs: Array, key: Array) -> tuple[Array, Array]:
        def step(number: Array, configs: Array) -> Array:
            uniforms = jax.random.uniform(jax.random.fold_in(key, number), (len(configs), 2), jnp.float32)
            return jax.vmap(move_on)(configs, pushes, uniforms)

        return (lax.fori_loop(0, jumps, step, configs),) * 2

    samples = lax.scan(leg, jnp.asarray(configs), jax.random.split(jax.random.key(seed), LEGS))[1]
    return samples, jax.vmap(lambda configs: sizes(model, configs))(samples)


def sizes(model: Model, configs: Any) -> Array:
    """The escape rate and the integrand of each configuration. A negative rate makes the first NaN."""

    def one(config: Array) -> Array:
        rates = model.rates(config)
        return jnp.stack([jnp.where(rates >= 0, rates, jnp.nan).sum(), model.integrand(config)])

    return jax.vmap(one)(configs)


_walked = Compiled(_walk, SOON_COMPILED)


def _is_open(usual: np.ndarray, pushed: np.ndarray, met: np.ndarray, jumps: int) -> bool:
    """Whether pushed walkers got far out and were still going. Or they stuck there, where a rate is not finite."""
    totals = np.abs(pushed).reshape(*pushed.shape[:2], -1).sum(axis=-1, dtype=float)
    is_going = (totals[-1] - totals[LEGS // 2] > jumps / 4) | ~np.isfinite(met[-1, :, 0])
    return bool(np.mean(is_going) > 1 / 2 and np.abs(pushed).max() > np.abs(usual).max() + FURTHER)


def _last_sound(before: np.ndarray, samples: np.ndarray, met: np.ndarray) -> np.ndarray:
    return np.array([before, *samples])[np.isfinite(met[..., 0]).sum(axis=0), np.arange(len(before))]


def _has_come_to_rest(released: list[np.ndarray], ends: list[np.ndarray], drifts: np.ndarray) -> np.ndarray:
    """Whether two walkers that were let go at different distances have met, as they do in any steady state.

    Those that are on a slow way home keep their distance. Fast moves that undo each other can use up all their jumps.
    """
    before, after = (np.abs(np.subtract(*x) * ~drifts).reshape(len(x[0]), -1).sum(axis=1) for x in (released, ends))
    return after <= before / 2


_initial = jit_unoptimised(lambda model: jax.vmap(model.initial)(jax.random.split(jax.random.key(0), WALKERS)))


@jax.enable_x64(False)
def _starts(model: Model) -> np.ndarray:
    """A key draws other integers in 64 bits, and the bounds that a checkpoint began with must not depend on that."""
    return np.asarray(_initial(model), np.int32)


def explore(model: Model, may_be_open: bool = True) -> Exploration:
    """The same for every run of a model. This raises `ModelError` if the walks meet a fault."""
    (blank, moves), starts = check_shapes(model), _starts(model)
    check_model(model, starts)
    jumps = int(np.clip(WORK // (moves + blank.size), 4 * blank.size, 2**14)) // LEGS + 1

    def walk(configs: np.ndarray, seed: int, jumps: int, power: float = 1, pushes: Any = 0) -> Any:
        given = np.uint32(seed), np.int32(jumps), np.float32(power), pushes + 0 * starts
        samples, met = jax.device_get(_walked(model, configs, *given))
        return samples, np.asarray(met, float)

    usual = walk(starts, 0, jumps)
    if drifting(usual[0], 1).any():
        usual = walk(usual[0][-1], 1, LONGER * jumps)
    drifts = drifting(usual[0], 1)
    check_model(model, typical := usual[0][-1])
    # Every second walker pushes all of its entries up, and the others only some.
    ways = np.where(np.random.default_rng(0).random(starts.shape) < 1 / 2, np.int32(1), np.int32(-1))
    ways[::2] = 1
    pushed, outward = walk(typical, 2, jumps, 0, ways)
    if is_open := may_be_open and _is_open(usual[0], pushed[:, ::2], outward[:, ::2], jumps):
        # Another steady state may lie far above or below the first, behind a barrier.
        push = int(min(FURTHER * (blank.size + np.abs(usual[0]).max(axis=(0, 1)).sum()), 2**16)) // LEGS + 1
        way_out = walk(typical, 3, push, 0, ways)
        released = [_last_sound(typical, *(x[:legs] for x in way_out)) for legs in (LEGS, 3 * LEGS // 4)]
        wide, twin = (walk(walk(configs, 4, jumps)[0][-1], 5, jumps) for configs in released)
        is_lost = ~_has_come_to_rest(released, [wide[0][-1], twin[0][-1]], drifts)
        wide = [np.array(part) for part in wide]
        for part, home in zip(wide, usual, strict=True):
            part[:, is_lost] = home[:, is_lost]
    else:
        wide = walk(typical, 3, jumps, 0)
    check_model(model, wide[0][-1])
    seen = np.concatenate([starts, *usual[0], *wide[0]])
    ranges = seen.min(axis=0), seen.max(axis=0), drifts, usual[0][LEGS // 2 :].var(axis=0).mean(axis=0)
    met = np.concatenate([walk(starts, 0, 0)[1], usual[1], wide[1]])
    counts = np.abs(met).max(axis=(0, 1)), len(np.unique(seen, axis=0)), is_open
    stages = outward[[LEGS // 4 - 1, LEGS // 2 - 1, LEGS - 1]]
    return Exploration._make(map(np.asarray, (starts, typical, wide[0][-1], *ranges, *counts, stages)))
