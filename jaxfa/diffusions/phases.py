"""Places where a diffusion can stay, behind barriers of any height.

Heating cannot find them all, since no temperature is high enough for every model. So the barriers are jumped instead.
Walkers are thrown up to a million times their usual spread, and the drift alone then brings them to rest. A place where
the bias can hold x against the drift is looked for along the same directions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import SOON_COMPILED, Compiled
from jaxfa.diffusions.checks import RUNAWAY, rates_at, terms_at
from jaxfa.diffusions.model import Equation
from jaxfa.diffusions.walls import is_open

WORK = 2**23  # coordinates of all walkers times their steps, or of all points on the rays
PULLS = 1 / 4, 1 / 64  # shares of its distance by which a resting place is disturbed, for wide basins and narrow ones
APART = 2.0  # widths beyond all walkers, from which a place is new


class Home(NamedTuple):
    """What the walkers that followed the model's own noise have seen."""

    configs: np.ndarray  # of the typical walkers, at several times
    known: np.ndarray  # and wherever heating has led
    widths: np.ndarray  # 0 for a coordinate that is to be left alone
    sweep_time: float


def _relax(
    equation: Equation, x: Array, origins: Array, scales: Array, step: Array, steps: Array
) -> tuple[Array, Array]:
    """Where the drift alone takes x, and its mean distance from the origins on the second half of the way.

    Each walker has Runge–Kutta steps of its own length. `scales` turn the coordinates into widths.
    """

    def one(x: Array, origin: Array) -> tuple[Array, Array]:
        def move(number: Array, carry: tuple) -> tuple:
            x, step, squares, time = carry

            def stage(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], Array]:
                slope = equation.terms(x + weights[0] * step * carry[0]).drift
                return (slope, carry[1] + weights[1] * step * slope), slope

            tableau = jnp.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
            (_, moved), slopes = lax.scan(stage, (0 * x, 0 * x), tableau)
            error, length = (jnp.max(jnp.abs(each) * scales) for each in (step * (slopes[-1] - slopes[0]), moved))
            is_taken = error < 1 / 64 + length / 2
            x, counts = jnp.where(is_taken, x + moved, x), is_taken * (number >= steps // 2) * step
            square = jnp.sum((equation.way(origin, x) * scales) ** 2)
            # A walker that is exactly at rest must not let its step overflow.
            growth = jnp.where(is_taken, jnp.where(length > 0, 1.25, 1), 1 / 4)
            return x, step * growth, squares + counts * square, time + counts

        x, _, squares, time = lax.fori_loop(0, steps, move, (x, step, 0.0, 0.0))
        return equation.wrapped(x), jnp.sqrt(squares / time)

    return jax.vmap(one)(x, origins)


_relaxed = Compiled(_relax, SOON_COMPILED)


def _directions(equation: Equation, home: Home, count: int) -> np.ndarray:
    """In pairs of opposites, each of which moves no coordinate by more than its width.

    Half of them change A the fastest, or move all coordinates alike. The rest are those in which x fluctuates. Either
    kind keeps to a conserved sum, which a noisy coordinate cannot enter.
    """
    rng, rates = np.random.default_rng(0), rates_at(equation, home.configs)
    offsets, is_noisy = equation.way(home.configs[0], home.configs), terms_at(equation, home.configs).noise.any(0)
    response = (rates - rates.mean()) @ (offsets - offsets.mean(axis=0))
    found = np.subtract(*offsets[rng.integers(len(offsets), size=(2, count // 2))])
    found[::4], found[2::8], found[6::8] = response, *(is_noisy * home.widths * x for x in (np.sign(response), 1))
    found *= home.widths > 0
    sizes = np.max(np.abs(found) / np.where(home.widths, home.widths, np.inf), axis=1, keepdims=True)
    return np.repeat(found / np.where(sizes, sizes, np.inf), 2, axis=0) * np.resize([1, -1], (count, 1))


def _is_new(equation: Equation, home: Home, places: np.ndarray) -> np.ndarray:
    known, found = (equation.way(home.known[0], x) for x in (home.known, places))
    beyond = np.maximum(found - known.max(axis=0), known.min(axis=0) - found) > APART * home.widths
    return np.isfinite(places).all(axis=1) & np.any(beyond & (home.widths > 0), axis=1)


def _reachable(equation: Equation, home: Home, places: np.ndarray, most: int) -> np.ndarray:
    """At most so many of these places, from the lowest rate of A to the highest, if no wall lies in the way."""
    if not len(places):
        return places
    origin, cells = home.configs[0], np.round(places / np.where(home.widths, APART * home.widths, np.inf))
    places = places[np.unique(cells, axis=0, return_index=True)[1]]
    ranks = np.unique(np.linspace(0, len(places) - 1, most).round().astype(int))
    places = places[np.argsort(rates_at(equation, places), kind="stable")[ranks]]
    ways = equation.way(origin, places)
    return places[[is_open(equation, origin, origin + way, home.widths) for way in ways]]


def has_passed_a_wall(equation: Equation, home: Home, walkers: np.ndarray) -> bool:
    """Whether any of those that went the furthest has done so, as a hot one can in a long step."""
    new = walkers[_is_new(equation, home, walkers)]
    ways = equation.way(home.configs[0], new)
    ranks = np.argsort(-np.linalg.norm(ways / np.where(home.widths, home.widths, np.inf), axis=1))
    furthest = ways[ranks[: max(1, len(walkers) // 64)]]
    return not all(is_open(equation, home.configs[0], home.configs[0] + way, home.widths) for way in furthest)


def attractors(equation: Equation, home: Home, count: int, tick: Callable[[], object]) -> np.ndarray:
    """Points of the fixed points and cycles that so many throws find, and that the walkers have not reached.

    A walker that is still on its slow way home is no phase. It stays nearer if it is pulled in, and further if it is
    pushed out, whereas one in a phase returns to the same distance from both sides.
    """
    origins, scales = np.resize(home.configs, (count, len(home.widths))), 1 / np.where(home.widths, home.widths, np.inf)
    steps = np.int32(np.clip(WORK // origins.size, 256, 4096))

    def relaxed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tick()
        return jax.device_get(_relaxed(equation, x, origins, scales, np.float64(home.sweep_time), steps))

    # The golden ratio spreads the lengths evenly within each kind of direction.
    lengths = APART * RUNAWAY ** (2 * (np.arange(count)[:, None] // 2 * 0.618 % 1))
    places, distances = relaxed(origins + lengths * _directions(equation, home, count))
    is_new, holds = _is_new(equation, home, places), np.zeros(count, bool)
    for pull in PULLS if is_new.any() else ():
        way = pull * equation.way(origins, places)
        misses = [np.abs(relaxed(places + sign * way)[1] - distances) for sign in (-1, 1)]
        holds |= np.max(misses, axis=0) < pull / 4 * distances
    return _reachable(equation, home, places[is_new & holds], max(4, count // 8))


def gains(equation: Equation, configs: np.ndarray, speeds: Any, leeway: Any, s: Any) -> np.ndarray:
    """The rate at which a path gains log weight at each point, less the cost of the noise that keeps x on it.

    A coordinate that has no noise must follow its drift, within `leeway`.
    """
    drift, noise, increments, integrand = terms_at(equation, configs)
    misses = np.abs(speeds - drift)
    costs = np.where(noise == 0, np.where(misses <= leeway, 0, np.inf), (misses / noise) ** 2 / 2)
    return -s * (integrand + np.sum(increments * speeds, axis=-1)) - costs.sum(axis=-1)


def held_places(equation: Equation, home: Home, s: float, count: int) -> np.ndarray:
    """Places where staying put gains as much as at home, at a field of this size, with a valley in between.

    Where the gain rises all the way, selection leads the clones there by itself.
    """
    size, sweep_time = len(home.widths), home.sweep_time
    centre = home.configs[0] + equation.way(home.configs[0], home.configs).mean(axis=0)
    axes = np.diag(home.widths) if size <= count // 8 else np.zeros((0, size))
    rays, found = np.r_[axes, -axes, _directions(equation, home, count)], [np.zeros((0, size))]
    rays = np.unique(rays, axis=0)
    lengths = np.geomspace(1 / 4, RUNAWAY**2, int(np.clip(WORK / 8 // rays.size, 64, 2**16)))
    points, fields = centre + lengths[:, None, None] * rays, np.array([-s, s])[:, None, None]
    for gain in np.nan_to_num(gains(equation, points, 0, home.widths / sweep_time / 4, fields), nan=-np.inf):
        is_peak = (gain[1:-1] > gain[:-2]) & (gain[1:-1] >= gain[2:])
        # Keeping x in one place costs about as much as its fastest rate, so gains within that count as equal.
        valleys, best = np.minimum.accumulate(gain)[1:-1], np.maximum.accumulate(gain)[:-2]
        is_held = is_peak & (gain[1:-1] > np.maximum(best, gain[0].max()) - 1 / sweep_time)
        found.append(points[1:-1][is_held & (gain[1:-1] > valleys + 1 / sweep_time)])
    places = np.concatenate(found)
    return _reachable(equation, home, places[_is_new(equation, home, places)], max(4, count // 8))


class Spring(NamedTuple):
    """A force that makes x relax to `place` in this `time`, and the lower bound on G that holding x there gives."""

    bound: float
    place: np.ndarray
    time: float


def best_spring(equation: Equation, places: np.ndarray, sweep_time: float, s: float) -> Spring | None:
    """The bound is what x gains, less the cost of the force (Donsker and Varadhan, 1975).

    It needs constant noise in every coordinate. Under the spring x is then Gaussian, and carries no current.
    """
    if not len(places) or "noise" not in equation.constants or not (noise := terms_at(equation, places[0]).noise).all():
        return None
    count, times = int(np.clip(WORK / 32 // places.size, 16, 4096)), sweep_time * 2.0 ** np.arange(-6, 9)[:, None, None]
    normal = np.random.default_rng(0).normal(size=(count, 1, 1, len(noise)))
    offsets = noise * np.sqrt(times / 2) * np.array([normal, -normal])
    costs = -gains(equation, places + offsets, -offsets / times, np.inf, 0.0).mean(axis=0)
    found = -s * terms_at(equation, places + offsets).integrand.mean(axis=0) - costs
    # The last term leaves room for the bias of a time step.
    bounds = np.nan_to_num(found.mean(0) - 5 * found.std(0) / count**0.5 - costs.mean(0) / 128, nan=-np.inf)
    time, place = np.unravel_index(bounds.argmax(), bounds.shape)
    return Spring(float(bounds.max()), places[place], times[time].item())
