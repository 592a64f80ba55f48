"""Scouts: small stratified populations that look for whatever grows faster than the populations that measure.

One begins from each kind of start. If the control was learned, others run with U = 0, since a control can suit typical
clones and hide rare ones that matter. One more stays in the least active phase, behind a wall: in a large system the
weight that leaves that phase dwarfs the weight that stays, even where it wins in the end.

No population can grow faster than G once it has forgotten its start, so each scout gives a lower bound. A scout goes on
only while it is in another phase than the others, and is not clearly slower.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis.batches import Tally
from jaxfa.analysis.estimators import RELAXED, Windows
from jaxfa.analysis.pooling import critical
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.rows import Schedule
from jaxfa.core.tally import ADDED, AMOUNTS, GROWTH, MEASURED, ORDER, SQUARED_GROWTH, STEPS
from jaxfa.errors import RunError
from jaxfa.host.journal import stacked, unstacked
from jaxfa.runs.engine import Engine, Label
from jaxfa.runs.groups import Group, advance, alone, new_group
from jaxfa.runs.settings import POPULATIONS
from jaxfa.runs.starts import Starts, first_interval, tilted_rates

ROWS, LAST_LEVEL = 16, 2  # in a round, and the level of its lag
CONFIRMED = 5  # rounds, of which the last is eight times as long as the first
TYPICAL, STILLEST = 0, 1  # the first two scouts
KINDS = 1, 0, 2, 3  # of start, for the scouts that have the run's control
JOINED = 1 / 8  # of the way between the phases, within which a scout has joined the typical one
TWIN = 5.0  # widths by which a measured function must differ, to show a phase that the order parameter does not


class Sighting(NamedTuple):
    """What a scout's latest round has shown, or the run itself. For the scouts each field has a first axis."""

    lower: np.ndarray  # the range of its G
    upper: np.ndarray
    means: np.ndarray  # [amount] along its lineages. The first is the mean of A per unit time
    widths: np.ndarray  # [amount] among its clones
    noise: np.ndarray = np.zeros(())  # the variance of its log growth in a step
    order: np.ndarray = np.zeros(())  # the mean among its clones
    lasted: np.ndarray = np.zeros(())  # the time of all its rounds
    rounds: np.ndarray = np.zeros((), int)
    is_mature: np.ndarray = np.zeros((), bool)  # whether it has forgotten its start
    is_walled: np.ndarray = np.zeros((), bool)
    likely: np.ndarray = np.zeros(())  # a value that its G is not likely to pass, where `upper` is all but certain
    first_orders: np.ndarray = np.zeros(ROWS)  # `order` after each row of its first round
    first_time: np.ndarray = np.zeros(())  # of that round

    def is_elsewhere(self, other: "Sighting") -> np.ndarray:
        """Whether the order parameter tells the two apart."""
        return self.beyond(other, 1)[..., ORDER]

    def differs(self, other: "Sighting") -> np.ndarray:
        return self.is_elsewhere(other) | self.beyond(other, TWIN)[..., MEASURED:].any(axis=-1)

    def beyond(self, other: "Sighting", widths: float) -> np.ndarray:
        return np.abs(self.means - other.means) > self.widths + widths * other.widths + 1e-5 * np.abs(other.means)


