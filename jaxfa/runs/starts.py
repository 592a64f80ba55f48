"""Populations to start from, which give every phase its chance."""

import numpy as np

from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.rounds import LEAD, ROWS, exploring_round, learners, steps_per_row
from jaxfa.runs.settings import MAX_ITERATIONS

SWEEPS_PER_SITE = 4
MOST_SELECTIONS = 8  # rounds before a burn-in; only on a long ring is one too short
FRESH = 0.3  # the share of the clones that start each later round afresh


def invasion_time(engine: Engine, sweep_time: float) -> float:
    """Time enough for one phase to invade the other."""
    return SWEEPS_PER_SITE * engine.size * sweep_time


def mixed(engine: Engine, stream: Stream, clones: int) -> np.ndarray:
    """Fresh clones with every extent of activity."""
    return engine.starts(stream, 0, np.linspace(1, 0, clones))[0]


def refreshed(engine: Engine, configs: np.ndarray, number: int) -> np.ndarray:
    """The clones, with some replaced by fresh starts that have every extent of activity."""
    clones, fresh = len(configs), round(len(configs) * FRESH)
    starts = engine.starts(Stream.LEARNING, number, np.arange(clones) % fresh / (fresh - 1))[0]
    return np.concatenate([starts[:fresh], configs[np.linspace(0, clones - 1, clones - fresh).astype(int)]])


def selected(engine: Engine, configs: np.ndarray, sweep_time: float) -> np.ndarray:
    """The clones after learning's soft selection, for long enough that one phase can invade the other."""
    steps = steps_per_row(engine, sweep_time)
    rounds = round(invasion_time(engine, sweep_time) * engine.clock_rate / (steps * (LEAD + ROWS)))
    for number in range(int(np.clip(rounds, 1, MOST_SELECTIONS))):
        configs = np.array(exploring_round(engine, configs, MAX_ITERATIONS + number, steps, hold=1).paths.configs[-1])
    return configs


def first_population(engine: Engine, sweep_time: float) -> np.ndarray:
    """Clones for the burn-in. They start in all phases, so that selection can pick the one that wins.

    Under a control, a start that it penalises has a large V, and full selection would let that one clone replace
    all others. So they first go through learning's softer selection.
    """
    clones = engine.clones if engine.control is None else learners(engine)
    configs = mixed(engine, Stream.BURN_IN, clones)
    if engine.control is not None:
        configs = selected(engine, configs, sweep_time)
    return configs[np.arange(engine.clones) * clones // engine.clones]
