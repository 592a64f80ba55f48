"""All that a run carries from one round to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.estimators import Yardsticks
from jaxfa.core.trial import Trial
from jaxfa.runs.groups import Group
from jaxfa.runs.learning import Learned, Learning
from jaxfa.runs.scouts import Sighting


class Run(NamedTuple):
    """A part that is None has not begun, or is over."""

    known: Yardsticks
    bound: float  # on G, from below
    learning: Learning | None = None
    learned: Learned | None = None
    scouts: Group | None = None
    seen: Sighting | None = None
    measuring: Group | None = None
    twin: Group | None = None  # the same diffusion with a longer step
    is_burning_in: bool = False
    trial: Trial | None = None
    snapshots: np.ndarray | None = None  # [population, sample], from the latest round
    least_row: float = 0.0  # a time
    last_repair: str = ""
    calls: int = 0  # each has random numbers of its own
    # Work is counted from the events, and never from a clock, so that a key fixes the result.
    planned: float = 0.0  # for the measuring
    spent: float = 0.0
    scouted: float = 0.0

    @property
    def main(self) -> Group:
        assert self.measuring is not None
        return self.measuring

    @property
    def history(self) -> np.ndarray:
        return np.zeros((0, 3)) if self.learned is None else self.learned.history

    def with_groups(self, change: Callable[[Group], Group]) -> "Run":
        """With the same change to the populations that measure and to their twin."""
        return self._replace(measuring=change(self.main), twin=self.twin and change(self.twin))
