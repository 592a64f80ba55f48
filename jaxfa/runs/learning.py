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
from jaxfa.runs.probes import invasion_time
from jaxfa.runs.rounds import LEAD, ROWS, Round, cloning_round, exploring_round
from jaxfa.runs.settings import MAX_ITERATIONS, Settings

SNAPSHOT_SITES = 2**25  # in all snapshots of a round together, which bounds the memory
FEWEST_ROUNDS, MOST_ROUNDS = 4, 40
FEWEST_CUSTOM_ROUNDS = 20  # a network's first steps are short, which must not pass for having settled
MOST_SELECTIONS = 8  # rounds before a burn-in; only on a long ring is one too short
FRESH = 0.3  # the share of the clones that start each later round afresh
SETTLED = 0.05  # change in U/2 below which learning stops

_fixed_point, _lineage = eqx.filter_jit(fixed_point_update), eqx.filter_jit(lineage_update)
_moments, _variance = eqx.filter_jit(moment_update), eqx.filter_jit(variance_update)


class Learning(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray  # a row per round, with the columns of `History`
    configs: np.ndarray
    interval: float


def _learners(engine: Engine) -> int:
    """The population that learns. It is the one that measures where that will do, which saves a compilation."""
    most = max(32, min(1024, SNAPSHOT_SITES // (ROWS * engine.size)))
    return engine.clones if min(100, most) <= engine.clones <= most else min(400, most)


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


def _row_steps(engine: Engine, sweep_time: float, sweeps: float | None = None) -> int:
    """Steps between snapshots. On a larger lattice a domain wall needs longer to cross, so a round grows with it."""
    length = sweeps or 0.5 * math.pow(max(1, engine.size / 36), 0.75)
    sweep_steps = sweep_time * engine.clock_rate
    longest = engine.longest_call(engine.size / sweep_steps, _learners(engine)) // 64
    return max(1, min(round(length * sweep_steps), longest))


def _refreshed(engine: Engine, configs: np.ndarray, number: int) -> np.ndarray:
    """The clones, with some replaced by fresh starts that have every extent of activity."""
    clones, fresh = len(configs), round(len(configs) * FRESH)
    starts = engine.starts(Stream.LEARNING, number, np.arange(clones) % fresh / (fresh - 1))[0]
    return np.concatenate([starts[:fresh], configs[np.linspace(0, clones - 1, clones - fresh).astype(int)]])


def _selected(engine: Engine, configs: np.ndarray, sweep_time: float) -> np.ndarray:
    """The clones after learning's soft selection, for long enough that one phase can invade the other."""
    steps = _row_steps(engine, sweep_time)
    rounds = round(invasion_time(engine, sweep_time) * engine.clock_rate / (steps * (LEAD + ROWS)))
    for number in range(int(np.clip(rounds, 1, MOST_SELECTIONS))):
        configs = np.array(exploring_round(engine, configs, MAX_ITERATIONS + number, steps, hold=1).paths.configs[-1])
    return configs


def first_population(engine: Engine, sweep_time: float) -> np.ndarray:
    """Clones for the burn-in. They start in all phases, so that selection can pick the one that wins.

    Under a control, a start that it penalises has a large V, and full selection would let that one clone replace
    all others. So they first go through learning's softer selection.
    """
    clones = engine.clones if engine.control is None else _learners(engine)
    configs = engine.starts(Stream.BURN_IN, 0, np.linspace(1, 0, clones))[0]
    if engine.control is not None:
        configs = _selected(engine, configs, sweep_time)
    return configs[np.arange(engine.clones) * clones // engine.clones]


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
        # These rules count windows, so their noise falls only with the length of a round. A long run earns longer ones.
        steps = _row_steps(engine, sweep_time, max(0.5, (settings.time or 0) / (32 * ROWS * sweep_time)))
        run = cloning_round(engine, state.configs, number, steps, state.interval)
        if settings.damping is None:
            return run, _fixed_point(model, control, run.paths)
        return run, _lineage(model, control, run.paths, scalar(settings.damping))

    steps = _row_steps(engine, sweep_time)
    configs = _refreshed(engine, state.configs, number) if number else state.configs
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
        configs = engine.starts(Stream.LEARNING, 0, np.linspace(1, 0, _learners(engine)))[0]
        if _counts_windows(engine.model, settings):
            # These rules need a steady state, and on a long ring the starts take many of their short rounds to relax.
            configs = _selected(engine, configs, sweep_time)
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
