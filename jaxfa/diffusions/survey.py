"""A first look at a diffusion: how fast it moves, where it can be, and whether its functions are sound there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import SOON_COMPILED, Compiled, jit_unoptimised
from jaxfa.diffusions.integrator import random_numbers, take_step
from jaxfa.diffusions.model import FUNCTIONS, Equation
from jaxfa.errors import ModelError, RunError

WALKERS = 256
MOVES = 512  # in each of four stages: two with the model's own noise, a hot one, and one that cools
PER_SWEEP = 16  # moves in which the model's fastest function forgets its value
HOTTEST = 4.0  # the factor on the noise of the hottest walker
RUNAWAY = 1e3  # times the usual spread of a coordinate, beyond which a clone is taken to have flown off


class Survey(NamedTuple):
    """What the walkers found. It depends on no key."""

    sweep_time: Any  # in which the fastest of the model's functions forgets its value
    typical: Any  # configurations that the model's own start leads to
    roamed: Any  # others, from beyond its barriers too, in rising order of the rate at which they add to A
    reach: Any  # [with the hot walkers or without, least or most, coordinate]
    centres: Any
    widths: Any  # 0 for a coordinate on which none of the model's functions depends


def _adapted(equation: Equation, s: Array, step: Array, change: Array, variance: Array, values: Array) -> Array:
    """A step in which no function changes by much of its spread, whatever its units, and nor does a weight."""
    size = len(equation.periods)
    noise, increments, integrand = values[:, size : 2 * size], values[:, 2 * size : -1], values[:, -1]
    forgotten = jnp.max(change / (2 * variance + (1e-4 * values.mean(axis=0)) ** 2 + 1e-30))
    weighing = step * (jnp.abs(s) * integrand.std() + jnp.mean((s * noise * increments) ** 2, axis=0).max()) / 4
    pace = jnp.nan_to_num(PER_SWEEP * jnp.maximum(forgotten, weighing), nan=jnp.inf)
    better = step * jnp.clip(pace**-0.25, 0.5, 1.25)
    # Functions that never change set no scale of time.
    return jnp.where(pace < 1e-2, jnp.minimum(better, jnp.maximum(step, 1)), better)


def _walk(equation: Equation, s: Array, starts: Array) -> tuple[Array, Array]:
    """The walkers after each stage, and the steps that they took in it."""
    size, places = starts.shape[1], jnp.arange(starts.size).reshape(starts.shape)
    heats = jnp.geomspace(1, HOTTEST, WALKERS)[:, None]

    def move(carry: tuple, count: Array) -> tuple[tuple, Array]:
        x, values, step, mean, variance = carry
        heat = jnp.where(count // MOVES == 2, heats, 1)
        normal, signs = (heat * each for each in random_numbers(jax.random.key(0), places, count))
        moved = jax.vmap(lambda x, normal, signs: take_step(equation, x, step, lambda _: normal, signs)[0])
        proposed = jax.vmap(equation.wrapped)(x + moved(x, normal, signs))
        new = jax.vmap(equation.values)(proposed)
        is_finite = jnp.isfinite(jnp.sum(new**2, axis=1) + jnp.sum(proposed**2, axis=1))[:, None]
        changes = jnp.where(is_finite, new - values, 0) ** 2
        # A walker whose drift changes as much as all the others' is about to blow up. It waits for a shorter step.
        is_taken = (
            is_finite & jnp.all(changes <= changes.sum(axis=0) / 2, 1, where=jnp.arange(new.shape[1]) < size)[:, None]
        )
        x, values = jnp.where(is_taken, proposed, x), jnp.where(is_taken, new, values)
        # The spread is over time too, since all walkers may share a clock.
        spread = jnp.mean((values - mean) ** 2, axis=0)
        mean, variance = mean + (values.mean(axis=0) - mean) / 32, jnp.maximum(spread, variance * (31 / 32))
        better = _adapted(equation, s, step, changes.mean(axis=0), variance, values)
        return (x, values, jnp.where(is_finite.mean() < 0.9, step / 2, better), mean, variance), step

    def stage(carry: tuple, counts: Array) -> tuple[tuple, tuple[Array, Array]]:
        carry, steps = lax.scan(move, carry, counts)
        return carry, (carry[0], steps)

    values = jax.vmap(equation.values)(starts)
    first = starts, values, jnp.asarray(2.0**-40, starts.dtype), values.mean(axis=0), values.var(axis=0)
    return lax.scan(stage, first, jnp.arange(4 * MOVES).reshape(4, MOVES))[1]


_walked = Compiled(_walk, SOON_COMPILED)
_values = jit_unoptimised(lambda equation, configs: jax.vmap(equation.values)(configs))
_flow = jit_unoptimised(lambda equation, configs: jax.vmap(equation.flow)(configs))


@jit_unoptimised
def _starts(equation: Equation) -> Array:
    keys = jax.random.split(jax.random.key(0), WALKERS)
    return jax.vmap(lambda key: equation.wrapped(jnp.asarray(equation.model.initial(key), float)))(keys)


def _values_at(equation: Equation, configs: np.ndarray) -> np.ndarray:
    """In batches of one size, which need one compilation."""
    batches = np.resize(configs, (math.ceil(len(configs) / WALKERS), WALKERS, configs.shape[1]))
    return np.concatenate([_values(equation, batch) for batch in batches])[: len(configs)]


def _function(equation: Equation, entry: Any) -> str:
    return FUNCTIONS[entry // len(equation.periods)]


def _shown(config: np.ndarray) -> str:
    return np.array2string(config, precision=4, threshold=8, separator=", ")


def check_finite(equation: Equation, configs: np.ndarray, survey: Survey | None = None) -> None:
    """Raise `ModelError` if a function is not finite at one of these, or `RunError` if that one has flown off."""
    title, configs = type(equation.model).__name__, np.asarray(configs)
    faults, distances = ~np.isfinite(_values_at(equation, configs)), np.zeros(len(configs))
    if survey is not None:
        widths = np.asarray(survey.widths, float)
        distances = np.max(np.abs(configs - np.asarray(survey.centres)) / np.where(widths, widths, np.inf), axis=1)
    if np.any(flown := distances > np.where(faults.any(axis=1), RUNAWAY, RUNAWAY**2)):
        raise RunError(f"blow-up: a clone of {title} flew off to x = {_shown(configs[flown][0])}")
    for clone, entry in np.argwhere(faults)[:1]:
        raise ModelError(f"{title}: the {_function(equation, entry)} is not finite at x = {_shown(configs[clone])}")


def _matters(equation: Equation, configs: np.ndarray, coordinate: int) -> bool:
    """Whether any function depends on this coordinate. It raises `ModelError` if one lacks its period."""
    period, unit = equation.periods[coordinate], np.eye(1, configs.shape[1], coordinate, configs.dtype)
    spread = period if period < math.inf else 1 + 4 * configs[:, coordinate].std()
    elsewhere = configs + unit * np.linspace(-spread, spread, len(configs), dtype=configs.dtype)[:, None] / 2**0.5
    values = _values_at(equation, elsewhere)
    if period < math.inf:
        misses = np.abs(_values_at(equation, elsewhere + unit * period) - values)
        # One point may lie on a discontinuity.
        for entry in np.flatnonzero(np.sum(misses > 3e-4 * np.fmax.reduce(np.abs(values)), axis=0) > 1):
            cause = f"the {_function(equation, entry)} is not periodic in its box: it changes by"
            change = f"{np.nanmax(misses[:, entry]):.2g} when coordinate {coordinate} moves by its period, {period:g}"
            raise ModelError(f"{type(equation.model).__name__}: {cause} {change}")
    return not np.array_equal(values, _values_at(equation, configs))


def _rounded(values: np.ndarray) -> np.ndarray:
    """To powers of two, so that round-off on another machine seldom changes what a checkpoint began with."""
    return 2.0 ** np.round(np.log2(values))


def survey_of(equation: Equation, s: float, step: float = 0.0) -> Survey:
    """For fields up to `s` in size. The configurations are safe starts for half a sweep, or for `step`."""
    title, starts = type(equation.model).__name__, np.asarray(_starts(equation))
    if not np.isfinite(starts).all():
        raise ModelError(f"{title}: initial gives coordinates that are not finite")
    check_finite(equation, starts)
    if not np.isfinite(_flow(equation, starts)[0]).all():
        raise ModelError(f"{title}: the noise has no finite derivative at the start, x = {_shown(starts[0])}")
    (early, typical, hot, cooled), steps = jax.device_get(_walked(equation, np.asarray(s, starts.dtype), starts))
    with np.errstate(all="ignore"):  # walkers that have run off are refused just below
        matters = np.array([_matters(equation, hot, coordinate) for coordinate in range(starts.shape[1])])
    is_line, extents = np.isinf(equation.periods), [np.abs(x - starts).max(axis=0) for x in (early, typical)]
    if np.any(matters & is_line & ((extents[1] > RUNAWAY * extents[0]) | (extents[1] > RUNAWAY**5))):
        raise ModelError(f"{title} has no steady state: it runs off to infinity. If it is periodic, give it a box")
    if (sweep_time := PER_SWEEP * float(np.median(steps[[1, 3], MOVES // 2 :], axis=1).min())) < 2.0**-40:
        raise ModelError(f"{title}: no step is short enough near x = {_shown(typical[0])}; is a force infinite there?")
    sweep_time = float(_rounded(np.array(sweep_time)))

    drift = np.asarray(_flow(equation, hot)[0])
    later = _flow(equation, hot + max(sweep_time / 2, step) * drift)[0]
    is_kept = np.linalg.norm(np.asarray(later, float) - drift, axis=1) <= np.linalg.norm(drift, axis=1) / 2
    roamed = np.where((is_kept & (np.arange(WALKERS) % 2 == 0))[:, None], hot, cooled)
    roamed = roamed[np.argsort(_flow(equation, roamed)[1], kind="stable")]
    settled, everywhere = np.r_[typical, cooled].astype(float), np.r_[starts, typical, hot, cooled]
    widths = _rounded(np.maximum(settled.std(axis=0), 1e-4 * np.abs(settled).max(axis=0) + 1e-12))
    centres = widths * np.round(settled.mean(axis=0) / widths) + 0.0
    reach = [(each.min(axis=0), each.max(axis=0)) for each in (everywhere, settled)]
    return Survey(np.asarray(sweep_time), typical, roamed, np.array(reach), centres, widths * matters)
