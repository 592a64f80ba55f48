"""The equilibrium weights of the two phases, with which one crossing between them gives the other.

Under detailed balance P_i Z_ai = P_a Z_ia at every field and time, if each start is drawn from the equilibrium within
a core whose weight is P. So the rare crossing, from the active phase to the inactive one, need not be sampled.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis.pooling import critical, pool
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.errors import ModelError
from jaxfa.runs.engine import Engine, Label, Stream
from jaxfa.runs.session import Session
from jaxfa.runs.settings import CALL_WORK, SHARE
from jaxfa.runs.starts import CORES, Starts, drawn, unbiased
from jaxfa.runs.transitions.ladder import MOST_RUNGS, Holds, Ladder, Moves, Tally, surroundings, undone, walk
from jaxfa.runs.transitions.orders import count

GROUPS = 8  # of walkers. The even ones begin at the inactive end, and the odd ones at the active end
TOGETHER = 32  # walkers in one call
SWEEPS = 8  # in which a walker forgets where it was within a core
LEAST_WORK, MOST_WORK = 2e6, 16 * CALL_WORK  # of one sweep of a call, and of a round


class Equilibrium(NamedTuple):
    """The inactive core is the ladder's first rung, and the active one is all from the rung `core` on."""

    moves: Moves = Moves(np.zeros(0, np.int32), 0, 0)
    by_count: bool = True  # or else the ladder follows the order parameter
    ladder: Ladder = Ladder(0.0, 1.0, 0)
    core: int = 0
    log_weights: np.ndarray = np.zeros(1, np.float32)  # [rung]
    log_odds: float = math.nan  # log(P_i / P_a), or NaN if both crossings must be sampled
    error: float = 0.0
    configs: np.ndarray = np.zeros(0)  # [phase, walker]: on the first two rungs, and in the active core

    @property
    def is_known(self) -> bool:
        return math.isfinite(self.log_odds)

    def _climbing(self, engine: Engine) -> Engine:
        return engine.at(order=count) if self.by_count else engine

    def _given(self, engine: Engine) -> tuple:
        return engine.arguments[0], self._climbing(engine).settings.order, Moves(*map(np.asarray, self.moves))

    def heights(self, engine: Engine, configs: np.ndarray) -> np.ndarray:
        return self._climbing(engine).order(configs)

    def rungs(self, engine: Engine, configs: np.ndarray) -> np.ndarray:
        return self.ladder.rung(self.heights(engine, configs))

    def phases(self, engine: Engine, configs: np.ndarray) -> np.ndarray:
        """The core that holds each configuration, or -1."""
        rungs = self.rungs(engine, configs)
        return np.where(rungs == 0, 0, np.where(rungs >= self.core, 1, -1))

    def walked(self, engine: Engine, label: Label, configs: np.ndarray, ends: Any, sweeps: int = 1) -> np.ndarray:
        """Walkers that are held between the rungs `ends`."""
        # One size of table serves every ladder.
        log_weights = np.resize(self.log_weights, MOST_RUNGS + 1)
        holds = Holds._make([*(np.full(len(configs), end, np.int32) for end in ends), log_weights])
        rest = Ladder(*map(np.asarray, self.ladder)), holds, configs, engine.words(label)
        return np.asarray(walk(*self._given(engine), *rest, np.int32(sweeps * len(self.moves.reverses))))

    def surroundings(self, engine: Engine, configs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, chances = (np.asarray(x, float) for x in surroundings(*self._given(engine), configs))
        return np.where(chances > 0, heights, self.ladder.least), chances

    def draws(self, engine: Engine, label: Label, phase: int, clones: int) -> np.ndarray:
        """Fresh configurations from one core."""
        configs = np.random.default_rng(engine.words(label)).choice(self.configs[phase], TOGETHER)
        # The lowest configurations may be joined only by way of the next rung.
        walkers, ends = (self._flat(), (self.core, self.ladder.top)) if phase else (self, (0, 1))
        for number in range(TOGETHER):
            configs = walkers.walked(engine, (*label, number), configs, ends, SWEEPS // (4 if phase else 1))
            if (inside := self.phases(engine, configs) == phase).any():
                return np.resize(configs[inside], (clones, *configs.shape[1:]))
        raise ModelError("log_equilibrium keeps the walkers out of a phase that the model's own moves reach")

    def _flat(self) -> "Equilibrium":
        return self._replace(log_weights=0 * self.log_weights)


def _moves(engine: Engine, starts: Starts) -> Moves | None:
    """Those that the starts can make, if each has a reverse. Any other might undo a quenched disorder."""
    configs = np.concatenate(starts.configs)
    is_possible = np.concatenate([engine.events(kind).rates > 0 for kind in starts.configs])
    numbers, is_seen = np.arange(is_possible.shape[1], dtype=np.int32), is_possible.any(axis=0)
    samples, reverses = configs[is_possible.argmax(axis=0)], np.full_like(numbers, -1)
    for shift in numbers:
        others = np.roll(numbers, -shift)
        is_new = is_seen & (reverses < 0) & np.asarray(undone(engine.arguments[0], samples, numbers, others))
        reverses[is_new] = others[is_new]
        if np.all(reverses[is_seen] >= 0):
            reverses[reverses[is_seen]] = numbers[is_seen]
            is_paired = np.array_equal(reverses[reverses][reverses >= 0], numbers[reverses >= 0])
            return Moves(reverses, configs.min().item(), configs.max().item()) if is_paired else None
    return None


def _with_ladder(engine: Engine, found: Equilibrium, starts: Starts) -> tuple[Equilibrium, np.ndarray] | None:
    """From the inactive end to well past typical configurations, in the steps that a move usually makes."""
    lowest, usual = starts.configs[:2, np.arange(TOGETHER) * starts.configs.shape[1] // TOGETHER]
    least, typical = found.heights(engine, lowest), found.heights(engine, usual)
    if not abs(way := typical.mean() - least.mean()) > 2 * typical.std():
        return None
    heights, chances = found.surroundings(engine, usual)
    steps = np.abs(heights - typical)[chances > 0]
    if not len(steps := steps[steps > 1e-4 * abs(way)]):
        return None
    spacing = math.copysign(np.quantile(steps, 1 / 8, method="lower"), way)
    if not engine.settings.system.confines:
        # Constraints slow the model's own search for its least active configurations.
        below = found._replace(ladder=Ladder(least.mean() - MOST_RUNGS // 2 * spacing, spacing, MOST_RUNGS))
        lower = below.walked(engine, (Stream.START, 3), lowest, (0, 0), 2 * SWEEPS)
        if starts.way(engine.order(lower)).mean() <= 0:
            lowest, least = lower, found.heights(engine, lower)
    first = least[np.argmin(least / way)]
    rungs = (typical.mean() + math.copysign(4 * typical.std(), way) - first) / spacing
    coarsening = math.ceil(rungs / MOST_RUNGS)
    ladder = Ladder(float(first), spacing * coarsening, math.ceil(rungs / coarsening))
    core = int(ladder.rung(first + CORES[1] * (typical.mean() - first)))
    found = found._replace(ladder=ladder, core=core, log_weights=np.zeros(ladder.top + 1, np.float32))
    return (found, np.stack([lowest, usual], axis=1).reshape(-1, *usual.shape[1:])) if core > 1 else None


def _log_odds(tally: Tally, core: int) -> tuple[float, float]:
    """With an error that also covers the difference between the walkers from each end."""
    numbers = np.arange(GROUPS)
    others = np.array([tally.log_odds(core, numbers != group) for group in numbers])
    even, odd = (tally.log_odds(core, numbers % 2 == side) for side in (0, 1))
    return tally.log_odds(core), float(np.max([others.std() * math.sqrt(GROUPS - 1), abs(even - odd) / 2]))


@dataclasses.dataclass
class _Walkers:
    session: Session
    engine: Engine
    configs: np.ndarray  # [call, walker]
    targets: np.ndarray  # the same: the rung near which each is held

    def round(self, found: Equilibrium, sweeps: int, reach: int) -> Tally:
        def one(engine: Engine, call: int) -> tuple[np.ndarray, list]:
            configs, seen, ends = self.configs[call], [], (self.targets[call] - reach, self.targets[call] + reach)
            for sweep in range(sweeps):
                configs = found.walked(engine, (Stream.START, 4, sweeps, call, sweep), configs, ends)
                heights, chances = found.surroundings(engine, configs)
                seen.append((found.rungs(engine, configs), found.ladder.rung(heights), chances))
            return configs, seen

        self.engine.report("the weights of the phases", 0)
        configs, seen = zip(*self.session.each(self.engine, one, len(self.configs)), strict=True)
        self.configs, tally = np.array(configs), Tally.blank(GROUPS, found.ladder.top + 1)
        for sweep in zip(*seen, strict=True):
            rungs, *flows = (np.concatenate(part, axis=-1) for part in zip(*sweep, strict=True))
            tally = tally.plus(np.arange(len(rungs)) % GROUPS, rungs, *flows)
        return tally

    def pools(self, found: Equilibrium) -> np.ndarray | None:
        configs, rungs = np.concatenate(self.configs), np.ravel([found.rungs(self.engine, x) for x in self.configs])
        if rungs.min() > 1 or rungs.max() < found.core:
            return None
        evened = np.where(rungs >= found.core, found.log_weights[rungs] - np.log(np.bincount(rungs)[rungs]), -np.inf)
        return np.array([drawn(Population(configs, x), TOGETHER) for x in (np.where(rungs > 1, -np.inf, 0), evened)])


def _rounds(session: Session, engine: Engine, found: Equilibrium, ends: np.ndarray) -> Iterator[Equilibrium]:
    """The weights from ever longer rounds, each of which only lets the walkers of the next one settle."""
    rungs, last, sweeps = found.ladder.top + 1, (math.nan, math.nan), 1
    calls = math.ceil(max(4 * rungs / TOGETHER, GROUPS))
    targets = np.random.default_rng(0).permutation(np.arange(calls * TOGETHER // 2) % rungs).repeat(2)
    walkers = _Walkers(session, engine, np.resize(ends, (calls, TOGETHER, *ends.shape[1:])), targets.reshape(calls, -1))
    work = calls * (LEAST_WORK + 2 * TOGETHER * len(found.moves.reverses) * engine.settings.work.roaming)
    while (sweeps := 2 * sweeps) <= 2 * SWEEPS or last[1] < 1 and sweeps * work <= MOST_WORK:
        # With no weights to even out the rungs, a walker that could leave its own would not come back.
        tally = walkers.round(found, sweeps, int(found.log_weights.any()))
        (log_odds, error), log_weights = _log_odds(tally, found.core), tally.log_weights()
        if not math.isnan(log_odds):
            known = np.flatnonzero(~np.isnan(log_weights))
            found = found._replace(log_weights=np.interp(range(rungs), known, log_weights[known]).astype(np.float32))
        drift = abs(log_odds - last[0]) - 2 * math.hypot(np.nan_to_num(error), np.nan_to_num(last[1]))
        last, error = (log_odds, error), float(np.maximum(error, drift))
        if error < 1 and (pools := walkers.pools(found)) is not None:
            yield found._replace(log_odds=log_odds, error=error, configs=pools)


def _is_faithful(engine: Engine, starts: Starts, found: Equilibrium, schedule: Schedule) -> bool:
    """Whether the walkers have kept to the model's own configurations, and can make all of its moves.

    With no bias, every inactive draw must wake, and the active ones must stay as active as the model's own.
    """
    plain, kinds = unbiased(engine), np.arange(engine.settings.learners) % 3
    pools = [found.draws(engine, (Stream.START, 5, phase), phase, len(kinds)) for phase in (0, 1)]
    try:
        engine.settings.system.check(configs := np.array([*pools, starts.of(1, len(kinds))])[kinds, range(len(kinds))])
    except ModelError:
        return False
    rows = plain.fetch(configs, (Stream.SEARCH, 2), schedule._replace(hold=1))
    ways = starts.way(np.array([plain.order(row) for row in rows.configs]))
    rates, firsts = plain.events(rows.last.configs).rates, np.resize(np.arange(len(kinds)), TOGETHER)
    (ours, error, _), (own, own_error, _) = (pool(rates[kinds == kind].sum(axis=1)) for kind in (1, 2))
    is_alike = abs(ours - own) <= 2 * critical(math.inf) * math.hypot(error, own_error)
    is_covered = np.all(found.surroundings(engine, rows.last.configs[firsts])[1].T[rates[firsts] > 0] > 0)
    wakes = ways[0, kinds == 0].max() < SHARE and np.all(ways[:, kinds == 0].max(axis=0) > 2 * SHARE)
    return bool(is_alike and is_covered and wakes)


def find_equilibrium(
    session: Session, engine: Engine, starts: Starts, schedule: Schedule, wanted: float
) -> Equilibrium:
    """The log odds of the phases to within `wanted`, if they can be found. The `schedule` is that of a replica.

    The sum of the entries makes the best ladder, if it tells the phases apart: it moves in equal steps.
    """
    moves = _moves(engine, starts)
    for by_count in () if moves is None else (True, False):
        if begun := _with_ladder(engine, Equilibrium(moves, by_count), starts):  # type: ignore
            rounds = _rounds(session, engine, *begun)
            if (found := next(rounds, None)) and _is_faithful(engine, starts, found, schedule):
                while found.error > wanted and not engine.deadline.is_half_over() and (better := next(rounds, None)):
                    found = better
                return found
    return Equilibrium()
