"""A measuring run as a series of equal blocks, for each of a few independent populations."""

from typing import NamedTuple

import numpy as np

from jaxfa.analysis.pooling import critical
from jaxfa.core.clock import Clock
from jaxfa.core.genealogy import sum_along, walk_back, whole_lines
from jaxfa.core.strata import Strata

LADDER = (1, 2, 4, 8, 16, 32, 63)  # the lags at which functions of the configuration are read
LAGS = LADDER[-1] + 1


class Underrated(NamedTuple):
    """Visits to states in which the control lets the weight grow so fast that their effect is seldom sampled."""

    variance: float = 0.0  # that they give to the log weight of one clone, in a unit of time
    amount: float = 0.0  # that one of them adds to A
    duration: float = 0.0


class Shape(NamedTuple):
    """What is fixed before the first block."""

    clones: int  # in one population
    interval: int  # steps between resamplings
    block_steps: int
    clock: Clock
    epsilon: float  # of the floats that the clones were run in
    has_excess: bool = False  # whether the last entry of `samples` is `System.excess`
    strata: Strata = Strata()
    crossing_time: float = 0.0  # in which one phase can invade the other, or the stillest clone moves a few times
    least_relaxation: float = 0.0  # a floor for the relaxation time, which can be too faint to measure
    bound: float = -float("inf")  # a lower bound on G, from all that ran before
    coexisting: float = 0.0  # the time for which two phases that grew alike were seen to stay apart, if any did
    lift: float = 1.0  # how many times rarer the control makes its rarest hundredth of p_end; inf for a whole phase
    underrated: Underrated = Underrated()


class Series(NamedTuple):
    """Each table holds means over the clones at the end of a block, of what their ancestors did `lag` blocks before.

    The first two axes of a table are the population and the block.
    """

    log_growth: np.ndarray
    means: np.ndarray  # [lag]: of what they added to A in that block
    products: np.ndarray  # [lag]: of that times what they added in this block
    squares: np.ndarray  # [lag]: of the square of what they added from that block to this
    own_squares: np.ndarray  # [rung of LADDER]: of the square of what they added in that block alone
    samples: np.ndarray  # [rung of LADDER, entry]: of functions of the configuration at that block's end
    finals: np.ndarray  # [entry]: the logs of the mean of w = exp(U/2) and of w², and the profile under w. Or nothing
    ages: np.ndarray  # [block]: how many blocks back its lineages are known
    total: float  # the mean of A over the last clones' whole history, summed over the populations
    events: int
    mergers: float  # the chance that two lineages merge, summed over all blocks
    shape: Shape
    ranges: np.ndarray = np.zeros(1)  # [entry]: of the samples, over the pool of starts

    @classmethod
    def empty(cls, shape: Shape, populations: int, entries: int = 0, finals: int = 0) -> "Series":
        growth, table, rungs, last = (np.zeros((populations, 0, *x)) for x in ((), [LAGS], [len(LADDER)], [finals]))
        samples = np.zeros((*rungs.shape, entries), np.float32)
        return cls(growth, table, table, table, rungs, samples, last, np.zeros(0, int), 0.0, 0, 0.0, shape)

    def with_blocks(self, tables: tuple, ages: np.ndarray) -> "Series":
        """This series with further blocks, whose `tables` are those from `log_growth` to `finals`."""
        joined = (np.concatenate(pair, axis=1) for pair in zip(self, tables, strict=False))
        return self._make((*joined, np.r_[self.ages, ages], *self[8:]))


class Lineages(NamedTuple):
    """What one population did in the latest blocks, and who descends from whom. This does not grow with the run."""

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

    def remembered(self, blocks: int) -> np.ndarray:
        """For each entry, the part of its spread that a clone keeps for so many blocks, as far as that shows."""
        if (lag := min(self.age, LAGS - 1, blocks) // 2) < 1:
            return np.zeros(self.values.shape[-1])
        line = whole_lines(self.ancestors[-lag:])[0]
        now, then = (x - x.mean(axis=0, dtype=float) for x in (self.values[-1], self.values[-1 - lag][line]))
        products, variance = now * then, (now**2 + then**2).mean(axis=0) / 2
        # Clones with one ancestor are no independent samples.
        noise = products.std(axis=0) * np.sqrt(np.mean(np.bincount(line)[line]) / len(line))
        kept = np.maximum(products.mean(axis=0) - critical(np.inf, variance.size or 1) * noise, 0) / (variance + 1e-300)
        return np.sqrt(variance) * kept ** (blocks / lag / 2)

    def close(
        self, ancestors: np.ndarray, added: np.ndarray, values: np.ndarray, shares: np.ndarray
    ) -> tuple["Lineages", tuple]:
        """Take in rows that each end a block, whose clones have these `shares` of the weight.

        Also give those blocks' tables, from `means` to `samples`.
        """
        first, totals = self.extend(ancestors[:1], added[:1]), self.extend(ancestors, added).totals
        blocks, clones = added.shape
        added = np.concatenate([self.added, first.current[None], added[1:]])
        ancestors = np.concatenate([self.ancestors, first.origins[None], ancestors[1:]])
        known, ends = [*self.values, *values], np.arange(LAGS - 1, len(added), dtype=np.int32)
        moments, since, now = np.zeros((3, blocks, LAGS)), np.zeros((blocks, clones)), shares * added[LAGS - 1 :]
        own_squares = np.zeros((blocks, len(LADDER)))
        samples = np.zeros((*own_squares.shape, values.shape[-1]), values.dtype)
        # einsum keeps to one thread, and so gives the same bits whatever the number of cores.
        for lag, line in enumerate(walk_back(ancestors[1:], LAGS - 1)):
            then = added.ravel().take(line + clones * (ends - lag)[:, None])
            since += then
            pairs = (shares, then), (now, then), (shares * since, since)
            moments[..., lag] = [np.einsum("bi,bi->b", *pair) for pair in pairs]
            if lag in LADDER:
                own_squares[:, LADDER.index(lag)] = np.einsum("bi,bi->b", shares * then, then)
            for block in range(blocks if lag in LADDER and samples.size else 0):
                inherited = np.bincount(line[block], shares[block], clones)
                samples[block, LADDER.index(lag)] = np.einsum("i,ie->e", inherited, known[ends[block] - lag])
        recent, numbers = np.array(known[blocks:], values.dtype), np.arange(clones, dtype=np.int32)
        kept = added[1 - LAGS :], recent, ancestors[1 - LAGS :], np.zeros(clones), numbers, totals, self.age + blocks
        return Lineages(*kept), (*moments, own_squares, samples)
