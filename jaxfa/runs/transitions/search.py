"""Choosing how to find a transition: which second phase, which order parameter, and which way of crossing."""

import contextlib
import dataclasses
import math

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.rows import Schedule
from jaxfa.core.system import Outgrown
from jaxfa.errors import RunError
from jaxfa.host.progress import reporter
from jaxfa.result import Transition
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.learning import learn
from jaxfa.runs.session import Session
from jaxfa.runs.settings import POPULATIONS
from jaxfa.runs.starts import Starts, find_starts, starts_from
from jaxfa.runs.transitions.direct import WANTED, Search, scan_peak
from jaxfa.runs.transitions.equilibrium import Equilibrium, find_equilibrium
from jaxfa.runs.transitions.orders import ORDERS, Choice, choose_order, turned
from jaxfa.runs.transitions.replicas import MOST_MIXING, find_tangents, is_suited, sample, transition_from
from jaxfa.runs.transitions.sampler import ROWS, Sampler

UPPER = "upper "  # begins the journal's names for a second phase at the upper end of the order parameter


def _sampler(session: Session, engine: Engine, side: str, error: float | None) -> Sampler | None:
    """It crosses one way only, and with no control, if the model has detailed balance and no control was asked for."""
    settings, system, journal = engine.settings, engine.settings.system, session.journal
    is_free = settings.control is None or "control" in settings.open
    may_cross_once = is_free and system.is_reversible and not system.is_mortal
    plain = engine.uncontrolled() if may_cross_once else engine
    found = journal.once(f"{side}starts", Starts, lambda: find_starts(plain.at(order=turned) if side else plain))
    if not found.crossing_time:
        return None
    order = ORDERS[journal.once(f"{side}order", Choice, lambda: choose_order(plain, found)).number]
    plain, engine = plain.at(order=order), engine.at(order=order)

    def with_lowest(name: str, lowest: np.ndarray) -> Starts:
        kinds = np.array([lowest, *found.configs[1:]])
        new = journal.once(side + name, Starts, lambda: starts_from(plain, kinds, kinds[1]))
        # The crossing is not over before both order parameters say so.
        return new._replace(crossing_time=max(new.crossing_time, found.crossing_time))

    starts = found if order is ORDERS[0] and not side else with_lowest("ordered starts", found.configs[0])

    def weighed() -> Equilibrium:
        schedule, wanted = Schedule(ROWS, Sampler(plain, starts).steps), (error or WANTED) / 2
        return find_equilibrium(session, plain, starts, schedule, wanted) if may_cross_once else Equilibrium()

    if not (equilibrium := journal.once(f"{side}equilibrium", Equilibrium, weighed)).is_known:
        return Sampler(engine, starts)
    if not system.confines:
        starts = with_lowest("drawn starts", equilibrium.draws(plain, (Stream.START, 6), 0, found.configs.shape[1]))
    return Sampler(plain, starts, equilibrium, escapes=True)


def _direct(engine: Engine, starts: Starts, rough: float) -> Search:
    """The mean falls as s rises, so a second phase with a higher mean lies at s < 0."""
    scales = engine.settings.scales
    unit = scales.amount or 1
    events = [engine.at(1 / unit).events(end) for end in starts.configs[:2]]
    second, typical = (-unit * np.mean(np.sum(x.rates * (x.log_gains + 1), axis=1) + x.bound) for x in events)
    guess = math.copysign(1 / (unit * engine.settings.size), typical - second)
    return Search(rough / 2 if rough / guess > 0 and abs(rough) < scales.furthest else guess, abs(typical - second) / 2)


def _by_replicas(session: Session, engine: Engine, side: str, error: float | None) -> Transition | Search:
    """By the first kind of replicas that suits the model. Or else where the direct method should begin."""
    if (sampler := _sampler(session, engine, side, error)) is None:
        return Search(0.0, 0.0)
    if sampler.equilibrium.is_known:
        rough = find_tangents(session, sampler, f"{side}one-way tangents")
        if abs(rough.s) <= engine.settings.scales.furthest:
            sampler = dataclasses.replace(sampler, engine=sampler.engine.at(rough.s))
            if is_suited(sampler, state := sample(session, sampler, rough, error, f"{side}one-way replicas")):
                return transition_from(session, sampler, state)
            if state.mixing > MOST_MIXING:
                return _direct(engine, sampler.starts, rough.s)
    engine, starts = engine.at(order=sampler.engine.settings.order), sampler.starts
    starts = starts._replace(configs=np.array([starts.of(n, engine.settings.learners) for n in range(POPULATIONS)]))
    if (
        abs((rough := find_tangents(session, Sampler(engine, starts), f"{side}tangents")).s)
        <= engine.settings.scales.furthest
    ):
        engine, strata = engine.at(rough.s), starts.strata(engine.settings.learners)
        sampler = Sampler(engine.under(learn(engine, starts, session.journal, f"{side}control", strata)[0]), starts)
        if is_suited(sampler, state := sample(session, sampler, rough, error, f"{side}replicas")):
            return transition_from(session, sampler, state)
    return _direct(engine, starts, rough.s)


def _found(session: Session, error: float | None) -> Transition:
    """A sharp transition comes before a broad peak, unless it lies at the upper end and is in doubt."""
    searches, journal, doubtful = [], session.journal, None
    for side in ("",) if session.settings.system.confines else ("", UPPER):
        found = None
        if f"{side}search" not in journal.entries:
            with session.engine(0.0, 2**32 + len(side)) as engine, contextlib.suppress(*[Outgrown] * bool(side)):
                engine = dataclasses.replace(engine, report=reporter(session.bar, ""))
                found = _by_replicas(session, engine, side, error)
        if isinstance(found, Transition):
            if not (side and found.warnings):
                return found
            doubtful = found
            break
        searches.append(journal.once(f"{side}search", Search, lambda found=found: found or Search(0.0, 0.0)))
    failure = RunError("no-peak: the order parameter shows no second phase in which the mean differs")
    for search in (search for search in searches if search.change):
        try:
            return scan_peak(session, search, error)
        except RunError as raised:
            if not str(failure := raised).startswith("no-peak"):
                raise
    if doubtful is None:
        raise failure
    return doubtful


def judged(found: Transition, error: float | None) -> Transition:
    """With a warning just if κ misses the `error` that was asked for, which is a share of it."""
    warnings = [each for each in found.warnings if each.code != "target-missed"]
    if error is not None and found.kappa_error > error * found.kappa:
        cause = f"the error of κ is {found.kappa_error / found.kappa:.2g} of it, and {error:g} was asked for"
        warnings.append(Caution("target-missed", f"{cause}; what is left is no noise, so more time would not cure it"))
    return dataclasses.replace(found, warnings=tuple(warnings))


def find_transition(session: Session, error: float | None = None) -> Transition:
    """By stratified replicas, or by the direct method if the phases take turns too quickly for those."""
    try:
        found = _found(session, error)
    except RunError as failure:
        if session.deadline.left() < 0 and str(failure).startswith("no-peak"):
            raise RunError("no-peak: the seconds ran out before the peak was found; allow more of them") from failure
        raise
    if session.deadline.left() < 0:
        cause = f"the seconds ran out with an error of {found.kappa_error / found.kappa:.2g} of κ; `extend` can go on"
        return dataclasses.replace(found, warnings=(*found.warnings, Caution("target-missed", cause)))
    return found if error is None else judged(found, error)
