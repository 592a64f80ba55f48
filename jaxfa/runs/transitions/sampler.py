"""Short replicas that start in one phase, and the weight that they have in each phase at a few times."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis import coexistence
from jaxfa.analysis.coexistence import Replicas, Span
from jaxfa.core.genealogy import sum_along
from jaxfa.core.population import MAX_STEPS
from jaxfa.core.rows import Rows, Schedule
from jaxfa.core.strata import Strata
from jaxfa.runs.engine import Engine, Label, Stream
from jaxfa.runs.session import Session
from jaxfa.runs.settings import SNAPSHOT_ENTRIES, USUAL_CLONES
from jaxfa.runs.starts import CORES, Starts
from jaxfa.runs.transitions.equilibrium import TOGETHER, Equilibrium

ROWS = 6  # of a replica, each half a crossing time
ESCAPING = 1024  # clones in a replica that crosses one way
LEAST_EVENTS = 2  # of a clone in its own phase, between its resamplings


class Batch(NamedTuple):
    replicas: Replicas
    intervals: np.ndarray  # [phase]: as the first call has tuned them
    work: int
    events: int


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Runs replicas from either phase. Given their `equilibrium`, only those from the inactive one need cross."""

    engine: Engine
    starts: Starts
    equilibrium: Equilibrium = Equilibrium()
    escapes: bool = False  # whether clones leave the inactive phase readily, as they do with no control

    @property
    def clones(self) -> tuple[int, ...]:
        """In a replica from each phase."""
        settings = self.engine.settings
        if self.escapes:
            return min(ESCAPING, SNAPSHOT_ENTRIES // (ROWS * (settings.size + 4))), settings.learners
        return (max(settings.learners, min(settings.clones, USUAL_CLONES)),) * 2

    @property
    def together(self) -> int:
        """The replicas in one call."""
        settings, clones = self.engine.settings, max(self.clones)
        counts = range(1, max(1, settings.clones // clones) + 1)
        return max(count for count in counts if count == 1 or settings.capacity(count * clones) >= ROWS)

    @property
    def steps(self) -> int:
        return int(np.clip(self.starts.crossing_time * self.engine.clock.rate / 2, 1, MAX_STEPS))

    @property
    def duration(self) -> float:
        return ROWS * self.starts.crossing_time / 2

    @property
    def spans(self) -> list[Span]:
        return [Span(early, ROWS - 1, self.steps, self.engine.clock) for early in range(1, ROWS - 2)]

    def _configs(self, label: Label, phase: int) -> np.ndarray:
        clones, numbers = self.clones[phase], range(self.together)
        if not self.equilibrium.is_known:
            return self.starts.of(phase, len(numbers) * clones)
        return np.concatenate([self.equilibrium.draws(self.engine, (*label, n), phase, clones) for n in numbers])

    def run(
        self, s: float, phase: int, label: Label, interval: float, rows: int = ROWS, is_walled: bool = False
    ) -> Rows:
        """A wall stands half way to the other phase."""
        configs, orders = self._configs(label, phase), self.starts.orders
        strata = self.starts.strata(self.clones[phase])
        if is_walled:
            half = orders[:2].mean()
            strata = strata._replace(ceiling=half) if orders[phase] < half else strata._replace(floor=half)
        schedule = Schedule(rows, self.steps, interval, True, strata=strata)
        if self.escapes:
            # An interval costs several events, however few it holds, and most of these clones are nearly idle.
            wait = self.engine.clock.rate / self.engine.events(configs[:TOGETHER]).rates.sum(axis=1).mean()
            shortest = float(np.clip(LEAST_EVENTS * wait, 1, self.steps))
            strata = Strata() if phase else strata._replace(count=math.isqrt(self.clones[0]))
            schedule = schedule._replace(interval=max(interval, shortest), shortest=shortest)
            schedule = schedule._replace(strata=strata, is_graded=not phase)
        return self.engine.at(s).fetch(configs, label, schedule, self.together)

    def _phases(self, configs: np.ndarray) -> np.ndarray:
        """Between the two cores lie the tails of both phases."""
        if self.equilibrium.is_known:
            return self.equilibrium.phases(self.engine, configs)
        way = self.starts.way(self.engine.order(configs))
        return np.where(way <= CORES[0], 0, np.where(way >= CORES[1], 1, -1))

    def summary(self, s: float, rows: Rows) -> np.ndarray:
        """The arrays of `Replicas` for one start, as [array, replica, row, phase reached]."""
        ancestors, added = rows.records.ancestors, rows.records.observable.astype(float)
        totals = [sum_along(ancestors[:end], added[:end])[1] for end in range(1, len(added) + 1)]
        growth = rows.records.log_growth.astype(float)
        parts = rows.log_weights + growth[:, None], totals, [self._phases(row) for row in rows.configs[1:]]
        found = coexistence.weigh(*(np.reshape(part, (len(growth), self.together, -1)) for part in parts))
        # A row drops the few steps that do not fill an interval. They are made up at that row's pace, and at the
        # pace of this engine's clock, which can depend on s.
        wanted = self.steps * self.engine.clock.growth(self.engine.at(s).clock.scgf(growth / rows.steps))
        found[0] += (np.cumsum(wanted) - growth)[:, None, None]
        return found.swapaxes(1, 2)

    def _work(self, rows: Rows) -> int:
        """An interval has its price however few events it holds, and strata can make intervals that short."""
        work, intervals = self.engine.settings.work, rows.steps.sum(dtype=float) / float(rows.interval)
        events = max(rows.records.jumps.sum(dtype=float), work.interval * len(rows.last.configs) * intervals)
        return round(work.event * events)

    def batch(self, session: Session, s: float, done: int, calls: int, intervals: np.ndarray) -> Batch:
        """Pairs of replicas from so many calls for each phase, which share the cores. `done` pairs came before."""

        def one(engine: Engine, number: int) -> tuple[np.ndarray, float, int, int]:
            (phase, call), sampler = divmod(number, calls), dataclasses.replace(self, engine=engine)
            rows = sampler.run(s, phase, (Stream.REPLICAS, phase, done + call * self.together), intervals[phase])
            events = int(rows.records.jumps.sum(dtype=np.int64))
            return sampler.summary(s, rows), float(rows.interval), self._work(rows), events

        summaries, tuned, work, events = zip(*session.each(self.engine, one, 2 * calls), strict=True)
        arrays = np.stack([np.concatenate(summaries[first : first + calls], axis=1) for first in (0, calls)], axis=-1)
        if self.equilibrium.is_known:
            arrays[..., 0, 1] = arrays[..., 1, 0]
            arrays[0, ..., 0, 1] += self.equilibrium.log_odds
        return Batch(Replicas(np.full(arrays.shape[1], s), *arrays), np.array(tuned[::calls]), sum(work), sum(events))
