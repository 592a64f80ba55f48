"""A measuring run as a series of equal blocks."""

from typing import NamedTuple

import numpy as np

from jaxfa.core.genealogy import sum_along, walk_back

LAGS = 64
LADDER = (1, 2, 4, 8, 16, 32, LAGS - 1)  # the lags at which functions of the configuration are read


class Shape(NamedTuple):
    """What two series must share in order to join."""

    clones: int
    interval: int  # steps between resamplings
    block_steps: int
    clock_rate: float
    epsilon: float  # of the floats that the clones were run in
    integrated: bool  # whether A holds a time integral. The last entry of `samples` is then f² / (Λ - k - sf)
    crossing: float = 0.0  # steps in which one phase can invade the other


class Series(NamedTuple):
    """Each table holds means over the clones at the end of a block, of what their ancestors did `lag` blocks before."""

    log_growth: np.ndarray  # [block]
    ages: np.ndarray  # [block]: how many blocks back its lineages are known
    means: np.ndarray  # [block, lag]: of what they added to A in that block
    products: np.ndarray  # [block, lag]: of that times what they added in this block
    squares: np.ndarray  # [block, lag]: of the square of what they added from that block to this
    samples: np.ndarray  # [block, rung of LADDER, entry]: of functions of the configuration at that block's end
    # [block, entry]: the logs of the mean of w and of w², where w = exp(U/2), and the profile under w. Or no entries
    finals: np.ndarray
    total: float  # the mean of A over the last clones' whole history
    jumps: int
    mergers: float  # the chance that two lineages merge, summed over the run
    shape: Shape

    @classmethod
    def empty(cls, shape: Shape, entries: int = 0, finals: int = 0) -> "Series":
        table, samples = np.zeros((0, LAGS)), np.zeros((0, len(LADDER), entries), np.float32)
        return cls(np.zeros(0), np.zeros(0, int), table, table, table, samples, np.zeros((0, finals)), 0, 0, 0, shape)

    def join(self, later: "Series") -> "Series":
        """This series and then another of the same shape, from a run that carries on or is independent."""
        if self.shape != later.shape:
            raise ValueError(f"series of the shapes {self.shape} and {later.shape} cannot be joined")
        tables = map(np.concatenate, zip(self[:7], later[:7], strict=True))
        return self._make((*tables, *(a + b for a, b in zip(self[7:10], later[7:10], strict=True)), self.shape))


class Lineages(NamedTuple):
    """What the clones did in the latest blocks, and who descends from whom. This does not grow with the run."""

    added: np.ndarray  # [block, clone at its end]
    values: np.ndarray  # [block, clone at its end, entry]
    ancestors: np.ndarray  # [block, clone at its end]: a clone at its start
    current: np.ndarray  # [clone]: the unfinished block
    origins: np.ndarray  # [clone]: a clone at the start of that block
    totals: np.ndarray  # [clone]: the whole run
    age: int  # blocks that have been closed

    @classmethod
    def start(cls, clones: int, entries: int = 0, total: float = 0.0) -> "Lineages":
        zeros, numbers = np.zeros(clones), np.arange(clones, dtype=np.int32)
        added, values = np.zeros((LAGS - 1, clones)), np.zeros((LAGS - 1, clones, entries), np.float32)
        return cls(added, values, np.tile(numbers, (LAGS - 1, 1)), zeros, numbers, zeros + total, 0)

    def extend(self, ancestors: np.ndarray, added: np.ndarray) -> "Lineages":
        """Take in rows that belong to the unfinished block."""
        first, sums = sum_along(ancestors, added.astype(float))
        current, totals = self.current[first] + sums, self.totals[first] + sums
        return self._replace(current=current, origins=self.origins[first], totals=totals)

    def close(self, ancestors: np.ndarray, added: np.ndarray, values: np.ndarray) -> tuple["Lineages", tuple]:
        """Take in rows that each end a block. Also give those blocks' tables, from `ages` to `samples`."""
        first, totals = self.extend(ancestors[:1], added[:1]), self.extend(ancestors, added).totals
        blocks, clones = added.shape
        added = np.concatenate([self.added, first.current[None], added[1:]])
        ancestors = np.concatenate([self.ancestors, first.origins[None], ancestors[1:]])
        known, ends = [*self.values, *values], np.arange(LAGS - 1, len(added), dtype=np.int32)
        moments, since = np.zeros((3, blocks, LAGS)), np.zeros((blocks, clones))
        samples = np.zeros((blocks, len(LADDER), values.shape[-1]), np.float32)
        # einsum keeps to one thread, and so gives the same bits whatever the number of cores.
        for lag, line in enumerate(walk_back(ancestors[1:], LAGS - 1)):
            then = added.ravel().take(line + clones * (ends - lag)[:, None])
            since += then
            pairs = (np.einsum("bi,bi->b", *pair) for pair in ((added[LAGS - 1 :], then), (since, since)))
            moments[..., lag] = then.sum(axis=1), *pairs
            for block in range(blocks if lag in LADDER and samples.size else 0):
                shares = np.bincount(line[block], minlength=clones).astype(np.float32) / clones
                samples[block, LADDER.index(lag)] = np.einsum("i,ie->e", shares, known[ends[block] - lag])
        recent = np.array(known[blocks:], np.float32)
        numbers, age = np.arange(clones, dtype=np.int32), self.age + blocks
        kept = Lineages(added[1 - LAGS :], recent, ancestors[1 - LAGS :], np.zeros(clones), numbers, totals, age)
        return kept, (np.arange(self.age, age), *moments / clones, samples)
