"""The rule for an error bar, and the rule for the lag. Every value that a run measures goes through both.

An estimator is a function of sums. It is applied at once to many *subsets* of the batches, which lie along the first
axis of every array here: all batches, each population alone, and all but one group of batches.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis.pooling import critical, pool

QUARTERS = 4  # long groups in each population. They show correlations that outlast a batch
DRIFTING = 4.0  # errors of the difference between two lags, beyond which it is no noise
HARMLESS = 0.3  # a difference between two lags that does not matter, in errors of the value
MOST_DOUBLINGS = 3  # of the lag, over which a drift is extrapolated


class Reading(NamedTuple):
    value: Any
    error: Any
    apart: bool = False  # whether the populations contradict each other. The error then covers them all
    level: int = 0  # of the lag at which it was read
    is_drifting: bool = False  # whether it still changed at the longest lag


class Jackknife:
    def __init__(self, populations: int, batches: int) -> None:
        self.populations = populations
        owners = np.eye(populations)[:, None, :, None]
        groups = np.eye(batches), np.arange(QUARTERS)[:, None] == np.arange(batches) * QUARTERS // batches
        left_out = [(owners * group[:, None]).reshape(-1, populations, batches) for group in groups]
        alone = np.broadcast_to(owners[:, 0], (populations, populations, batches))
        self.subsets = np.concatenate([np.ones((1, populations, batches)), alone, *(1 - each for each in left_out)])

    def sums(self, table: np.ndarray) -> np.ndarray:
        """For each subset, from a table whose first axes are the population and the batch."""
        return np.tensordot(self.subsets, table, 2)

    def noise(self, values: np.ndarray) -> np.ndarray:
        """The jackknife's error within the populations. It is the larger of those over batches and over quarters."""

        def error(left_out: np.ndarray) -> np.ndarray:
            groups = left_out.reshape(self.populations, -1, *left_out.shape[1:])
            return np.sqrt((len(left_out) - 1) ** 2 / len(left_out) * groups.var(axis=1, ddof=1).mean(axis=0))

        return np.maximum(*map(error, np.split(values[1 + self.populations :], [-QUARTERS * self.populations])))

    def read(self, values: np.ndarray, floor: Any = 0.0) -> Reading:
        """The value from all batches. Its error is the `noise`, widened by any scatter among the populations.

        `floor` is a part of the error that the batches cannot show.
        """
        own = np.hypot(self.noise(values), floor) * self.populations**0.5
        alone = values[1 : 1 + self.populations]
        _, error, apart = pool(alone, np.broadcast_to(own, alone.shape), freedom=QUARTERS * self.populations)
        return Reading(values[0], error, apart)

    def settled(self, values: np.ndarray, first: int, floor: Any = 0.0) -> Reading:
        """The reading after a lag that is long enough, from values whose second axis is the level of the lag.

        The lag begins at level `first`, and doubles until no longer one gives another value. It is read one doubling
        later, and half of the change in that doubling joins the error. If the run is too short for that, each doubling
        that is missing may add as much as the last one did.
        """
        last, limit = values.shape[1] - 1, DRIFTING * critical(np.inf, values[0, 0].size) / critical(np.inf)

        def drifts(early: int, late: int) -> bool:
            change = values[:, late] - values[:, early]
            allowed = limit * self.noise(change) + HARMLESS * self.noise(values[:, early]) + floor
            return bool(np.any(np.abs(change[0]) > allowed))

        level = min(first, last - 1)
        while level < last - 1 and any(drifts(level, late) for late in range(level + 1, last + 1)):
            level += 1
        value, error, apart, *_ = self.read(values[:, level + 1], floor)
        # The longest lags fit into a run too seldom to show its noise well, and a shorter one shows a contradiction too.
        if (shorter := self.read(values[:, max(level - 1, 0)], floor)).apart:
            error, apart = np.maximum(error, shorter.error), True
        missing = np.clip(first - level, is_drifting := drifts(level, level + 1), MOST_DOUBLINGS)
        return Reading(
            value, np.hypot(error, (missing + 1 / 2) * (value - values[0, level])), apart, level + 1, is_drifting
        )
