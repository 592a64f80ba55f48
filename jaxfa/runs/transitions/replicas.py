"""The transition from short stratified replicas, which need not wait for the phases to take turns."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxfa.analysis import coexistence
from jaxfa.analysis.coexistence import FEWEST_REPLICAS, Crossing, Replicas, Span, errors_of, jackknife
from jaxfa.analysis.diagnosis import Caution
from jaxfa.errors import RunError
from jaxfa.result import History, Result, Transition
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.session import Session
from jaxfa.runs.settings import POPULATIONS
from jaxfa.runs.starts import first_interval
from jaxfa.runs.transitions.direct import POINTS, WANTED
from jaxfa.runs.transitions.sampler import ROWS, Sampler

CROSSINGS = "sampled crossings"  # a setting of the points that come from replicas
MOST_MIXING = 0.6  # at the end of a replica. Beyond it Z is nearly singular, and the direct method is quick
# One way, the active replicas miss the trajectories that cross and come back. That biases t by a quarter of the mixing.
LITTLE_MIXING = 0.02
# Past the first, the error that a search of open length aims at doubles with 64 times the work. At the second it stops.
WANTED_WORK, MOST_WORK = 7e10, 9e12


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
    events: int

    @property
    def near(self) -> Replicas:
        """The latest few pairs, and those whose odds of the phases change by less than e on the way to this field."""
        means = np.median(self.replicas.means[:, -1], axis=0)
        near = np.abs((self.replicas.fields - self.s) * (means[1, 1] - means[0, 0])) <= 1
        near[-POPULATIONS:] = True
        return self.replicas.take(near)

    @property
    def mixing(self) -> float:
        return float(coexistence.mixing(self.near.log_z(self.s, [-1])[0]))


def _tangent_step(session: Session, sampler: Sampler, state: Tangents) -> Tangents | None:
    """Run each phase with a wall half way to the other, and go to where the tangents of the two G cross."""
    if state.odds < 2 or state.made > POINTS or not abs(state.s) <= session.settings.scales.furthest:
        return None

    def alone(engine: Engine, phase: int) -> tuple[tuple[float, float], float]:
        own, label = dataclasses.replace(sampler, engine=engine), (Stream.ALONE, phase, state.made)
        rows = own.run(state.s, phase, label, state.intervals[phase], ROWS // 2, is_walled=True)
        log_weights, means, _ = own.summary(state.s, rows)[..., phase].mean(axis=1)
        return (log_weights[-1] - log_weights[0], means[-1] - means[0]), rows.interval

    with np.errstate(all="ignore"):
        found, intervals = zip(*session.each(sampler.engine, alone, 2), strict=True)
        lead, difference = np.subtract(*found)
        step, odds = lead / difference, abs(lead) * ROWS / (ROWS // 2 - 1)
    return Tangents(state.s + step, odds, state.made + 1, np.array(intervals))


def find_tangents(session: Session, sampler: Sampler, name: str) -> Tangents:
    sampler.engine.report("looking for s_c", 0)
    start = Tangents(0.0, math.inf, 0, np.full(2, first_interval(sampler.engine, sampler.starts.sweep_time)))
    return session.journal.loop(name, Tangents, lambda: start, functools.partial(_tangent_step, session, sampler))


class Plateau(NamedTuple):
    span: int  # among the sampler's
    values: Crossing
    errors: Crossing
    drift: Crossing | None  # in the last step, if there is no plateau


def plateau(spans: list[Span], replicas: Replicas) -> Plateau:
    """At the first T₁ after which s_c and κ no longer drift."""
    found = [(coexistence.crossing(replicas, span), jackknife(replicas, span)) for span in spans]
    for number, ((values, scatter), (later, other)) in enumerate(zip(found, found[1:], strict=False)):
        harmless = WANTED / 2 * np.array([2 * values.coupling / values.jump, values.peak])
        if np.all(np.abs(np.subtract(values, later))[:2] <= 3 * errors_of(scatter - other)[:2] + harmless):
            return Plateau(number, values, Crossing(*errors_of(scatter)), None)
    values, scatter = found[-1]
    return Plateau(len(found) - 1, values, Crossing(*errors_of(scatter)), Crossing(*np.subtract(values, found[-2][0])))


def _needed(sampler: Sampler, state: Sampling, error: float | None) -> float:
    """The pairs that there should be in all, as far as those that there are can tell."""
    done, time, near = len(state.replicas.fields), sampler.engine.settings.time, state.near
    if time is not None and (error is None or done * sampler.duration < time):
        return max(FEWEST_REPLICAS, time / sampler.duration)
    wanted = error or WANTED * max(1, state.work / WANTED_WORK) ** (1 / 6)
    if done >= FEWEST_REPLICAS and error is None and state.work > MOST_WORK:
        return 0
    if len(near.fields) < FEWEST_REPLICAS:
        return done + FEWEST_REPLICAS - len(near.fields)
    _, values, errors, _ = plateau(sampler.spans, near)
    spare = max(wanted**2 - (sampler.equilibrium.error / 2) ** 2, wanted**2 / 4)
    return float(np.nan_to_num(done * (errors.peak / values.peak) ** 2 / spare, nan=np.inf))


def is_suited(sampler: Sampler, state: Sampling) -> bool:
    return state.mixing <= (LITTLE_MIXING if sampler.equilibrium.is_known else MOST_MIXING)


def _sample(session: Session, sampler: Sampler, error: float | None, state: Sampling) -> Sampling | None:
    """More replicas from each phase. Only when they are due does anything change, so the cores have no say in it."""
    if state.due == 0:
        return None
    done = len(state.replicas.fields)
    sampler.engine.report(f"{done} pairs of replicas", 0)
    calls = min(max(1, math.ceil((state.due - done) / sampler.together)), POPULATIONS * len(session.places()))
    batch = sampler.batch(session, state.s, done, calls, state.intervals)
    state = state._replace(replicas=state.replicas.join(batch.replicas), work=state.work + batch.work)
    state = state._replace(events=state.events + batch.events, intervals=state.intervals if done else batch.intervals)
    if (done := len(state.replicas.fields)) >= POPULATIONS and session.deadline.left() < 0:
        return state._replace(due=0)
    if done < state.due:
        return state
    s = coexistence.crossing(state.near, sampler.spans[0]).s_c
    state = state._replace(s=s if abs(s) <= session.settings.scales.furthest else state.s)
    if not is_suited(sampler, state) or (needed := _needed(sampler, state, error)) <= done:
        return state._replace(due=0)
    return state._replace(due=done + math.ceil(np.clip(needed - done, POPULATIONS, done)))


def sample(session: Session, sampler: Sampler, rough: Tangents, error: float | None, name: str) -> Sampling:
    """Enough replicas for the time or the error, or as many as show that they do not suit the model."""
    none = Replicas(np.zeros(0), *np.zeros((3, 0, ROWS, 2, 2)))
    first = Sampling(none, rough.s, rough.intervals, 0, POPULATIONS, 0)
    return session.journal.loop(name, Sampling, lambda: first, functools.partial(_sample, session, sampler, error))


def _point(session: Session, sampler: Sampler, state: Sampling, chosen: int, s: float) -> Result:
    """G and the mean from the two top eigenvalues. Their errors include what another T₁ would change."""
    replicas, span, beside = state.near, sampler.spans[chosen], functools.partial(coexistence.beside, s=s)
    values, other = beside(replicas, span), beside(replicas, sampler.spans[1 if chosen != 1 else 2])
    (scgf, mean), errors = values.tolist(), np.hypot(errors_of(jackknife(replicas, span, beside)), values - other)
    fields = {"scgf": scgf, "scgf_raw": scgf, "mean": mean, "mean_raw": mean}
    fields |= {"scgf_error": float(errors[0]), "mean_error": float(errors[1]), "relaxation_time": 0.0}
    settings = session.described | sampler.engine.settings.describe() | {"clones": sampler.clones[0], "iterations": 0}
    settings |= {"time": float(f"{len(state.replicas.fields) * sampler.duration:.3g}"), "interval": 0.0, "lag": 0.0}
    settings[CROSSINGS] = "one way" if sampler.equilibrium.is_known else "both ways"
    rest = {"control": sampler.engine.settings.control, "history": History(*np.zeros((3, 0))), "warnings": ()}
    return Result(s=s, **fields, **rest, jumps=state.events, settings=settings, identity=session.identity)


def transition_from(session: Session, sampler: Sampler, state: Sampling) -> Transition:
    (chosen, values, errors, drift), warnings = plateau(sampler.spans, state.near), ()
    if math.isinf(values.peak):
        raise RunError("no-peak: κ is beyond the range of float64; use a smaller system")
    if not np.isfinite([*values, *errors]).all():
        raise RunError("no-peak: too few replicas crossed between the phases; raise the time or the clones")
    errors = np.hypot(errors, np.multiply(values, [0, 1, 0, 1]) * sampler.equilibrium.error / 2)
    errors, size = Crossing(*np.hypot(errors, drift or 0)), sampler.engine.settings.size
    if drift:
        message = (
            "the peak still drifts with the time allowed for crossing between the phases, and the errors include its "
            "last step; give the model an order parameter that follows the crossing more closely"
        )
        warnings += (Caution("no-plateau", message),)
    if errors.peak > values.peak / 3:
        message = "a few replicas carry all the crossings, so κ and t are known only roughly; raise the time"
        warnings += (Caution("few-crossings", message),)
    fields = {"kappa": float(values.peak / size**2), "kappa_error": float(errors.peak / size**2)}
    for name in ("s_c", "jump", "coupling"):
        fields |= {name: float(getattr(values, name)), f"{name}_error": float(getattr(errors, name))}
    distance = max(max(1 / sampler.duration, 2 * values.coupling) / values.jump, 4 * errors.s_c)
    points = (_point(session, sampler, state, chosen, float(values.s_c + side * distance)) for side in (-1, 1))
    return Transition(**fields, warnings=warnings, points=(*points,))
