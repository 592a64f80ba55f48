"""Rounds of feedback: run the clones, update the control, and stop when it has settled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfa.errors import RunError
from jaxfa.feedback import Paths, fixed_point_update, lineage_update, moment_update, variance_update
from jaxfa.feedback.parameters import flatten
from jaxfa.models.ring import RingModel
from jaxfa.potentials.window import WindowPotential, move_window
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.settings import Settings
import os
ROWS = 128  # snapshots in a round
SNAPSHOT_SITES = 2**25  # in all snapshots of a round together, which bounds the memory
FEWEST_ROUNDS, MOST_ROUNDS = 4, 40
SETTLED = 0.05  # change in U/2 below which learning stops
FRESH = float(os.environ.get("FRESH",0.25))
SP = float(os.environ.get("SP",1))
RES = int(os.environ.get("RES",1))


class Learning(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray  # a row per round, with the columns of `History`
    configs: np.ndarray
    interval: float


_rules = {rule: eqx.filter_jit(rule) for rule in (fixed_point_update, lineage_update, moment_update, variance_update)}


def learners(clones: int, size: int) -> int:
    """The population that learns. It is the one that measures where that will do, which saves a compilation."""
    most = max(32, min(1024, SNAPSHOT_SITES // (ROWS * size)))
    return clones if min(100, most) <= clones <= most else min(400, most)


def is_finished(history: np.ndarray, iterations: int | None) -> bool:
    """Whether learning has made the rounds asked for, or else has settled or reached the floor set by its noise."""
    if iterations is not None:
        return len(history) >= iterations
    if len(history) < FEWEST_ROUNDS:
        return False
    changes = history[:, 2]
    at_floor = len(changes) >= 2 * FEWEST_ROUNDS and changes[-3:].max() < 6 * SETTLED and changes[-1] > changes[-3] / 1.5
    return changes[-2:].max() < SETTLED or at_floor or len(history) >= MOST_ROUNDS


def _selected_round(engine: Engine, state: Learning, row_steps: int) -> tuple[Paths, Learning, float, float]:
    """A resampled population's paths, and its log growth and the variance of its log weights per step."""
    configs, interval, rows = [state.configs], state.interval, []
    for row in range(-ROWS // 8, ROWS):
        label = Stream.LEARNING, len(state.history), row + ROWS
        population, record, steps, interval = engine.run_for(configs[-1], label, row_steps, interval)
        # The first rows let the population adapt to the new control.
        configs = [*configs, population.configs] if row >= 0 else [population.configs]
        rows.append((record.ancestors, record.log_growth, record.spread, steps))
    ancestors, growth, spread, steps = (np.array(column[-ROWS:]) for column in zip(*rows, strict=True))
    paths = Paths(np.array(configs), np.zeros(ancestors.shape, engine.float), ancestors)  # pyright: ignore
    following = state._replace(configs=configs[-1], interval=interval)
    return paths, following, growth.sum(dtype=float) / steps.sum(), spread.sum(dtype=float) / steps.sum()


def _free_round(engine: Engine, state: Learning, row_steps: int, rows: int) -> tuple[Paths, Learning, float, float]:
    """The same for clones that are not resampled, some of which start afresh with every extent of activity.

    Those teach the control about phases and domain sizes that the population would not visit by itself.
    """
    number, clones = len(state.history), len(state.configs)
    fresh = round(clones * FRESH)
    configs = [engine.starts(Stream.LEARNING, number, np.arange(clones) % fresh / (fresh - 1))[0].copy()]
    if number > 0:
        configs[0][fresh:] = state.configs[fresh:]
    log_weights = []
    for row in range(rows):
        population, record = engine.run(configs[-1], (Stream.LEARNING, number, row), row_steps, 1, select=False)
        configs.append(population.configs)
        log_weights.append(population.log_weights.astype(float) + float(record.log_growth))
    log_weights = np.array(log_weights)
    totals = log_weights.sum(axis=0)
    ancestors = np.tile(np.arange(clones, dtype=np.int32), (rows, 1))
    paths = Paths(np.array(configs), (log_weights - log_weights.mean()).astype(engine.float), ancestors)  # pyright: ignore
    # The next round goes on from the heavier clones, so that it looks closely at the phase that wins.
    reached = np.cumsum(np.exp(RES*(totals - totals.max())))
    heavy = np.searchsorted(reached, (np.arange(clones) * (math.sqrt(5) - 1) / 2 % 1) * reached[-1], side="right")
    steps = rows * row_steps
    return paths, state._replace(configs=configs[-1][heavy]), totals[fresh:].mean() / steps, totals[fresh:].var() / steps


def learn(
    engine: Engine, settings: Settings, sweep_time: float, journal: Journal, name: str, report: Callable[[float], None]
) -> Learning:
    """Improve `settings.control`. `sweep_time` is the time in which a typical configuration makes a jump per site."""
    assert settings.control is not None
    model, (parameters, build) = engine.model, flatten(settings.control)
    size = engine.starts(Stream.START, 0, np.full(engine.clones, np.nan))[0][0].size
    clones = learners(engine.clones, size)
    by_windows = (
        settings.update != "variance"
        and isinstance(model, RingModel)
        and isinstance(settings.control, WindowPotential)
        and move_window(model, settings.control.d)[1] <= model.L
    )

    def start() -> Learning:
        configs = engine.starts(Stream.LEARNING, 0, np.full(clones, np.nan))[0]
        return Learning(np.asarray(parameters), np.zeros((0, 3)), configs, 1.0)

    def step(state: Learning) -> Learning | None:
        if is_finished(state.history, settings.iterations):
            return None
        control = build(state.parameters)  # pyright: ignore
        current = engine.under(control)
        sweep_steps = sweep_time * current.clock_rate
        longest = max(1, current.longest_call(state.configs, size / sweep_steps) // 32)

        def row_steps(sweeps: float) -> int:
            return max(1, min(round(sweeps * sweep_steps), longest))

        def scalar(value: Any) -> np.ndarray:
            return np.asarray(value, engine.float)

        if by_windows:
            sweeps = max(1, (settings.time or 0) / (32 * ROWS * sweep_time))
            paths, state, growth, variance = _selected_round(current, state, row_steps(sweeps))
            rule, more = (lineage_update, [scalar(settings.damping)]) if settings.damping else (fixed_point_update, [])
            improved = _rules[rule](model, control, paths, *more)
        elif settings.update == "variance":
            steps = row_steps(0.25)
            paths, state, growth, variance = _free_round(current, state, steps, 2 * ROWS)
            spacing = steps / (current.clock_rate * math.exp(growth))
            improved = _rules[variance_update](model, control, scalar(engine.s), paths, scalar(spacing))
        else:
            # A round must be long enough for a domain wall to cross the ring.
            paths, state, growth, variance = _free_round(current, state, row_steps(SP*max(1, size / 36)), ROWS)
            improved = _rules[moment_update](model, control, paths, scalar(2 * (settings.damping or 0.5)))

        updated = np.concatenate([np.ravel(x) for x in jax.tree.leaves(improved) if eqx.is_inexact_array(x)])
        if not np.isfinite(updated).all():
            raise RunError(f"learning-diverged: at s = {engine.s:g} the {settings.update} update is not finite")
        change = np.std(engine.potential(improved, state.configs) - engine.potential(control, state.configs)) / 2
        row = current.clock_rate * math.expm1(growth), variance * current.clock_rate * math.exp(growth), change
        report(min(1.0, (len(state.history) + 1) / (settings.iterations or 2 * FEWEST_ROUNDS)))
        return state._replace(parameters=updated, history=np.vstack([state.history, row]))

    return journal.loop(name, Learning, start, step)