@np.errstate(all="ignore")
def likeness(tally: Tally, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The `means` of a `Sighting` after the lag of this level, with A per row, and its `widths`."""
    windows = Windows.of(tally.sums.windows.sum(axis=(0, 1))[None])
    return tally.centres.amounts + windows.per_row().means[0, level], np.sqrt(windows.variances[0, 0, 1])


def _schedule(engine: Engine, starts: Starts, kind: int, is_walled: bool, steps: int) -> Schedule:
    clones, half = starts.configs.shape[1], float(starts.orders[:2].mean())
    if not is_walled:
        # Strata call for short intervals, which are dear in a large system.
        shortest = min(first_interval(engine, starts.sweep_time), max(1, starts.sweep_time * engine.clock.rate / 16))
        return Schedule(ROWS, steps, shortest, True, strata=starts.strata(clones, kind), shortest=shortest)
    strata = starts.strata(clones)._replace(count=math.isqrt(clones))
    strata = strata._replace(ceiling=half) if starts.orders[0] < half else strata._replace(floor=half)
    # Clones that leave are replaced about as often as the stillest ones move.
    wait = engine.clock.rate / tilted_rates(engine, starts.configs[0]).sum(axis=1).mean()
    return Schedule(ROWS, steps, float(np.clip(wait, 1, MAX_STEPS)), strata=strata, is_graded=True, shortest=1.0)


def _favours_the_stillest(engine: Engine, starts: Starts) -> bool:
    least, typical = (np.mean(tilted_rates(engine, x).sum(axis=1) + engine.events(x).bound) for x in starts.configs[:2])
    return bool(engine.clock.is_random and starts.crossing_time and least > typical)


def send_out(engine: Engine, starts: Starts, affordable: float) -> tuple[Group, Sighting]:
    """The scouts and their blank sightings. A first round lasts a crossing, if that much time is `affordable`."""
    plans = [(engine, kind, False) for kind in KINDS]
    if not engine.is_unweighted:
        neutral = engine.neutral()
        plans += [(neutral, kind, False) for kind in (2, 3)] * bool(engine.parameters.any() and not neutral.is_plain)
        plans += [(neutral, 0, True)] * _favours_the_stillest(engine, starts)
    steps = max(min(starts.crossing_time, affordable), starts.sweep_time) * engine.clock.rate / ROWS
    groups, log_weights = [], np.zeros((1, starts.configs.shape[1]))
    for own, kind, is_walled in plans:
        schedule = _schedule(engine, starts, kind, is_walled, round(steps))
        groups.append(new_group(own, Population(starts.configs[kind, None], log_weights), schedule))
        if own.is_plain and not engine.is_plain:
            groups[-1] = groups[-1]._replace(parameters=0 * engine.parameters, is_plain=True)
    blank = Sighting(np.array(-np.inf), np.array(np.inf), *np.zeros((2, len(groups[0].tally.centres.amounts))))
    return stacked(groups), stacked([blank._replace(is_walled=np.array(plan[2])) for plan in plans])


def _sighting(engine: Engine, starts: Starts, scout: Group, last: Sighting) -> Sighting:
    tally, clock = scout.tally, scout.engine(engine).clock
    count = ROWS if last.is_mature else ROWS // 2  # of the parts whose scatter gives its error
    parts = tally.filled.rows[0].reshape(count, -1, tally.sums.rows.shape[-1]).sum(axis=1)
    rates, time = tally.centres.growth + parts[:, GROWTH] / parts[:, STEPS], tally.steps / clock.rate
    # A population also gains or loses a factor of order 1 as it forgets its start, so its growth changes meanwhile.
    forgetting = min(1 / (2 * tally.steps), abs(tally.growth - tally.centres.growth))
    margin = critical(count - 1) * rates.std(ddof=1) / count**0.5 + forgetting
    lower = min(rates.mean(), rates[count // 2 :].mean()) - (2 - last.is_walled) * margin
    # The logarithm of a noisy weight errs low.
    upper = rates.mean() + margin + min(margin, rates.var() * tally.steps / count / 2)
    noise = (parts[:, SQUARED_GROWTH].sum() - parts[:, GROWTH].sum() ** 2 / ROWS) / tally.steps
    (means, widths), order, lasted = likeness(tally, LAST_LEVEL), tally.amounts[ORDER], last.lasted + time
    means[ADDED] *= ROWS / tally.steps * clock.step_rate(clock.scgf(tally.growth))
    # A scout so noisy that it cannot tell a lead of many factors e in a crossing from none is no sign of a tie.
    likely = rates.mean() + min(margin / 2, RELAXED / (starts.crossing_time * clock.rate + 1e-300))
    upper = min(upper, likely + margin / 2) if lasted >= 4 * starts.crossing_time else upper
    # While one phase invades the other a population can outgrow G. That takes a crossing, unless it has stopped.
    pace = (abs(order - last.order) + widths[ORDER]) / time
    has_stopped = 4 * pace * starts.crossing_time < abs(order - starts.orders[1])
    is_mature = (
        has_stopped or lasted >= 2 * starts.crossing_time
    ) and lasted >= RELAXED * engine.settings.system.memory
    bounds = (-np.inf, np.inf) if last.rounds == 0 else (clock.scgf(lower), clock.scgf(upper))
    rest = noise, order, lasted, last.rounds + 1, is_mature and last.rounds > 0, last.is_walled, clock.scgf(likely)
    orders = tally.centres.amounts[ORDER] + tally.filled.rows[0, :, AMOUNTS + ORDER]
    first = (last.first_orders, last.first_time) if last.rounds else (orders, time)
    return Sighting._make(map(np.asarray, (*bounds, means, widths, *rest, *first)))


def move_on(engine: Engine, starts: Starts, scouts: Group, seen: Sighting, label: Label) -> tuple[Group, Sighting]:
    """One more call for each scout that has rows due. One that ends its round is sighted."""

    def one(number: int) -> tuple[Group, Sighting]:
        scout, last = unstacked(scouts, number), unstacked(seen, number)
        if not scout.due:
            return scout, last
        try:
            scout = advance(alone(engine), scout, (*label, number))[0]
        except RunError:
            # All clones of a further scout may die, at its wall or in an absorbing state, or may run away.
            if number < POPULATIONS:
                raise
            return scout.with_round(0), last._replace(upper=np.array(-np.inf), rounds=last.rounds + 2)
        return scout, last if scout.due else _sighting(engine, starts, scout, last)

    return stacked(engine.each(one, len(seen.lower)))


def _credible(seen: Sighting) -> np.ndarray:
    return seen.is_mature | (np.arange(len(seen.lower)) == TYPICAL)


def sources(seen: Sighting) -> np.ndarray:
    """The scout from which each population goes on: that of its own kind, unless it is slower or on its way."""
    own = unstacked(seen, np.arange(POPULATIONS))
    best = int(np.where(_credible(own), own.lower, -np.inf).argmax())
    is_lost = (own.upper < own.lower[best]) | (np.arange(POPULATIONS) == STILLEST) & ~own.is_mature
    return np.where(is_lost, best, np.arange(POPULATIONS))


def crossing_time(starts: Starts, seen: Sighting) -> float:
    """That of the starts, unless the bias has brought every kind of start together sooner."""
    own = unstacked(seen, np.arange(POPULATIONS))
    is_apart = np.any(np.abs(own.first_orders - own.order[TYPICAL]) > JOINED * np.ptp(starts.orders[:2]), axis=0)
    rows = 1 + np.max(np.flatnonzero(is_apart) + 1, initial=0)
    return min(starts.crossing_time, 2 * rows * own.first_time.max() / ROWS if rows <= ROWS / 2 else math.inf)


def contenders(seen: Sighting, run: Sighting) -> np.ndarray:
    """The scouts that differ from the run, and may grow as fast.

    Of those that are alike, only the quietest counts, unless another contradicts it.
    """
    is_left = seen.differs(run)
    for number in np.argsort(seen.noise, kind="stable"):
        if is_left[number] and np.isfinite(seen.upper[number]):
            is_twin = ~seen.differs(best := unstacked(seen, number)) & (seen.lower <= best.upper)
            is_left &= ~is_twin | (np.arange(len(is_left)) == number)
    return is_left & (seen.upper >= run.lower)


def unconfirmed(seen: Sighting, run: Sighting) -> np.ndarray:
    """The scouts that look like the run and yet have outgrown it. One short round may do that by chance."""
    return (seen.lower > run.upper) & seen.is_mature & ~seen.differs(run) & (seen.rounds < CONFIRMED)


def may_yet_win(seen: Sighting, run: Sighting, crossing_time: float) -> bool:
    """Whether the phase behind the wall loses by less than the wall may have cost it.

    A wall takes away the lineages that would have come back, about once in a crossing.
    """
    return bool(np.any(seen.is_walled & seen.is_elsewhere(run) & ((run.lower - seen.upper) * crossing_time < 1)))


def wanted(engine: Engine, starts: Starts, seen: Sighting, run: Sighting | None) -> np.ndarray:
    """The scouts that should go on. Before there is a `run`, each is compared with those before it."""
    if run is None:
        is_kept = seen.upper >= seen.lower[_credible(seen)].max()
        for number in np.flatnonzero(is_kept):
            is_kept[number + 1 :] &= seen.differs(unstacked(seen, number))[number + 1 :]
        return (seen.rounds < 2) | is_kept & ~seen.is_mature & (np.arange(len(is_kept)) != TYPICAL)
    # One that only a measured function tells apart is most likely a mirror image, which no time would rule out.
    going = contenders(seen, run) & (seen.is_elsewhere(run) | (seen.lasted < 4 * RELAXED * starts.crossing_time))
    # A control that is left open makes lineages come back in the run itself.
    if may_yet_win(seen, run, starts.crossing_time) and "control" not in engine.settings.open:
        going[STILLEST] |= seen.lasted[STILLEST] < 4 * RELAXED * starts.crossing_time
    return going | unconfirmed(seen, run)


def next_round(engine: Engine, scouts: Group, seen: Sighting, going: np.ndarray) -> Group:
    """From its third round on, a scout's rows double in length."""

    def one(number: int) -> Group:
        scout = unstacked(scouts, number)
        steps = min(int(scout.schedule.steps) * (1 + int(seen.rounds[number] > 1)), MAX_STEPS)
        return scout.afresh(engine, steps=steps).with_round(ROWS) if going[number] else scout

    return stacked([one(number) for number in range(len(going))])
