"""Walkers that follow a diffusion with no bias, and find their own time step in whatever units it has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.compilation import SOON_COMPILED, Compiled
from jaxfa.core.steadiness import LEGS
from jaxfa.diffusions.integrator import random_numbers, take_step
from jaxfa.diffusions.model import Equation

MOVES = 32  # in a leg
PER_SWEEP = 16  # moves in which the model's fastest function forgets its value
EXTREME = 2.0**332  # about 1e100. The first step is looked for between its inverse and this


class Walkers(NamedTuple):
    x: Any  # [walker, coordinate]
    values: Any  # of the model's functions there
    step: Any
    mean: Any  # of each function, over the walkers and their latest moves
    variance: Any
    moves: Any  # so far, which picks the random numbers
    longest: Any  # the step beyond which the start was not followed accurately
    limit: Any  # of the step


def _proposal(equation: Equation, walkers: Walkers, heats: Any) -> tuple[Array, Array]:
    """Where a step leads, and the model's functions there."""
    x, places = walkers.x, jnp.arange(walkers.x.size).reshape(walkers.x.shape)
    normal, signs = (heats * each for each in random_numbers(jax.random.key(0), places, walkers.moves))
    moved = jax.vmap(lambda x, normal, signs: take_step(equation, x, walkers.step, lambda _: normal, signs)[0])
    proposed = jax.vmap(equation.wrapped)(x + moved(x, normal, signs))
    return proposed, jax.vmap(equation.values)(proposed)


def _weighing(equation: Equation, s: Array, step: Array, values: Array) -> Array:
    """How much a step spreads the log weights at the field s."""
    _, noise, increments, integrand = equation.parts(values)
    return step * (jnp.abs(s) * integrand.std() + jnp.mean((s * noise * increments) ** 2, axis=0).max()) / 4


def _roughness(equation: Equation, walkers: Walkers, squared_changes: Array) -> Array:
    """How poorly a step follows the dynamics. This needs no spread among the walkers, and so serves from the start."""
    drift, noise, *_ = equation.parts(jnp.sqrt(jnp.mean(walkers.values**2, axis=0)))
    drift_change, noise_change, *_ = equation.parts(jnp.sqrt(squared_changes))
    reach = walkers.step * drift + jnp.sqrt(walkers.step) * noise
    turning = jnp.where(reach > 0, walkers.step * drift_change / reach, 0)
    # Noise that jumps would change as much in a step of any length.
    fading = jnp.where((noise > 0) & ("noise" not in equation.piecewise), noise_change / noise, 0)
    return jnp.max(jnp.stack([turning, fading**2, (4 * reach / np.array(equation.periods)) ** 2])) / 2


def _first_step(equation: Equation, s: Array, x: Array) -> Walkers:
    values = jax.vmap(equation.values)(x)
    blank = Walkers(
        x, values, 0.0, values.mean(axis=0), values.var(axis=0), jnp.int32(0), 0.0, jnp.asarray(np.float64(np.inf))
    )

    def is_accurate(step: Array) -> Array:
        new = _proposal(equation, walkers := blank._replace(step=step), 1.0)[1]
        roughness = _roughness(equation, walkers, jnp.mean((new - values) ** 2, axis=0))
        return (PER_SWEEP * jnp.maximum(roughness, _weighing(equation, s, step, new)) <= 1) & (step < EXTREME)

    longest = lax.while_loop(is_accurate, lambda step: 16 * step, jnp.asarray(1 / EXTREME))
    # If nothing ever changes, any step is exact. In this one the drift is as strong as the noise.
    drift, noise, *_ = equation.parts(jnp.mean(values**2, axis=0))
    balanced = jnp.min(jnp.where(drift * noise > 0, noise / drift, jnp.inf))
    longest = jnp.where(longest < EXTREME, longest, jnp.where(jnp.isfinite(balanced), balanced, 1))
    return blank._replace(step=longest / 16, longest=longest)


def _leg(equation: Equation, s: Array, walkers: Walkers, heats: Array, is_spreading: Array) -> tuple[Walkers, Array]:
    """The step adapts until no function changes by much of its spread, and nor does a weight.

    While the walkers are spreading out from their start it need only be accurate. One that began on a discontinuity
    would otherwise shrink for ever.
    """

    def move(walkers: Walkers, _: None) -> tuple[Walkers, Array]:
        (proposed, new), step = _proposal(equation, walkers, heats), walkers.step
        is_finite = jnp.isfinite(jnp.sum(new**2, axis=1) + jnp.sum(proposed**2, axis=1))[:, None]
        changes = jnp.where(is_finite, new - walkers.values, 0) ** 2
        # A walker whose drift changes as much as all the others' is about to blow up. It waits for a shorter step.
        lurches = equation.parts(changes).drift
        is_wild = (lurches > lurches.sum(axis=0) / 2) & (step**2 * lurches > (proposed - walkers.x) ** 2)
        is_taken = is_finite & ~is_wild.any(axis=1, keepdims=True)
        x, values = jnp.where(is_taken, proposed, walkers.x), jnp.where(is_taken, new, walkers.values)
        # The spread is over time too, since all walkers may share a clock.
        variance = jnp.maximum(jnp.mean((values - walkers.mean) ** 2, axis=0), walkers.variance * (31 / 32))
        mean, change = walkers.mean + (values.mean(axis=0) - walkers.mean) / 32, changes.mean(axis=0)
        forgotten = jnp.max(jnp.where(change > 0, change / (2 * variance + (1e-4 * values.mean(axis=0)) ** 2), 0))
        pace = jnp.where(is_spreading, _roughness(equation, walkers, change), forgotten)
        pace = jnp.nan_to_num(PER_SWEEP * jnp.maximum(pace, _weighing(equation, s, step, values)), nan=jnp.inf)
        better = step * jnp.clip(pace**-0.25, 0.5, 1.25)
        # Functions that never change set no scale of time.
        better = jnp.where(pace < 1e-2, jnp.minimum(better, jnp.maximum(step, walkers.longest)), better)
        better = jnp.where(is_finite.mean() < 0.9, step / 2, jnp.minimum(better, walkers.limit))
        return Walkers(x, values, better, mean, variance, walkers.moves + 1, walkers.longest, walkers.limit), step

    return lax.scan(move, walkers, length=MOVES)


setting_out, _walked = Compiled(_first_step, SOON_COMPILED), Compiled(_leg, SOON_COMPILED)


class Walk(NamedTuple):
    walkers: Walkers  # at the end
    samples: np.ndarray  # [leg, walker, coordinate]
    step: float  # the usual one in its second half


def walk(
    equation: Equation,
    s: float,
    walkers: Walkers,
    tick: Callable[[], object],
    heats: Any = 1.0,
    spreading: int = 0,
    length: int = 1,
) -> Walk:
    """`heats` multiply each walker's noise. The first `spreading` legs leave a start, and `length` stretches all."""
    heats, samples, steps = np.ones((len(walkers.x), 1)) * heats, [], []
    for leg in range(LEGS * length):
        walkers, taken = _walked(equation, np.float64(s), walkers, heats, np.bool_(leg < spreading))
        steps.append(np.asarray(taken))
        samples += [np.asarray(walkers.x)] * ((leg + 1) % length == 0)
        tick()
    return Walk(walkers, np.array(samples), float(np.median(steps[len(steps) // 2 :])))
