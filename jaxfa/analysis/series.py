"""A measuring run as a series of equal blocks. It holds vectors, whose first entry is the observable A."""

from typing import NamedTuple

import numpy as np

from jaxfa.cloning.genealogy import sum_along, walk_back

LAGS = 64


class Series(NamedTuple):
    """Entry [b, k] of `means` is what the ancestors of the clones at the end of block b added in block b - k."""

    log_growth: np.ndarray  # [block]
    ages: np.ndarray  # [block]: how many blocks back its lineages are known
    means: np.ndarray  # [block, lag, entry]
    products: np.ndarray  # [block, lag, entry]: the mean of that times what they added in block b
    totals: np.ndarray  # [entry]: the mean over the last clones' whole history
    jumps: int
    mergers: float  # the chance that two lineages merge, summed over the run
    clones: int
    interval: int  # steps between resamplings
    block_steps: int
    clock_rate: float
    epsilon: float  # of the floats that the clones were run in

    @classmethod
    def empty(cls, width: int, *shape: float) -> "Series":
        """No blocks yet. `shape` is the fields from `clones` on."""
        table = np.zeros((0, LAGS, width))
        return cls._make((np.zeros(0), np.zeros(0, int), table, table, np.zeros(width), 0, 0.0, *shape))

    def join(self, later: "Series") -> "Series":
        """This series and then another of the same shape, from a run that carries on or is independent."""
        if self[7:] != later[7:]:
            raise ValueError(f"series of the shapes {self[7:]} and {later[7:]} cannot be joined")
        blocks = map(np.concatenate, zip(self[:4], later[:4], strict=True))
        return self._make((*blocks, *(a + b for a, b in zip(self[4:7], later[4:7], strict=True)), *self[7:]))


class Lineages(NamedTuple):
    """What the clones added in the latest blocks, and who descends from whom. This does not grow with the run."""

    added: np.ndarray  # [block, clone at its end, entry]
    ancestors: np.ndarray  # [block, clone at its end]: a clone at its start
    current: np.ndarray  # [clone, entry]: the unfinished block
    origins: np.ndarray  # [clone]: a clone at the start of that block
    totals: np.ndarray  # [clone, entry]: the whole run

    @classmethod
    def start(cls, clones: int, width: int) -> "Lineages":
        zeros, numbers = np.zeros((clones, width)), np.arange(clones, dtype=np.int32)
        return cls(np.zeros((LAGS - 1, clones, width)), np.tile(numbers, (LAGS - 1, 1)), zeros, numbers, zeros)

    def extend(self, ancestors: np.ndarray, added: np.ndarray) -> "Lineages":
        """Take in rows that belong to the unfinished block."""
        first, sums = sum_along(ancestors, added.astype(float))
        current, totals = self.current[first] + sums, self.totals[first] + sums
        return self._replace(current=current, origins=self.origins[first], totals=totals)

    def close(self, ancestors: np.ndarray, added: np.ndarray) -> tuple["Lineages", np.ndarray, np.ndarray]:
        """Take in rows that each end a block. Also give those blocks' `Series.means` and `Series.products`."""
        first, totals = self.extend(ancestors[:1], added[:1]), self.extend(ancestors, added).totals
        added = np.concatenate([self.added, first.current[None], added[1:]])
        ancestors = np.concatenate([self.ancestors, first.origins[None], ancestors[1:]])
        lines, ends, clones = (
            walk_back(ancestors[1:], LAGS - 1),
            np.arange(LAGS - 1, len(added), dtype=np.int32),
            len(totals),
        )
        means, products, flat = [], [], added.reshape(-1, added.shape[2])
        for lag, line in enumerate(lines):
            then = flat.take(line + clones * (ends - lag)[:, None], axis=0)
            # einsum keeps to one thread, and so gives the same bits whatever the number of cores.
            means.append(np.einsum("bie->be", then) / clones)
            products.append(np.einsum("bie,bie->be", added[LAGS - 1 :], then) / clones)
        kept = (
            added[1 - LAGS :],
            ancestors[1 - LAGS :],
            np.zeros_like(totals),
            np.arange(clones, dtype=np.int32),
            totals,
        )
        return Lineages(*kept), np.stack(means, axis=1), np.stack(products, axis=1)
