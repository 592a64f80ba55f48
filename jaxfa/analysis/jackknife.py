"""The rule for an error bar, and the rule for the lag. Every value that a run measures goes through both.

An estimator is a function of sums. It is applied at once to many *subsets* of the batches, which lie along the first
axis of every array here: all batches, each population alone, and all but one group of batches.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis.pooling import critical, pool

QUARTERS = 4  # long groups in each population. They show correlations that outlast a batch
DRIFTING = 4.0  # errors of the difference between two lags, beyond which it is no noise
SEEN = 0.75  # the share of that limit from which a change counts towards the error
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
            # An error that is itself noisy is widened to the spread of Student's distribution.
            count, freedom = len(left_out), len(left_out) - self.populations
            widening = freedom / (freedom - 2)
            return np.sqrt(widening * (count - 1) ** 2 / count * groups.var(axis=1, ddof=1).mean(axis=0))

        return np.maximum(*map(error, np.split(values[1 + self.populations :], [-QUARTERS * self.populations])))

    def change_noise(self, changes: np.ndarray) -> np.ndarray:
        """The noise of a change between lags. Long lags join batches, so the populations are compared."""
        alone = changes[1 : 1 + self.populations]
        return np.fmax(self.noise(changes), alone.std(axis=0) / max(1, self.populations - 1) ** 0.5)

    def trend(self, values: np.ndarray) -> np.ndarray:
        """The change from the first half of the run to the second, if all populations share it, and otherwise 0."""
        count = QUARTERS * self.populations
        quarters = (count - 1) * values[-count:].reshape(self.populations, QUARTERS, *values.shape[1:])
        early, late = np.split((quarters := quarters - quarters.mean(axis=1, keepdims=True)).mean(axis=0), 2)
        freedom, change = (self.populations - 1) * (QUARTERS - 1), np.abs(late.mean(axis=0) - early.mean(axis=0))
        noise = np.sqrt(np.sum((quarters - quarters.mean(axis=0)) ** 2, axis=(0, 1)) / freedom * 4 / count)
        return np.where(change > critical(freedom, change.size) * noise, change, 0)

    def read(self, values: np.ndarray, floor: Any = 0.0) -> Reading:
        """The value from all batches. Its error is the `noise`, widened by any scatter among the populations.

        `floor` is a part of the error that the batches cannot show.
        """
        own = np.hypot(self.noise(values), floor) * self.populations**0.5
        alone = values[1 : 1 + self.populations]
        _, error, apart = pool(alone, np.broadcast_to(own, alone.shape), freedom=QUARTERS * self.populations)
        return Reading(values[0], np.maximum(error, apart * np.abs(alone - values[0]).max(axis=0)), apart)

    def changes_to_come(self, values: np.ndarray, limit: float) -> np.ndarray:
        """For each level of the lag, how much the next two doublings may still change the value.

        Noise grows with the lag, so a drift can sink into it without having ended. A change that is clearly seen is
        therefore taken to go on, until later ones are seen to be smaller. From then on it shrinks at their pace.
        """
        steps = np.diff(values, axis=1)
        noises, expected, way = self.change_noise(steps), [np.zeros(values.shape[2:])] * 2, 0
        for level in range(values.shape[1] + 1):
            going_on = expected[-1] * np.fmin(1, expected[-1] / expected[-2])
            if level < len(noises):
                change, noise = steps[0, level], noises[level]
                way = np.where(is_seen := np.abs(change) > limit * noise, np.sign(change), way)
                going_on = np.where(is_seen, way * change, np.clip(way * change + noise, 0, going_on))
            expected.append(going_on)
        return np.add(expected[2:-1], expected[3:])

    @np.errstate(all="ignore")
    def settled(self, values: np.ndarray, first: int, floor: Any = 0.0, is_fixed: bool = True) -> Reading:
        """The reading after a lag that is long enough, from values whose second axis is the level of the lag.

        The lag starts one level above `first`. It goes up while the level below it differs from any later one, or while
        the `changes_to_come` exceed the noise. Three parts then make the error, in quadrature:

        1. The error of `read`, or that of the lag two levels down if it is larger.
        2. The `trend` in time.
        3. The changes to come, or half of the last change if that is larger. If the run was too short to reach the
           first lag, each missing doubling adds what the last one changed beyond its noise.

        An estimator that is refitted between rounds is not `is_fixed`. Its bias at a short lag changes in time, so the
        lag two levels down then counts only if the populations contradict each other there.
        """
        last, limit = values.shape[1] - 1, DRIFTING * critical(np.inf, values[0, 0].size) / critical(np.inf)
        noises, to_come = np.hypot(self.noise(values), floor), self.changes_to_come(values, SEEN * limit)

        def drifts(early: int, late: int) -> bool:
            change = values[:, late] - values[:, early]
            return bool(
                np.any(np.abs(change[0]) > limit * self.change_noise(change) + HARMLESS * noises[early] + floor)
            )

        level = min(first + 1, last)
        while level < last and (
            any(drifts(level - 1, late) for late in range(level, last + 1)) or np.any(to_come[level] > noises[level])
        ):
            level += 1
        value, error, apart, *_ = self.read(values[:, level], floor)
        # The longest lags fit into a run too seldom to show their noise well. A shorter one has no more of it.
        early = max(level - 2, 0)
        if (shorter := self.read(values[:, early], floor)).apart or is_fixed:
            error, apart = np.maximum(error, shorter.error), apart or shorter.apart
        missing = np.clip(first + 1 - level, 0, MOST_DOUBLINGS)
        error = np.hypot(error, np.maximum(self.trend(values[:, level]), is_fixed * self.trend(values[:, early])))
        change = np.abs(value - values[0, level - 1])
        beyond_noise = np.maximum(change - self.noise(values[:, level] - values[:, level - 1]), 0)
        doubt = np.maximum(to_come[level], change / 2 + missing * beyond_noise)
        is_drifting = drifts(level - 1, level) or bool(np.any(to_come[level] > noises[level]))
        return Reading(value, np.hypot(error, doubt), apart, level, is_drifting)
