"""G at one finite time, with the mean and the variance of A."""

import math
from typing import Any

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.finite_time import moments_from
from jaxfa.analysis.step_bias import Bias, step_bias
from jaxfa.finite.sampling import UNEVEN, Field, Replicas, Sampler, following, onward
from jaxfa.result import FiniteTime

# The relative errors of G, the mean and G'' at which a default run stops. A small G may have up to ten times its goal,
# if Z = exp(tG) has reached that goal.
GOALS = np.array([1e-3, 1e-2, 3e-2])
BUDGET = 2e10  # of work
MOST_STAGES = 8  # fields on the way from 0
RESOLUTION = 1e-6  # of log Z, from the random numbers' 23 bits and from integrals over time


def _values(sampler: Sampler, field: Field) -> tuple[np.ndarray, np.ndarray, Bias]:
    """log Z, and the mean and the variance of A. Their errors include the bias of a step."""

    def of(replicas: Replicas) -> tuple[np.ndarray, np.ndarray]:
        values, errors = moments_from(*replicas[:3])
        # One clone more or less is the least that a count can be off by, even if all clones did the same.
        amount = max(math.sqrt(values[2]), sampler.course.increment)
        floors = amount ** np.arange(3) / (field.clones * len(replicas.log_z))
        return values, np.hypot(
            errors, floors * [field.s != 0 or sampler.course.system.is_mortal, 1, 1] + RESOLUTION * np.abs(values)
        )

    values, errors = of(field.found)
    order = sampler.course.system.least_order
    bias = step_bias((values, errors), of(field.twins), order) if field.twins else Bias(np.zeros(3), np.zeros(3))
    return values, np.hypot(errors, bias.allowance), bias


def refined(field: Field, bias: Bias, errors: Any, goals: Any) -> Field | None:
    """With half of the step, if its bias is the larger part of an error that matters."""
    is_spoilt = np.any((bias.least > errors / 2) & (errors > goals))
    return field.afresh(refinement=2 * field.refinement) if is_spoilt else None


def uneven(field: Field) -> Caution:
    cause = f"at s = {field.s:.4g} the weights of replicas differ by factors of exp({np.ptp(field.found.log_z):.2g})"
    advice = f"use {16 * field.clones} clones or more, or a weaker field. If the weights keep rising, G is infinite"
    return Caution("population-too-small", f"{cause}, and their mean rests on the largest few; {advice}")


def _approach(sampler: Sampler, name: str, first: Field, s: float) -> Field:
    """The control is learned at fields that rise in stages. In one leap it can settle on the wrong trajectories."""
    if not (s and first.table.size) or sampler.lessons is not None:
        return first._replace(s=s)
    fields = [sampler.measured(first, 1)]
    for stage in range(MOST_STAGES):
        change, left = onward(fields[-1], int(np.sign(s)), abs(s)), s - fields[-1].s
        if (share := max(change / left, 1 / (MOST_STAGES - stage))) >= 3 / 4 or sampler.deadline.is_half_over():
            break
        fields.append(sampler.taught(f"{name} {stage}", following(fields, fields[-1].s + share * left)))
    return following(fields, s)


def finite_time(
    sampler: Sampler, name: str, first: Field, s: float, error: float | None
) -> tuple[FiniteTime, Bias, Field]:
    """From the field `first`, which has no bias. `error` is that of G, to be reached."""
    time = float(sampler.course.knots[-1])

    def judge(field: Field) -> Field | bool:
        values, errors, bias = _values(sampler, field)
        log_z, mean, spread = np.abs(values) ** [1, 1, 1 / 2]
        scales = np.array([max(log_z, abs(s) * max(mean, spread)) or 1, max(mean, spread), spread**2])
        goals = GOALS * np.where(scales, scales, np.inf)
        goals[0] = np.clip(GOALS[0], goals[0], 10 * goals[0])
        goals = goals if error is None else np.array([error * time, np.inf, np.inf])
        return bool(np.all(errors <= goals)) or refined(field, bias, errors, goals) or False

    start = sampler.journal.once(
        f"{name} approach", Field, lambda: _approach(sampler, f"{name} approach/stage", first, s)
    )
    field = sampler.run(name, start, judge, BUDGET if error is None else math.inf)
    with np.errstate(all="ignore"):
        values, errors, bias = _values(sampler, field)
    warnings = [uneven(field)] * field.found.is_uneven
    if values[0] + errors[0] + 4 * UNEVEN < field.bound:
        cause = f"a weaker field has shown that G ≥ {field.bound / time:.6g}"
        warnings.append(Caution("below-bound", f"{cause}, so the clones miss the trajectories that count; use more"))
    if warnings and sampler.is_free:
        values = errors = np.full(3, np.nan)
    elif sampler.deadline.left() < 0 and judge(field) is not True:
        warnings.append(Caution("target-missed", f"the seconds ran out after {len(field.found.log_z)} replicas"))
    found = FiniteTime.of(time, values / time, errors / time, tuple(warnings))
    return found, Bias(bias.allowance / time), field
