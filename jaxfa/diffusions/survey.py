"""A first look at a diffusion: how fast it moves, where it can be, and whether its functions are sound there.

It is made in float64, and holds no length or time of its own, so a change of units only rescales what it finds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.core.steadiness import LEGS, LONGER, ages, drifting
from jaxfa.diffusions import checks, phases
from jaxfa.diffusions.checks import RUNAWAY, rates_at, shown, terms_at
from jaxfa.diffusions.model import Equation
from jaxfa.diffusions.walks import PER_SWEEP, Walk, setting_out, walk
from jaxfa.errors import ModelError

FEWEST_WALKERS, MOST_WALKERS, COORDINATES = 16, 256, 2**16  # the last of all walkers together
HOTTEST = 4.0  # the factor on the noise of the hottest walker
SLOPES = 32  # coordinates up to which a step can afford the slope of each one's noise, which costs their square


class Survey(NamedTuple):
    """What the walkers found. It depends on no key."""

    sweep_time: Any  # in which the fastest of the model's functions forgets its value
    typical: Any  # configurations that the model's own start leads to
    roamed: Any  # others, from beyond its barriers too, in rising order of the rate at which they add to A
    places: Any  # of the phases that the walkers could not reach
    reach: Any  # [with the hot walkers or without, least or most, coordinate]
    centres: Any
    widths: Any  # 0 for a coordinate that never moves, or on which none of the model's functions depends
    drifts: Any  # whether each coordinate is never drawn back
    ages: Any  # whether the functions change for good as those drift


@jit_unoptimised
def _starts(equation: Equation, count: int) -> Array:
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(lambda key: equation.wrapped(jnp.asarray(equation.model.initial(key), float)))(keys)


def _rounded(values: Any) -> Any:
    """To powers of two, so that round-off on another machine seldom changes what a checkpoint began with."""
    return 2.0 ** np.round(np.log2(values))


def _widths(settled: np.ndarray, everywhere: np.ndarray) -> np.ndarray:
    """A coordinate that has come to rest gets a small share of the way that it went."""
    return _rounded(np.maximum((settled - settled[0]).std(axis=0), 1e-4 * np.ptp(everywhere, axis=0)))


def _require_steady(equation: Equation, starts: np.ndarray, early: Walk, usual: Walk, is_read: np.ndarray) -> None:
    title, (drift, noise, *_) = type(equation.model).__name__, terms_at(equation, starts)
    longest = float(early.walkers.longest)
    extents = [np.abs(each.samples[-1] - starts).max(axis=0) for each in (early, usual)]
    stride = np.max(longest * np.abs(drift) + np.sqrt(longest) * np.abs(noise), axis=0)
    has_run_off = (extents[1] > RUNAWAY * extents[0]) | (extents[1] > RUNAWAY**5 * np.where(stride, stride, np.inf))
    if np.any(is_read & np.isinf(equation.periods) & has_run_off):
        raise ModelError(f"{title} has no steady state: it runs off to infinity. If it is periodic, give it a box")
    if usual.step < longest / RUNAWAY**4:
        near = shown(usual.samples[-1, 0])
        raise ModelError(f"{title}: no step is short enough near x = {near}; is a force infinite there?")


def _require_digits(equation: Equation, centres: np.ndarray, widths: np.ndarray) -> None:
    for place in np.flatnonzero((widths > 0) & (np.abs(centres) > 2.0**40 * widths))[:1]:
        cause = f"coordinate {place} moves by about {widths[place]:.1g} around {centres[place]:.3g}"
        raise ModelError(f"{type(equation.model).__name__}: {cause}, which float64 cannot follow; shift its origin")


def _drifts(equation: Equation, last: Walk, longer: Callable[[], Walk]) -> np.ndarray:
    is_line, typical = np.isinf(equation.periods), last.samples[-1]
    # The mean height of a large interface moves too slowly to be seen, but no function notices a change in it.
    lift = is_line * np.ptp(typical, axis=0).max(initial=0, where=is_line)
    values, lifted = (checks.values_at(equation, x) for x in (typical, typical + lift))
    if lift.any() and np.all(np.abs(lifted - values) <= 1e-9 * np.abs(values).max(axis=0)):
        return is_line
    return is_line & drifting(longer().samples) if np.any(is_line & drifting(last.samples)) else is_line & False


def _is_safe(equation: Equation, configs: np.ndarray, widths: np.ndarray, step: float) -> np.ndarray:
    """Whether the drift changes little over a step of this length."""
    drift, scales = terms_at(equation, configs).drift, 1 / np.where(widths, widths, np.inf)
    change = terms_at(equation, configs + step * drift).drift - drift
    return np.linalg.norm(change * scales, axis=1) <= np.linalg.norm(drift * scales, axis=1) / 2


def _spread_over(places: np.ndarray, count: int) -> np.ndarray:
    """Copies of places that are in order of their rates of A. The two ends, which a bias favours, get the most."""
    return places[np.round(np.linspace(-1 / 2, 3 / 2, count).clip(0, 1) * (len(places) - 1)).astype(int)]


def _surveyed(equation: Equation, s: float, step: float, tick: Callable[[], object]) -> tuple[Equation, Survey]:
    size = len(equation.periods)
    count = int(np.clip(COORDINATES // size // 8 * 8, FEWEST_WALKERS, MOST_WALKERS))
    if not np.isfinite(starts := np.asarray(_starts(equation, count))).all():
        raise ModelError(f"{type(equation.model).__name__}: initial gives coordinates that are not finite")
    checks.check_finite(equation, starts)

    early = walk(equation, s, setting_out(equation, np.float64(s), starts), tick, spreading=LEGS // 2)
    usual = walk(equation, s, early.walkers, tick)
    # Walkers that lie far apart add to A at very different rates, which says nothing about the step that a run needs.
    onward = functools.partial(walk, equation, 0.0, tick=tick)
    # If only the bias confines x, the step and the spread of the walkers would otherwise raise each other without end.
    limit = jnp.maximum(usual.walkers.longest, PER_SWEEP * usual.step)
    hot = onward(usual.walkers._replace(limit=limit), heats=np.geomspace(1, HOTTEST, count)[:, None])
    cooled = onward(hot.walkers)
    typical, heated, settled = (each.samples[-1] for each in (usual, hot, cooled))
    everywhere = np.r_[starts, typical, heated, settled]
    is_read = checks.read_coordinates(equation, heated, 2 * np.ptp(everywhere, axis=0))
    _require_steady(equation, starts, early, usual, is_read)
    length = int(np.clip(LONGER * COORDINATES // starts.size // 2, 2, LONGER))
    drifts = _drifts(equation, cooled, lambda: onward(cooled.walkers, length=length))
    is_ageing = drifts.any() and ages(functools.partial(checks.values_at, equation), starts, typical, drifts)

    sweep_time, seen = PER_SWEEP * usual.step, usual.samples[LEGS // 2 :].reshape(-1, size)
    spreads = _widths(*(equation.way(seen[0], x) for x in (seen, everywhere)))
    home = phases.Home(seen, seen, spreads * (is_read & ~drifts), sweep_time)
    if any(phases.has_passed_a_wall(equation, home, walkers) for walkers in (settled, heated)):
        heated, settled, everywhere = typical, typical, np.r_[starts, typical]
    else:
        sweep_time = min(sweep_time, PER_SWEEP * cooled.step)
    home = home._replace(known=np.r_[seen, settled], sweep_time=sweep_time)
    held = phases.held_places(equation, home, s, count) if s and home.widths.any() else starts[:0]
    if len(found := phases.attractors(equation, home, max(count, 32), tick) if home.widths.any() else starts[:0]):
        # The walkers there may need a shorter step.
        there = onward(setting_out(equation, np.float64(s), _spread_over(found, count)), spreading=LEGS // 4)
        sweep_time, settled = min(sweep_time, PER_SWEEP * there.step), np.r_[settled, there.samples[-1]]
    # A step must not let the drift carry x out of a place where the bias holds it.
    costs = -phases.gains(equation, held, 0, np.inf, 0.0) if len(held) else 0.0
    sweep_time = float(_rounded(min(sweep_time, 1 / np.max(costs, initial=1 / sweep_time))))

    is_hot = _is_safe(equation, heated, home.widths, max(sweep_time / 2, step)) & (np.arange(count) % 2 == 0)
    others = np.r_[settled[count:], _spread_over(held, count) if len(held) else held]
    roamed = np.r_[np.where(is_hot[:, None], heated, settled[:count]), others]
    settled, everywhere = np.r_[typical, settled[:count], others], np.r_[everywhere, others]
    widths = _widths(settled, everywhere) * is_read
    centres = np.where(widths, widths * np.round(settled.mean(axis=0) / widths) + 0.0, settled[0])
    _require_digits(equation, centres, np.where(drifts, 0, widths))
    reach = np.array([(each.min(axis=0), each.max(axis=0)) for each in (everywhere, settled)])
    roamed = roamed[np.argsort(rates_at(equation, roamed), kind="stable")]
    shape = reach, centres, widths, drifts, np.asarray(is_ageing)
    survey = Survey(np.asarray(sweep_time), typical, roamed, np.r_[found, held], *shape)

    is_smooth = size <= SLOPES and "noise" not in equation.piecewise
    is_smooth = is_smooth and not checks.has_steep_noise(equation, np.r_[seen, roamed], sweep_time / PER_SWEEP**2)
    return dataclasses.replace(equation, has_slopes=is_smooth), survey


def survey_of(
    equation: Equation, s: float, step: float = 0.0, tick: Callable[[], object] = lambda: None
) -> tuple[Equation, Survey]:
    """The equation, with the slopes of its noise if a step can use them, and its survey for fields up to `s` in size.

    The configurations are safe starts for half a sweep, or for `step`. `tick` is called now and then.
    """
    # Walkers that have run off are refused, or left out.
    with float64_on_cpu(), np.errstate(all="ignore"):
        return _surveyed(dataclasses.replace(equation, has_slopes=False), s, step, tick)
