"""The clock of a run that must stop in time. No other run looks at a clock, so that its key fixes its result."""

import dataclasses
import math
from collections.abc import Callable
from time import monotonic as now
from typing import TypeVar

from jaxfa.host.hosts import from_first_host

T = TypeVar("T")


@dataclasses.dataclass
class Deadline:
    """All hosts go by the first one's clock."""

    seconds: float = math.inf
    start: float = dataclasses.field(default_factory=lambda: now())
    pace: float = 0.0  # seconds for an event, in the latest call

    def left(self) -> float:
        if self.seconds == math.inf:
            return math.inf
        return float(from_first_host(self.start + self.seconds - now()))

    def is_half_over(self) -> bool:
        """Learning and settling end then, which leaves the rest for measuring."""
        return self.seconds < math.inf and self.left() <= self.seconds / 2

    def shared(self, points: int) -> "Deadline":
        """The deadline of the first among this many points."""
        return Deadline(self.left() / points)

    def time(self, call: Callable[[], T], events: Callable[[T], int]) -> T:
        """Make a call, and take the pace from the events in what it gives."""
        if self.seconds == math.inf:
            return call()
        began, found = now(), call()
        self.pace = float(from_first_host((now() - began) / max(events(found), 1)))
        return found

    def affordable_events(self, least_seconds: float = 1.0) -> float:
        return max(self.left(), least_seconds) / self.pace if self.pace else math.inf
