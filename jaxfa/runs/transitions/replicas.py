"""The transition from short stratified replicas, which need not wait for the phases to take turns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis import coexistence
from jaxfa.analysis.coexistence import FEWEST_REPLICAS, Crossing, Replicas, Span, errors_of, jackknife
from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.genealogy import sum_along
from jaxfa.core.population import MAX_STEPS
from jaxfa.core.rows import Rows, Schedule
from jaxfa.errors import RunError
from jaxfa.host.progress import reporter
from jaxfa.result import Transition
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.learning import learn
from jaxfa.runs.session import Session
from jaxfa.runs.settings import MAX_FIELD, POPULATIONS, SHARE, USUAL_CLONES
from jaxfa.runs.starts import Starts, find_starts, first_interval, tilted_rates
from jaxfa.runs.transitions.direct import POINTS, WANTED, Search, scan_peak

ROWS = 6  # of a replica, each half a crossing time
CORES = 1 / 16, 7 / 8  # on the way from the least active configurations to typical ones. Any choice is unbiased
MOST_MIXING = 0.6  # at the end of a replica. Beyond it Z is nearly singular, and the direct method is quick
WANTED_WORK = 7e10  # past which the error that a search of open length aims at rises as the cube root of its work


class Tangents(NamedTuple):
    """The search for the field at which the two phases, each on its own, grow equally fast."""

    s: float
    odds: float  # the log of the factor by which one phase outgrew the other in the time of a replica, at the last s
    made: int
    intervals: np.ndarray


class Sampling(NamedTuple):
    replicas: Replicas
    s: float  # for the next pairs
    intervals: np.ndarray
    work: float
    due: int  # pairs, at which they are analysed next; 0 at the end


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Runs replicas from either phase."""

    engine: Engine
    starts: Starts

    @property
    def shape(self) -> tuple[int, int]:
        """The replicas that run together, and the clones in each."""
        settings = self.engine.settings
        clones = max(settings.learners, min(settings.clones, USUAL_CLONES))
        counts = range(1, max(1, settings.clones // clones) + 1)
        return max(count for count in counts if count == 1 or settings.capacity(count * clones) >= ROWS), clones

    @property
    def steps(self) -> int:
        return int(np.clip(self.starts.crossing_time * self.engine.clock.rate / 2, 1, MAX_STEPS))

    def run(self, s: float, phase: int, label: tuple, interval: float, rows: int = ROWS, **walls: float) -> Rows:
        count, clones = self.shape
        schedule = Schedule(rows, self.steps, interval, tune=True, strata=self.starts.strata(clones)._replace(**walls))
        return self.engine.at(s).fetch(self.starts.of(phase, count * clones), label, schedule, count)

    def summary(self, s: float, rows: Rows) -> np.ndarray:
        """The arrays of `Replicas` for one start, as [array, replica, row, phase reached]."""
        ancestors, added = rows.records.ancestors, rows.records.observable.astype(float)
        totals = [sum_along(ancestors[:end], added[:end])[1] for end in range(1, len(added) + 1)]
        growth, (least, typical) = rows.records.log_growth.astype(float), self.starts.orders[:2]
        way = (np.array([self.engine.order(row) for row in rows.configs[1:]]) - least) / (typical - least)
        # Between the two cores lie the tails of both phases.
        parts = (
            rows.log_weights + growth[:, None],
            totals,
            np.where(way <= CORES[0], 0, np.where(way >= CORES[1], 1, -1)),
        )
        found = coexistence.weigh(*(np.reshape(part, (len(way), self.shape[0], -1)) for part in parts))
        # A row drops the few steps that do not fill an interval. They are made up at that row's pace, and at the
        # pace of this engine's clock, which can depend on s.
        wanted = self.steps * self.engine.clock.growth(self.engine.at(s).clock.scgf(growth / rows.steps))
        found[0] += (np.cumsum(wanted) - growth)[:, None, None]
        return found.swapaxes(1, 2)


def _tangent_step(sampler: Sampler, state: Tangents) -> Tangents | None:
    """Run each phase with a wall half way to the other, and go to where the tangents of the two G cross."""
    if state.odds < 2 or state.made > POINTS or not abs(state.s) <= MAX_FIELD:
        return None
    orders, found, intervals = sampler.starts.orders[:2], [], []
    for phase in (0, 1):
        wall = {"ceiling" if orders[phase] < orders.mean() else "floor": orders.mean()}
        label = Stream.ALONE, phase, state.made
        rows = sampler.run(state.s, phase, label, state.intervals[phase], ROWS // 2, **wall)
        log_weights, means, _ = sampler.summary(state.s, rows)[..., phase].mean(axis=1)
        found.append((log_weights[-1] - log_weights[0], means[-1] - means[0]))
        intervals.append(rows.interval)
    with np.errstate(all="ignore"):
        lead, difference = np.subtract(*found)
        step, odds = lead / difference, abs(lead) * ROWS / (ROWS // 2 - 1)
    return Tangents(state.s + step, odds, state.made + 1, np.array(intervals))


def _near(replicas: Replicas, s: float) -> Replicas:
    """The latest few pairs, and those whose odds of the phases change by less than e on the way to this field."""
    means = np.median(replicas.means[:, -1], axis=0)
    near = np.abs((replicas.fields - s) * (means[1, 1] - means[0, 0])) <= 1
    near[-POPULATIONS:] = True
    return replicas.take(near)


def _have_mixed(replicas: Replicas, s: float) -> bool:
    return bool(coexistence.mixing(replicas.log_z(s, [-1])[0]) > MOST_MIXING)


def _spans(sampler: Sampler) -> list[Span]:
    return [Span(early, ROWS - 1, sampler.steps, sampler.engine.clock) for early in range(1, ROWS - 2)]


def _work(engine: Engine, rows: Rows) -> float:
    """An interval has its price however few events it holds, and strata can make intervals that short."""
    work, intervals = engine.settings.work, len(rows.last.configs) * rows.steps.sum(dtype=float) / float(rows.interval)
    return work.event * max(rows.records.jumps.sum(dtype=float), work.interval * intervals)


def _sample(sampler: Sampler, state: Sampling) -> Sampling | None:
    """One more replica from each phase, or several, and now and then a better field for those to come."""
    if state.due == 0:
        return None
    settings, done = sampler.engine.settings, len(state.replicas.fields)
    runs = [sampler.run(state.s, phase, (Stream.REPLICAS, phase, done), state.intervals[phase]) for phase in (0, 1)]
    arrays = np.stack([sampler.summary(state.s, rows) for rows in runs], axis=-1)
    replicas = state.replicas.join(Replicas(np.full(arrays.shape[1], state.s), *arrays))
    work = state.work + sum(_work(sampler.engine, rows) for rows in runs)
    state = state._replace(replicas=replicas, intervals=np.array([rows.interval for rows in runs]), work=work)
    done = len(replicas.fields)
    if done < state.due:
        return state
    near, span = _near(replicas, state.s), _spans(sampler)[0]
    found = coexistence.crossing(near, span)
    s = found.s_c if abs(found.s_c) <= MAX_FIELD else state.s
    if done >= POPULATIONS and _have_mixed(near, s):
        finished = True
    elif done < FEWEST_REPLICAS:
        finished = False
    elif settings.time is not None:
        finished = done * ROWS * sampler.starts.crossing_time / 2 >= settings.time
    else:
        wanted = WANTED * max(1, work / WANTED_WORK) ** (1 / 3)
        finished = errors_of(jackknife(near, span))[1] <= wanted * found.peak or wanted > 1 / 4
    return state._replace(s=s, due=0 if finished else done + 1 + done // 8)


def _plateau(sampler: Sampler, replicas: Replicas) -> tuple[Crossing, Crossing, tuple[Caution, ...]]:
    """The values and errors at the first T₁ after which κ no longer drifts."""
    found = [(coexistence.crossing(replicas, span), jackknife(replicas, span)) for span in _spans(sampler)]
    for (values, scatter), (later, other) in zip(found, found[1:], strict=False):
        noise = errors_of(scatter - other)[1]
        if abs(values.peak - later.peak) <= 3 * noise + WANTED / 2 * values.peak:
            return values, Crossing(*errors_of(scatter)), ()
    values, scatter = found[-1]
    if not np.isfinite(errors_of(scatter) + values).all():
        raise RunError("no-peak: too few replicas crossed between the phases; raise the time or the clones")
    errors = np.hypot(errors_of(scatter), np.subtract(values, found[-2][0]))
    message = (
        "κ still drifts with the time allowed for crossing between the phases, and the errors include its last step; "
        "give the model an order parameter that follows the crossing more closely"
    )
    return values, Crossing(*errors), (Caution("no-plateau", message),)


def _stratified(session: Session, engine: Engine) -> tuple[Transition, Any] | Search:
    """The transition with no points yet, and the control. Or else where the direct method should begin."""
    journal, size = session.journal, session.settings.size
    starts = journal.once("starts", Starts, lambda: find_starts(engine))
    if not starts.crossing_time:
        raise RunError("no-peak: the order parameter has the same value everywhere, so it shows no second phase")
    engine = dataclasses.replace(engine, report=reporter(session.bar, ""))
    engine.report("looking for s_c", 0)
    intervals = np.full(2, first_interval(engine, starts.sweep_time))
    start, sampler = Tangents(0.0, math.inf, 0, intervals), Sampler(engine, starts)
    rough = journal.loop("tangents", Tangents, lambda: start, lambda state: _tangent_step(sampler, state))
    least, typical = (tilted_rates(engine, end).sum() for end in starts.configs[:2])
    direct = Search(rough.s / 2 if 0 < rough.s < MAX_FIELD else 1 / size, (1 + least / typical) / 2)
    if not abs(rough.s) <= MAX_FIELD:
        return direct
    engine = engine.at(rough.s)
    engine = engine.under(learn(engine, starts, journal, "control", starts.strata(engine.settings.learners)).parameters)

    def step(state: Sampling) -> Sampling | None:
        engine.report(f"{len(state.replicas.fields)} pairs of replicas", 0)
        return _sample(sampler, state)

    sampler, none = Sampler(engine, starts), Replicas(np.zeros(0), *np.zeros((3, 0, ROWS, 2, 2)))
    state = journal.loop("replicas", Sampling, lambda: Sampling(none, rough.s, rough.intervals, 0, 1), step)
    replicas = _near(state.replicas, state.s)
    if len(state.replicas.fields) < FEWEST_REPLICAS or _have_mixed(replicas, state.s):
        return direct
    values, errors, warnings = _plateau(sampler, replicas)
    if errors.peak > values.peak / 3:
        message = "a few replicas carry all the crossings, so κ and t are known only roughly; raise the time"
        warnings += (Caution("few-crossings", message),)
    fields = {"kappa": values.peak / size**2, "kappa_error": errors.peak / size**2}
    for name in ("s_c", "jump", "coupling"):
        fields |= {name: float(getattr(values, name)), f"{name}_error": float(getattr(errors, name))}
    return Transition(**fields, warnings=warnings, points=()), engine.settings.control


def find_transition(session: Session) -> Transition:
    """By stratified replicas, or by the direct method if the phases take turns too quickly for those."""
    found = None
    if "search" not in session.journal.entries:
        with session.engine(0.0, 2**32) as engine:
            found = _stratified(session, engine)
    if found is None or isinstance(found, Search):
        return scan_peak(session, session.journal.once("search", Search, lambda: found))  # type: ignore
    transition, control = found
    # One short run of each phase, far enough out that the other does not matter.
    distance = max(abs(transition.s_c) / 5, 10 * transition.coupling / transition.jump)
    fields = [transition.s_c - distance, transition.s_c + distance]
    brief = dataclasses.replace(session, settings=dataclasses.replace(session.settings, effort=SHARE))
    return dataclasses.replace(transition, points=(*brief.run(fields, control),))
