"""From a model and a duration to a `Course`: a pilot with no bias shows the rows, the time step and the control."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.analysis.step_bias import RATIO
from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.core.identity import far_and_wide, model_program
from jaxfa.core.protocols import knots_for, require_period
from jaxfa.core.system import System
from jaxfa.core.varying import Varying, at_first, period_of
from jaxfa.diffusions.checks import has_steep_noise
from jaxfa.diffusions.clocked import Clocked
from jaxfa.diffusions.model import Diffusion, equation_of
from jaxfa.diffusions.particles.model import Particles
from jaxfa.diffusions.particles.system import ParticleSystem
from jaxfa.diffusions.series import SeriesPotential
from jaxfa.diffusions.survey import SLOPES
from jaxfa.diffusions.system import EquationSystem
from jaxfa.errors import ModelError, RunError, SettingError, require_positive
from jaxfa.finite.passes import Course, fixed_starts, rows_of
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.timed.controls import control_for
from jaxfa.jumps.timed.system import PeriodicJumps, TimedJumps

FEWEST_ROWS, MOST_ROWS = 16, 512
LAST_HALVINGS = 6  # of the last row of a jump process, in which the best control falls steeply to 0
MOST_STEPS = 2**20
PILOT_ENTRIES = 2**14  # in all of its clones


class Pilot(NamedTuple):
    configs: np.ndarray  # [knot, clone]
    totals: np.ndarray  # of A
    events: float  # of a clone


def _pilot(system: System, knots: np.ndarray) -> Pilot:
    clones = int(np.clip(PILOT_ENTRIES // system.blank().size, 32, 512))
    system.check(starts := fixed_starts(system, clones))
    course, seed = Course(system, knots, None), np.random.SeedSequence(1)
    rows = list(rows_of(course, 0.0, course.no_control, starts, 1, seed))
    events = sum(float(row.moved.events.mean()) for row in rows)
    return Pilot(np.array([starts, *(row.moved.configs for row in rows)]), rows[-1].cloud.totals[0], events)


def _knots(system: System, configs: np.ndarray, duration: float, rows: float) -> np.ndarray:
    is_clocked = isinstance(system.model, Clocked)
    configs = configs.reshape(configs.size // system.blank().size, *system.blank().shape)
    model, configs = (system.named, configs[:, :-1]) if is_clocked else (system.model, configs)
    return knots_for(model, configs, duration, int(np.clip(rows, FEWEST_ROWS, MOST_ROWS)))


def _first_knots(system: System, duration: float) -> np.ndarray:
    return _knots(system, fixed_starts(system, 16), duration, 0)


@jit_unoptimised
def _increments(system: TimedJumps, configs: Any) -> tuple[Any, Any]:
    """The largest of the allowed moves, and whether they are all that is added to A, and are integers."""

    def one(model: Any, config: Any) -> tuple[Any, Any]:
        increments = jnp.where(model.rates(config) > 0, model.increments(config), 0)
        return jnp.abs(increments).max(), jnp.all(increments % 1 == 0) & (model.integrand(config) == 0)

    largest, is_integer = jax.vmap(lambda config: system.at_some_times(one, config))(configs)
    return largest.max(), is_integer.all()


def _jumping(system: TimedJumps) -> Course:
    """A row holds half a sweep at most, and less where many jumps at once would make its weights uneven."""
    pilot = _pilot(system, first := _first_knots(system, duration := float(system.duration)))
    system.check(pilot.configs[-1])
    # Under thinning each row costs a turn or two, whether or not there is a jump.
    jumps = max(0, pilot.events - 1.5 * len(first) * system.varies)
    knots = _knots(system, pilot.configs, duration, max(2 * jumps / system.blank().size, 3 * jumps**0.5))
    largest, is_integer = _increments(system, np.r_[pilot.configs[-1], far_and_wide(system)])
    is_integer = bool(is_integer) and not np.any(pilot.totals % 1)
    return Course(system, knots, control_for(system, first, pilot.configs), float(largest), is_integer)


def _differ(one: Pilot, other: Pilot) -> bool:
    """Whether the mean or the spread of A, or of the size of the last configuration, tells two pilots apart."""
    pair = [np.array([x.totals, np.abs(x.configs[-1]).sum(axis=1)]) for x in (one, other)]
    sizes = np.tile(np.abs(pair[1]).mean(axis=1), 2)
    pair = [np.r_[x, np.abs(x - np.median(pair[1], axis=1, keepdims=True))] for x in pair]
    noise = np.sqrt(2 * np.minimum(*(x.var(axis=1) for x in pair)) / len(one.totals))
    return not np.all(np.abs(pair[0].mean(axis=1) - pair[1].mean(axis=1)) <= 4 * noise + sizes / 100)


@np.errstate(all="ignore")
def _with_a_step(system: System, knots: np.ndarray) -> tuple[System, Pilot]:
    """The step is shortened until it is stable, and a pilot cannot tell it from a shorter one."""
    coarse, failure = None, None
    while knots[-1] / system.time_step < MOST_STEPS:
        try:
            fine = _pilot(system, knots)
        except (ModelError, RunError) as error:
            fine, failure = None, error
        if coarse and fine and not _differ(coarse, fine):
            return system.with_step(RATIO * system.time_step), fine
        coarse, system = fine, system.with_step(system.time_step / RATIO)
    cause = f"{type(system.named).__name__} needs over {MOST_STEPS} steps for this duration, or it runs off to infinity"
    raise RunError(f"blow-up: {cause}" + f" ({failure})" * (coarse is None))


def _diffusing(model: Any, duration: float, step: float | None) -> Course:
    equation = equation_of(Clocked.of(model, False) if isinstance(model, Varying) else model)
    system = EquationSystem(
        equation.model, np.asarray(step or duration), dataclasses.replace(equation, has_slopes=False)
    )
    model_program(system)
    knots = _first_knots(system, duration)
    system.check(fixed_starts(system, 16))
    if step is None:
        system, pilot = _with_a_step(system.with_step(duration / FEWEST_ROWS), knots)
    else:
        pilot = _pilot(system, knots)
    seen = pilot.configs.reshape(-1, len(equation.periods))
    is_smooth = seen.shape[1] <= SLOPES and "noise" not in equation.piecewise
    if is_smooth and not has_steep_noise(equation, seen[:: len(knots)], system.time_step / RATIO):
        system = eqx.tree_at(lambda x: x.equation, system, equation)
    # Powers of two let runs that differ a little share their compiled code.
    widths = 2.0 ** np.round(np.log2(seen.std(axis=0) + 1e-300)) * (np.ptp(seen, axis=0) > 0)
    widths[-1] *= not isinstance(model, Varying)
    is_line = np.isinf(equation.periods)
    centres = is_line * widths * np.round(seen.mean(axis=0) / np.where(widths, widths, 1)) + 0.0
    form = SeriesPotential(equation.periods, centres, np.where(is_line, widths, widths > 0))
    return Course(system, _knots(system, seen, duration, duration / system.time_step / 4), form)


def require_kind(model: Any) -> Any:
    """The model, or that of a `Varying` at time 0, if it is of a known kind."""
    if isinstance(model, Varying) and not isinstance(first := at_first(model), Model | Diffusion):
        raise ModelError(f"{type(model).__name__}: at must give a jaxfa.Model or a jaxfa.Diffusion, not {first!r}")
    if not isinstance(model, Model | Diffusion | Particles | Varying):
        kinds = "a jaxfa.Model, a jaxfa.Diffusion, jaxfa.Particles or jaxfa.Varying"
        raise SettingError("model", f"must be {kinds}, not {model!r}")
    return at_first(model)


def course_of(model: Any, duration: float, step: float | None = None) -> Course:
    """Call it in float64 mode. The course has the default control, and for a diffusion the step of the twin."""
    step, first = None if step is None else require_positive("step", step), require_kind(model)
    if isinstance(first, Diffusion):
        return _diffusing(model, duration, step)
    if isinstance(model, Particles):
        system = ParticleSystem.of(model, step)
        knots = _knots(system, np.zeros(0), duration, 4 * duration / system.sweep_time)
        return Course(system, knots, system.default_control())
    if step is not None:
        raise SettingError("step", "belongs to diffusions, and a jump process has no time step")
    model_program(system := TimedJumps.of(model, duration))
    knots = (course := _jumping(system)).knots
    last = duration - (duration - knots[-2]) * 0.5 ** np.arange(1, 1 + LAST_HALVINGS)
    return course._replace(knots=np.union1d(knots, last))


@float64_on_cpu()
def periodic_jumps(model: Varying) -> PeriodicJumps:
    model_program(system := TimedJumps.of(model, period := period_of(model)))
    require_period(model, fixed_starts(system, 16), period)
    return PeriodicJumps(model, system.duration, *jax.device_get(_jumping(system)[1:3]))
