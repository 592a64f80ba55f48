"""Following the observable back along the clones' lineages, in memory that does not grow with the run."""

from typing import NamedTuple

import numpy as np

LAGS = 64


class Lineages(NamedTuple):
    """What each clone's ancestors added to the observable, and summaries of that for each finished block."""

    recent: np.ndarray  # per clone: the current block first, then the blocks before it
    totals: np.ndarray  # per clone: the whole run
    means: np.ndarray  # per block: the population's mean of `recent` at the block's end
    products: np.ndarray  # per block: its mean of recent[0] × recent

    @classmethod
    def start(cls, clones: int) -> "Lineages":
        return cls(np.zeros((clones, LAGS)), np.zeros(clones), np.zeros((0, LAGS)), np.zeros((0, LAGS)))

    def extend(self, ancestors: np.ndarray, observable: np.ndarray) -> "Lineages":
        """Take in a stretch of the current block."""
        recent = self.recent[ancestors]
        recent[:, 0] += observable
        return self._replace(recent=recent, totals=self.totals[ancestors] + observable)

    def close_block(self) -> "Lineages":
        """Summarise the current block and open the next."""
        recent = np.empty_like(self.recent)
        recent[:, 0], recent[:, 1:] = 0, self.recent[:, :-1]
        # einsum keeps to one thread, and so gives the same bits whatever the number of cores.
        products = np.einsum("i,ij->j", self.recent[:, 0], self.recent) / len(recent)
        means = np.vstack([self.means, self.recent.mean(axis=0)])
        return Lineages(recent, self.totals, means, np.vstack([self.products, products]))
