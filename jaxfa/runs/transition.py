"""The transition from short stratified replicas, which need not wait for the phases to take turns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis import coexistence
from jaxfa.analysis.checks import Caution
from jaxfa.analysis.coexistence import Crossing, Replicas, Span
from jaxfa.core.genealogy import sum_along
from jaxfa.core.population import MAX_STEPS
from jaxfa.core.rows import Rows, Schedule
from jaxfa.errors import RunError
from jaxfa.jumps.kernels.step import BURST
from jaxfa.result import Transition
from jaxfa.runs.direct import SEARCH_EFFORT, Search, scan_peak
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.learning import learn
from jaxfa.runs.phases import weights_by_phase
from jaxfa.runs.point import Learned
from jaxfa.runs.scales import Scales, first_interval, measure_scales
from jaxfa.runs.session import Session
from jaxfa.runs.settings import MAX_FIELD

REPLICA = 400  # clones. A larger population is several replicas
ROWS, EARLY_ROWS = 6, (1, 2, 3)  # a replica's rows of half a crossing time, and those that may serve as T₁
MOST_TANGENTS = 12
PILOT, FEWEST_PAIRS, MOST_PAIRS = 4, 32, 20_000
MOST_MIXING = 0.6  # at the end of a replica. Beyond it Z is nearly singular, and the direct method is quick
FARTHEST = 1.0  # change in the log odds of the phases, up to which a replica is moved to another field
ROUGH = 1 / 3  # relative error in κ, beyond which the jackknife says little
# A search of open length stops at this error in κ. Past this much `Kernel.cost`, the goal rises as its cube root.
WANTED_KAPPA, WANTED_WORK = 0.05, 7e10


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
    jumps: int  # that were paid for
    due: int  # pairs, at which they are analysed next; 0 at the end


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Runs replicas from either phase."""

    engine: Engine
    scales: Scales

    @property
    def shape(self) -> tuple[int, int]:
        """The replicas that run together, and the clones in each."""
        settings = self.engine.settings
        clones = max(settings.learners, min(settings.clones, REPLICA))
        counts = range(1, max(1, settings.clones // clones) + 1)
        return max(count for count in counts if count == 1 or settings.capacity(count * clones) >= ROWS), clones

    @property
    def steps(self) -> int:
        return int(np.clip(self.scales.crossing_time * self.engine.clock_rate / 2, 1, MAX_STEPS))

    def run(self, s: float, phase: int, label: tuple, interval: float, rows: int = ROWS, **walls: float) -> Rows:
        count, clones = self.shape
        schedule = Schedule(rows, self.steps, interval, tune=True, strata=self.scales.strata(clones)._replace(**walls))
        return self.engine.at(s).fetch(self.scales.start(phase, count * clones), label, schedule, count)

    def summary(self, s: float, rows: Rows) -> np.ndarray:
        """The arrays of `Replicas` for one start, as [array, replica, row, phase reached]."""
        ancestors, added = rows.records.ancestors, rows.records.observable.astype(float)
        totals = [sum_along(ancestors[:end], added[:end])[1] for end in range(1, len(added) + 1)]
        found = weights_by_phase(self.engine, self.scales, rows, np.array(totals), self.shape[0])
        growth = rows.records.log_growth.astype(float)
        # A row drops the few steps that do not fill an interval. They are made up at that row's pace, and at the
        # pace of this engine's clock, since Λ can depend on s.
        clock_rate = self.engine.at(s).clock_rate
        wanted = self.steps * np.log1p(clock_rate * np.expm1(growth / rows.steps) / self.engine.clock_rate)
        found[0] += (np.cumsum(wanted) - growth)[:, None, None]
        return found.swapaxes(1, 2)


def _tangent_step(sampler: Sampler, state: Tangents) -> Tangents | None:
    """Run each phase with a wall half way to the other, and go to where the tangents of the two G cross."""
    if state.odds < 2 * FARTHEST or state.made == MOST_TANGENTS or not abs(state.s) <= MAX_FIELD:
        return None
    orders, found, intervals = sampler.scales.orders[:2], [], []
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
    """The pairs that can be moved to this field, and always the latest few."""
    means = np.median(replicas.means[:, -1], axis=0)
    near = np.abs((replicas.fields - s) * (means[1, 1] - means[0, 0])) <= FARTHEST
    near[-PILOT:] = True
    return replicas.take(near)


def _have_mixed(replicas: Replicas, s: float) -> bool:
    return bool(coexistence.mixing(replicas.log_z(s, [-1])[0]) > MOST_MIXING)


def _spans(sampler: Sampler) -> list[Span]:
    return [Span(early, ROWS - 1, sampler.steps, sampler.engine.clock_rate) for early in EARLY_ROWS]


def _paid_jumps(rows: Rows) -> int:
    """An interval takes the time of a whole burst, however few jumps it holds. Strata can make intervals that short."""
    bursts = len(rows.last.configs) * rows.steps.sum(dtype=float) / float(rows.interval)
    return int(max(rows.records.jumps.sum(dtype=np.int64), BURST * bursts))


def _sample(sampler: Sampler, state: Sampling) -> Sampling | None:
    """One more replica from each phase, or several, and now and then a better field for those to come."""
    if state.due == 0:
        return None
    settings, done = sampler.engine.settings, len(state.replicas.fields)
    runs = [sampler.run(state.s, phase, (Stream.REPLICAS, phase, done), state.intervals[phase]) for phase in (0, 1)]
    arrays = np.stack([sampler.summary(state.s, rows) for rows in runs], axis=-1)
    replicas = state.replicas.join(Replicas(np.full(arrays.shape[1], state.s), *arrays))
    jumps = state.jumps + sum(map(_paid_jumps, runs))
    state = state._replace(replicas=replicas, intervals=np.array([rows.interval for rows in runs]), jumps=jumps)
    done = len(replicas.fields)
    if done < state.due:
        return state
    near, span = _near(replicas, state.s), _spans(sampler)[0]
    found = coexistence.crossing(near, span)
    s = found.s_c if abs(found.s_c) <= MAX_FIELD else state.s
    if done >= PILOT and _have_mixed(near, s):
        finished = True
    elif done < FEWEST_PAIRS:
        finished = False
    elif settings.time is not None:
        finished = done * ROWS * sampler.scales.crossing_time / 2 >= settings.time
    else:
        wanted = WANTED_KAPPA * max(1, jumps * settings.cost / WANTED_WORK) ** (1 / 3)
        error = coexistence.jackknife(near, span).std(axis=0)[1]
        finished = error <= wanted * found.peak or wanted > 1 / 4 or done >= MOST_PAIRS
    return state._replace(s=s, due=0 if finished else done + 1 + done // 8)


def _plateau(sampler: Sampler, replicas: Replicas) -> tuple[Crossing, Crossing, tuple[Caution, ...]]:
    """The values and errors at the first T₁ after which κ no longer drifts."""
    found = [(coexistence.crossing(replicas, span), coexistence.jackknife(replicas, span)) for span in _spans(sampler)]
    for (values, scatter), (later, other) in zip(found, found[1:], strict=False):
        noise = np.std(scatter[:, 1] - other[:, 1])
        if abs(values.peak - later.peak) <= 3 * noise + WANTED_KAPPA / 2 * values.peak:
            return values, Crossing(*scatter.std(axis=0)), ()
    values, scatter = found[-1]
    if not np.isfinite([values, scatter.std(axis=0)]).all():
        raise RunError("no-peak: too few replicas crossed between the phases; raise the time or the clones")
    errors = np.hypot(scatter.std(axis=0), np.subtract(values, found[-2][0]))
    message = (
        "κ still drifts with the time allowed for crossing between the phases, and the errors include its last step; "
        "give the model an order parameter that follows the crossing more closely"
    )
    return values, Crossing(*errors), (Caution("no-plateau", message),)


def _stratified(session: Session, engine: Engine) -> tuple[Transition, Any] | Search:
    """The transition with no points yet, and the control. Or else where the direct method should begin."""
    journal, size = session.journal, session.settings.size
    scales = journal.once("scales", Scales, lambda: measure_scales(engine))
    if not scales.crossing:
        raise RunError("no-peak: the order parameter has the same value everywhere, so it shows no second phase")

    def report(stage: str) -> None:
        session.bar.set_description_str(stage, refresh=False)
        session.bar.update(0)

    report("looking for s_c")
    intervals = np.full(2, first_interval(scales.sweep_time * engine.clock_rate, size))
    start, sampler = Tangents(0.0, math.inf, 0, intervals), Sampler(engine, scales)
    rough = journal.loop("tangents", Tangents, lambda: start, lambda state: _tangent_step(sampler, state))
    least, typical = (engine.escape_rates(end).mean() for end in scales.ends)
    direct = Search(rough.s / 2 if 0 < rough.s < MAX_FIELD else 1 / size, (1 + least / typical) / 2)
    if not abs(rough.s) <= MAX_FIELD:
        return direct
    engine = engine.at(rough.s)
    if engine.settings.iterations != 0:

        def learning() -> Learned:
            return Learned(
                *learn(engine, scales, journal, "control", lambda _: report("learning"), stratified=True)[:2]
            )

        engine = engine.under(journal.once("control", Learned, learning).parameters)

    def step(state: Sampling) -> Sampling | None:
        report(f"{len(state.replicas.fields)} pairs of replicas")
        return _sample(sampler, state)

    sampler, none = Sampler(engine, scales), Replicas(np.zeros(0), *np.zeros((3, 0, ROWS, 2, 2)))
    state = journal.loop("replicas", Sampling, lambda: Sampling(none, rough.s, rough.intervals, 0, 1), step)
    replicas = _near(state.replicas, state.s)
    if len(state.replicas.fields) < FEWEST_PAIRS or _have_mixed(replicas, state.s):
        return direct
    values, errors, warnings = _plateau(sampler, replicas)
    if errors.peak > ROUGH * values.peak:
        message = "a few replicas carry all the crossings, so κ and t are known only roughly; raise the time"
        warnings += (Caution("few-crossings", message),)
    fields = {"kappa": values.peak / size**2, "kappa_error": errors.peak / size**2}
    for name in ("s_c", "jump", "coupling"):
        fields |= {name: float(getattr(values, name)), f"{name}_error": float(getattr(errors, name))}
    return Transition(**fields, warnings=warnings, points=()), engine.control


def find_transition(session: Session) -> Transition:
    """By stratified replicas, or by the direct method if the phases take turns too quickly for those."""
    found = None
    if "search" not in session.journal.entries:
        with session.engine() as engine:
            found = _stratified(session, engine)
    if found is None or isinstance(found, Search):
        return scan_peak(session, session.journal.once("search", Search, lambda: found))  # type: ignore
    transition, control = found
    # One short run of each phase, far enough out that the other does not matter.
    distance = max(abs(transition.s_c) / 5, 10 * transition.coupling / transition.jump)
    settings = dataclasses.replace(session.settings, effort=SEARCH_EFFORT)
    points = dataclasses.replace(session, settings=settings).run(
        [transition.s_c - distance, transition.s_c + distance], control
    )
    return dataclasses.replace(transition, points=tuple(points))
