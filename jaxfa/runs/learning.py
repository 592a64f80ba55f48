"""Rounds of feedback: run the clones, update the control, and stop when it has settled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxfa.errors import RunError
from jaxfa.feedback import fixed_point_update, lineage_update, moment_update, variance_update
from jaxfa.feedback.parameters import flatten
from jaxfa.feedback.variance import LONG, SHORT
from jaxfa.models.base import Model
from jaxfa.models.ring import RingModel
from jaxfa.potentials.base import RingPotential
from jaxfa.potentials.window import WindowPotential, move_window
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.rounds import ROWS, Round, cloning_round, exploring_round, learners, steps_per_row
from jaxfa.runs.settings import Settings
from jaxfa.runs.starts import mixed, refreshed, selected

FEWEST_ROUNDS, MOST_ROUNDS = 4, 40
FEWEST_CUSTOM_ROUNDS = 20  # a network's first steps are short, which must not pass for having settled
SETTLED = 0.05  # change in U/2 below which learning stops

_fixed_point, _lineage = eqx.filter_jit(fixed_point_update), eqx.filter_jit(lineage_update)
_moments, _variance = eqx.filter_jit(moment_update), eqx.filter_jit(variance_update)


class Learning(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray  # a row per round, with the columns of `History`
    configs: np.ndarray
    interval: float


def _is_finished(history: np.ndarray, settings: Settings) -> bool:
    """Whether learning has made the rounds asked for, or else has settled or reached the floor set by its noise."""
    if settings.iterations is not None:
        return len(history) >= settings.iterations
    if len(history) < (FEWEST_ROUNDS if isinstance(settings.control, RingPotential) else FEWEST_CUSTOM_ROUNDS):
        return False
    _, variance, change = history.T
    small = len(history) >= 2 * FEWEST_ROUNDS and change[-3:].max() < 6 * SETTLED
    at_floor = small and change[-1] > change[-3] / 1.5
    improving = variance[-1] < variance[-2] / 1.5 and variance[-1] > 1e-4 * variance[0]
    return (change[-2:].max() < SETTLED or at_floor) and not improving or len(history) >= MOST_ROUNDS


def _counts_windows(model: Model, settings: Settings) -> bool:
    """Whether the update is S10 or S11 as the paper has them."""
    return (
        settings.update != "variance"
        and isinstance(model, RingModel)
        and isinstance(settings.control, WindowPotential)
        and move_window(model, settings.control.d)[1] <= model.L
    )


def _improve(engine: Engine, settings: Settings, sweep_time: float, state: Learning) -> tuple[Round, Any]:
    """Run one round under the engine's control, and apply the rule that the settings name."""
    model, control, number = engine.model, engine.control, len(state.history)
    assert control is not None

    def scalar(value: float) -> Any:
        return np.asarray(value, engine.float)

    if _counts_windows(model, settings):
        assert isinstance(model, RingModel) and isinstance(control, WindowPotential)
        # These rules count windows, so their noise falls only with the length of a round. A long run earns longer ones.
        steps = steps_per_row(engine, sweep_time, max(0.5, (settings.time or 0) / (32 * ROWS * sweep_time)))
        run = cloning_round(engine, state.configs, number, steps, state.interval)
        if settings.damping is None:
            return run, _fixed_point(model, control, run.paths)
        return run, _lineage(model, control, run.paths, scalar(settings.damping))

    steps = steps_per_row(engine, sweep_time)
    configs = refreshed(engine, state.configs, number) if number else state.configs
    if settings.update == "variance":
        run = exploring_round(engine, configs, number, steps, hold=SHORT * LONG)
        spacing = steps / (engine.clock_rate * math.exp(run.growth))
        return run, _variance(model, control, scalar(engine.s), run.paths, scalar(spacing))
    run = exploring_round(engine, configs, number, steps, hold=1)
    # The paper's a = ½ makes S10 into S11, so that is the full step.
    return run, _moments(model, control, run.paths, scalar(2 * (settings.damping or 0.5)))


def learn(
    engine: Engine,
    settings: Settings,
    sweep_time: float,
    journal: Journal,
    name: str,
    report: Callable[[float], None],
) -> Learning:
    """Improve `settings.control`, which `engine` must be under."""
    assert settings.control is not None
    parameters, build = flatten(settings.control)

    def start() -> Learning:
        configs = mixed(engine, Stream.LEARNING, learners(engine))
        if _counts_windows(engine.model, settings):
            # These rules need a steady state, and on a long ring the starts take many of their short rounds to relax.
            configs = selected(engine, configs, sweep_time)
        return Learning(np.asarray(parameters), np.zeros((0, 3)), configs, 1.0)

    def step(state: Learning) -> Learning | None:
        if _is_finished(state.history, settings):
            return None
        current = engine.under(build(state.parameters)) if len(state.history) else engine
        run, improved = _improve(current, settings, sweep_time, state)
        updated = np.asarray(flatten(improved)[0])
        if not np.isfinite(updated).all():
            raise RunError(f"learning-diverged: at s = {engine.s:g} the {settings.update} update is not finite")
        configs = np.array(run.paths.configs[-1])
        change = np.std(engine.potential(improved, configs) - engine.potential(current.control, configs)) / 2
        clock_rate = current.clock_rate
        row = clock_rate * math.expm1(run.growth), run.variance * clock_rate * math.exp(run.growth), change
        report(min(1.0, (len(state.history) + 1) / (settings.iterations or 2 * FEWEST_ROUNDS)))
        return Learning(updated, np.vstack([state.history, np.array(row)]), configs, run.interval)

    return journal.loop(name, Learning, start, step)
