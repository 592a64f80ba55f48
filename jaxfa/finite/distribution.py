"""The law of A far into its tails, from a ladder of fields whose histograms overlap.

Every field gives an unbiased estimate of the probability of each bin. They are weighted by the clones that each is
expected to have there (Veach and Guibas 1995). Where two neighbours overlap, they must agree.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.finite_time import mixed
from jaxfa.analysis.step_bias import Bias, step_bias
from jaxfa.core.scales import MOST_EXPONENT
from jaxfa.errors import SettingError
from jaxfa.finite.bins import Bins
from jaxfa.finite.moments import RESOLUTION, refined, uneven
from jaxfa.finite.sampling import POPULATIONS, Field, Replicas, Sampler, following, onward

GOAL, WORST = 0.05, 0.3  # errors in log P: that at which a default run stops, and that beyond which a value is withheld
BUDGET = 6e10  # of work, beyond which nothing is measured again
FIRST_FIELDS, MOST_FIELDS = 3, 64  # on each side of 0
LONGEST_STEP = 3.0  # in s times the largest increment
FEWEST_WITNESSES = 8  # replicas that must have met a bin
APART, HARMLESS = 4.0, 0.01  # the errors, or else the share, by which two neighbours may differ


class Law(NamedTuple):
    log_probabilities: np.ndarray  # of each bin
    errors: np.ndarray
    shares: np.ndarray  # [field, bin]: how much each field counts
    bias: Bias = Bias()


def _joined(fields: list[Field], groups: list[Replicas], bins: Bins) -> Law:
    counts = np.array([len(each.log_z) * field.clones for field, each in zip(fields, groups, strict=True)])
    expected = np.array([-field.s * bins.centres - field.found.log_mean for field in fields]) + np.log(counts)[:, None]
    terms = [
        each.log_probabilities + x
        for each, x in zip(groups, expected - np.logaddexp.reduce(expected, axis=0), strict=True)
    ]
    values = np.asarray(np.logaddexp.reduce([np.logaddexp.reduce(x, axis=0) - math.log(len(x)) for x in terms], axis=0))
    variances = sum(np.exp(x - values).var(axis=0) / (len(x) - 3) for x in terms)
    witnesses = sum(np.sum(x - values > math.log(1e-3), axis=0) for x in terms)
    errors = np.where(
        witnesses >= FEWEST_WITNESSES, np.sqrt(variances + (counts.sum() ** -2.0 + RESOLUTION**2)), np.inf
    )
    return Law(values, errors, softmax(expected, axis=0))


@np.errstate(all="ignore")
def law_of(fields: list[Field], bins: Bins, order: float) -> Law:
    """The errors include the bias of a step, which falls as this power of it."""
    law = _joined(fields, [field.found for field in fields], bins)
    if not (twins := [field.twins for field in fields if field.twins]):
        return law
    bias = step_bias(law, _joined(fields, twins, bins), order)
    return law._replace(errors=np.nan_to_num(np.hypot(law.errors, bias.allowance), nan=np.inf), bias=bias)


def _mean_and_spread(field: Field) -> tuple[float, float]:
    _, mean, variance = mixed(*field.found[:3])
    return mean, math.sqrt(variance)


def _mismatch(inner: Field, outer: Field) -> float:
    """In errors. Both fields estimate the same average, of a function that is largest where they overlap."""
    assert inner.latest is not None and outer.latest is not None
    estimates = []
    for own, other in ((inner, outer), (outer, inner)):
        _, log_weights, totals = own.latest  # type: ignore
        odds = (other.s - own.s) * totals + other.found.log_mean - own.found.log_mean
        each = np.exp(log_weights - own.found.log_mean - np.logaddexp(0, odds)).mean(axis=1)
        estimates.append((each.mean(), each.var() / (len(each) - 3)))
    (first, variance), (second, other_variance) = estimates
    return abs(first - second) / math.sqrt(variance + other_variance + (HARMLESS / APART * first) ** 2)


def _next_field(sampler: Sampler, fields: list[Field], s: float, name: str) -> tuple[Field, bool]:
    """The field at s, or else one half way there, which a control follows more surely. Also whether it is sound."""
    last = fields[-1]

    def tried(turn: int, s: float, budget: float) -> tuple[Field, bool]:
        field = sampler.run(f"{name} {turn}", following(fields, s), lambda _: True, budget)
        return field, not field.found.is_uneven and bool(_mismatch(last, field) < APART)

    # A large system shows its need for more clones at once. Far out it is the control that fails.
    first = tried(0, s, 0)
    return first if first[1] else tried(1, last.s + (s - last.s) / 2, BUDGET * (len(fields) <= FIRST_FIELDS))


def _ladder(sampler: Sampler, centre: Field, way: int) -> tuple[list[Field], Caution | None]:
    """The fields of this sign that reach the end of the bins, or those that are sound and the reason for stopping."""
    bins, fields, increment = sampler.bins, [centre], sampler.course.increment
    end = bins.centres[0 if way > 0 else -1]
    while way * ((reached := _mean_and_spread(last := fields[-1]))[0] - end) > reached[1] / 2:
        most = LONGEST_STEP / increment if increment else 2 / bins.width + abs(last.s)
        s = last.s + onward(last, way, most)
        cause = f"no trajectory was found with A {'below' if way > 0 else 'above'} about {reached[0]:.3g}"
        edge = Caution("out-of-reach", f"{cause}, even at s = {last.s:.3g}; A may not be able to get there")
        # A count that has stopped at one value may still go on by a rare move, so its ladder ends only if it must.
        is_stuck = len(fields) > 1 and reached[1] < (increment / 4 or bins.width / 16)
        if is_stuck and not increment or abs(s) * increment > MOST_EXPONENT:
            return fields, edge
        if len(fields) > MOST_FIELDS or sampler.deadline.left() < 0:
            cause = "the seconds ran out" if sampler.deadline.left() < 0 else f"{MOST_FIELDS} fields ended"
            return fields, Caution("target-missed", f"{cause} at A = {reached[0]:.4g}, short of {end:.4g}")
        field, is_sound = _next_field(sampler, fields, s, f"field {way * len(fields)}")
        if not is_sound:
            cause = f"the fields s = {last.s:.4g} and {field.s:.4g} disagree near A = {reached[0]:.4g}"
            apart = Caution("runs-disagree", f"{cause}, so what lies further out is withheld; use more clones")
            return fields, edge if is_stuck else uneven(field) if field.found.is_uneven else apart
        fields.append(field)
    return fields, None


@np.errstate(all="ignore")
def distribution(sampler: Sampler, first: Field, error: float | None) -> tuple[Law, list[Caution], list[Field]]:
    """From the field `first`, which has no bias. `error` is that of log P, to be reached. A withheld value is NaN."""
    bins, goal, order = sampler.bins, error or GOAL, sampler.course.system.least_order
    centre = sampler.run("field 0", first, lambda _: True, BUDGET)
    (up, above), (down, below) = (_ladder(sampler, centre, way) for way in (-1, 1))
    fields, is_trusted = [*up[:0:-1], *down], np.ones(bins.number, bool)
    for way, field, reason in ((-1, fields[0], above), (1, fields[-1], below)):
        # Past the last sound field, its own tail may lack just what the next one has failed on.
        if reason and reason.code != "out-of-reach":
            is_trusted &= way * (_mean_and_spread(field)[0] - bins.centres) <= _mean_and_spread(field)[1]
    for turn in range(MOST_FIELDS * len(fields)):
        law = law_of(fields, bins, order)
        errors = np.where(is_trusted & np.isfinite(law.log_probabilities), np.minimum(law.errors, 1), 0)
        is_spent = sum(field.work for field in fields) > BUDGET and not error or sampler.deadline.left() < 0
        if is_spent or errors[worst := errors.argmax()] <= goal:
            break
        field = fields[number := law.shares[:, worst].argmax()]
        again = field.twins and refined(field, Bias(0, law.bias.least[worst]), errors[worst], goal)
        longer = field._replace(due=2 * len(field.found.log_z) // POPULATIONS)
        fields[number] = sampler.run(f"more {turn}", again or longer, lambda _: True, 0)
    law, warnings = law_of(fields, bins, order), [each for each in (above, below) if each]
    if not np.isfinite(law.log_probabilities).any() and (reasons := [x for x in warnings if x.code == "out-of-reach"]):
        raise SettingError("between", f"cannot be reached: {reasons[0].message}")
    if not (is_shown := is_trusted & (law.errors <= WORST))[is_trusted].all() and not warnings:
        message = "too few trajectories had some of these values, which A may not be able to take; use more clones"
        warnings.append(Caution("out-of-reach", message))
    shown = np.where(is_shown, 1, np.nan)
    return law._replace(log_probabilities=law.log_probabilities * shown, errors=law.errors * shown), warnings, fields
