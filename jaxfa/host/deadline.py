"""The clock of a run that must stop in time. No other run looks at a clock, so that its key fixes its result."""

import dataclasses
import math
from time import monotonic as now

from jaxfa.host.hosts import from_first_host


@dataclasses.dataclass
class Deadline:
    """All hosts go by the first one's clock."""

    seconds: float = math.inf
    start: float = dataclasses.field(default_factory=lambda: now())

    def left(self) -> float:
        if self.seconds == math.inf:
            return math.inf
        return float(from_first_host(self.start + self.seconds - now()))

    def is_half_over(self) -> bool:
        """Learning and scouting end then, which leaves the rest for measuring."""
        return self.seconds < math.inf and self.left() <= self.seconds / 2

    def shared(self, points: int) -> "Deadline":
        """The deadline of the first among this many points."""
        return Deadline(self.left() / points)
