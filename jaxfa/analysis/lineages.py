"""Following the observable back along the clones' lineages, in memory that does not grow with the run."""

from typing import NamedTuple

import numpy as np

LAGS = 64


class Lineages(NamedTuple):
    """What each clone's ancestors added to the observable, and summaries of that for each finished block."""

    recent: np.ndarray  # per clone at the last block's end: that block first, then the blocks before it
    origins: np.ndarray  # per clone: its ancestor's row of `recent`
    current: np.ndarray  # per clone: the unfinished block
    totals: np.ndarray  # per clone: the whole run
    means: np.ndarray  # per block: the population's mean of `recent`
    products: np.ndarray  # per block: its mean of recent[0] × recent

    @classmethod
    def start(cls, clones: int) -> "Lineages":
        zeros, no_blocks = np.zeros(clones), np.zeros((0, LAGS))
        return cls(np.zeros((clones, LAGS)), np.arange(clones), zeros, zeros, no_blocks, no_blocks)

    def extend(self, ancestors: np.ndarray, observable: np.ndarray) -> "Lineages":
        """Take in a stretch of the current block."""
        current, totals = self.current[ancestors] + observable, self.totals[ancestors] + observable
        return self._replace(origins=self.origins[ancestors], current=current, totals=totals)

    def close_block(self) -> "Lineages":
        """Summarise the current block and open the next."""
        clones = len(self.current)
        # Writing the ancestors' rows one place late shifts them by a lag, with no second copy.
        flat = np.empty(clones * LAGS + 1)
        np.take(self.recent, self.origins, axis=0, out=flat[1:].reshape(clones, LAGS), mode="clip")
        recent = flat[:-1].reshape(clones, LAGS)
        recent[:, 0] = self.current
        # einsum keeps to one thread, and so gives the same bits whatever the number of cores.
        products = np.vstack([self.products, np.einsum("i,ij->j", self.current, recent) / clones])
        means = np.vstack([self.means, recent.mean(axis=0)])
        return Lineages(recent, np.arange(clones), np.zeros(clones), self.totals, means, products)
