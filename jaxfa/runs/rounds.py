"""The runs whose paths a round of learning looks at."""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.feedback import Paths
from jaxfa.runs.engine import Engine, Stream

ROWS = 256  # snapshots in a round
LEAD = 128  # rows of selection before the first snapshot
SNAPSHOT_SITES = 2**25  # in all snapshots of a round together, which bounds the memory
GOLDEN = (math.sqrt(5) - 1) / 2


class Round(NamedTuple):
    paths: Paths
    growth: float  # of the log weights, per step
    variance: float  # of the log weights, per step
    interval: float  # steps between resamplings, as tuned so far


def learners(engine: Engine) -> int:
    """The population that learns. It is the one that measures where that will do, which saves a compilation."""
    most = max(32, min(1024, SNAPSHOT_SITES // (ROWS * engine.size)))
    return engine.clones if min(100, most) <= engine.clones <= most else min(400, most)


def steps_per_row(engine: Engine, sweep_time: float, sweeps: float | None = None) -> int:
    """Steps between snapshots. On a larger lattice a domain wall needs longer to cross, so a round grows with it."""
    length = sweeps or 0.5 * math.pow(max(1, engine.size / 36), 0.75)
    sweep_steps = sweep_time * engine.clock_rate
    longest = engine.longest_call(engine.size / sweep_steps, learners(engine)) // 64
    return max(1, min(round(length * sweep_steps), longest))


def _paths(engine: Engine, configs: list, log_weights: np.ndarray, ancestors: list) -> Paths:
    centred = (log_weights - log_weights.mean()).astype(engine.float)
    return Paths._make((np.array(configs), centred, np.array(ancestors)))


def cloning_round(engine: Engine, start: np.ndarray, number: int, row_steps: int, interval: float) -> Round:
    """The cloning algorithm itself, which samples p_end and the lineages that S10 and S11 need."""
    configs, rows, lead = [start], [], LEAD // 4
    for row in range(lead + ROWS):
        call, interval = engine.run_for(configs[-1], (Stream.LEARNING, number, row), row_steps, interval)
        configs.append(call.configs)
        rows.append((call.ancestors, call.log_growth, call.spread, call.steps))
    # The first rows let the population adapt to the new control.
    ancestors, growth, spread, steps = zip(*rows[lead:], strict=True)
    paths = _paths(engine, configs[lead:], np.zeros(np.shape(ancestors)), list(ancestors))
    return Round(paths, sum(growth) / sum(steps), sum(spread) / sum(steps), interval)


def _survivors(log_weights: np.ndarray, offset: float) -> np.ndarray:
    """Systematic resampling, softened where it would leave few parents: the rules need variety, not exact weights.

    This is done on the host, because a compiled call would cost as much as the row itself.
    """
    relative = log_weights - log_weights.max()
    while (weights := np.exp(relative)).var() > weights.mean() ** 2 / 2:
        relative /= 2
    reached = np.cumsum(weights)
    return np.searchsorted(reached, (np.arange(len(weights)) + offset) / len(weights) * reached[-1]).astype(np.int32)


def exploring_round(engine: Engine, start: np.ndarray, number: int, row_steps: int, hold: int) -> Round:
    """Clones that are resampled softly: at every row at first, and then every `hold` rows.

    Starts with every extent of activity teach the control about phases that the population would seldom visit. The
    lead removes the ones that cannot matter: no control of the family fits those, and trying drives it to extremes.
    """
    clones, configs = len(start), [start]
    log_weights, ancestors = [], []
    for row in range(LEAD + ROWS):
        parents = np.arange(clones, dtype=np.int32)
        if row and (row <= LEAD or (row - LEAD) % hold == 0):
            parents = _survivors(np.sum(log_weights[-1 if row <= LEAD else -hold :], axis=0), row * GOLDEN % 1)
        call = engine.run(configs[-1][parents], (Stream.LEARNING, number, row), row_steps, 1, select=False)
        configs.append(call.configs)
        ancestors.append(parents)
        log_weights.append(call.log_weights.astype(float) + call.log_growth)

    configs, log_weights, ancestors = configs[LEAD:], log_weights[LEAD:], ancestors[LEAD:]
    # The second half is nearer the steady state. Its sums along lineages show the variance of the slow modes too.
    late, totals = range(ROWS // 2, ROWS), np.zeros(clones)
    for row in late:
        totals = totals[ancestors[row]] + log_weights[row]
    steps = len(late) * row_steps
    paths = _paths(engine, configs, np.array(log_weights), ancestors)
    return Round(paths, np.mean(log_weights[late.start :]).item() / row_steps, totals.var() / steps, 1.0)
