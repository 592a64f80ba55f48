"""Learning a control backwards in time (Heng, Bishop, Deligiannidis and Doucet 2020).

The best exp(-U/2) at a knot is the mean of a row's weight times the best exp(-U/2) at the next knot. So each knot's
parameters follow from a regression on the clones of one row, once those of the next knot are known.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from jaxfa.compilation import Compiled, jit_unoptimised
from jaxfa.core.control import flatten
from jaxfa.core.periodic import PeriodicPotential
from jaxfa.core.rows import DEAD
from jaxfa.finite.passes import Course, Row, rows_of
from jaxfa.learning.parameters import roughness_matrix

# Where the clones say little, a knot's parameters follow the next knot's, with half of the difference that they had.
FIRMNESS = 100.0  # the inverse variance of that prior
LEARNERS, MOST_ROWS = 2048, 128  # clones and rows in a round of learning under periodic driving
LOWEST = 8.0  # by which a log weight may lie below the median

_roughness = jit_unoptimised(roughness_matrix)


@Compiled
def _features(form: Any, configs: Any) -> Any:
    """-∂U/∂θ over 2."""
    parameters, build = flatten(form)
    return jax.vmap(jax.grad(lambda x, config: -build(x)(config) / 2), (None, 0))(parameters, configs)


class Lesson(NamedTuple):
    table: np.ndarray
    variance: float  # of the log weight over all rows, under the control that the clones had
    change: float  # the spread over the clones of the change in U/2, as a root mean square over the knots


def _regression(features: np.ndarray, log_weights: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """The coefficients with which exp(features · coefficients) follows the mean weight.

    A fit to the logarithms comes first. On its own it would hide the states whose weight is rare and large.
    """
    features = features - features.mean(axis=0)
    gram, coefficients = features.T @ features, np.zeros(len(smooth))
    residuals, most = log_weights - log_weights.mean(), np.log(len(log_weights)) / 2
    noise = np.var(residuals) + 1e-12
    for step in range(3):
        prior = FIRMNESS * noise * smooth + 1e-9 * np.diag(np.diag(gram))
        excess = np.expm1(np.minimum(residuals, most)) if step == 2 and noise < 1 else residuals
        coefficients += cho_solve(
            cho_factor(gram + prior), features.T @ excess / (1 + excess.mean()) - prior @ coefficients
        )
        noise = np.var(residuals := log_weights - log_weights.mean() - features @ coefficients) + 1e-12
    return coefficients


def learned(course: Course, table: np.ndarray, starts: np.ndarray, rows: Sequence[Row]) -> Lesson:
    """From the rows of one pass under `table`. The parameters of the last knot stay as they are."""
    smooth = np.asarray(_roughness(course.form), float) + np.eye(table.shape[1]) / 16
    step, steps, variance, changes = np.zeros(table.shape[1]), np.zeros_like(table), 0.0, []
    ends = np.asarray(_features(course.form, rows[-1].moved.configs), float)
    for number, row in reversed(list(enumerate(rows))):
        earlier = np.asarray(_features(course.form, rows[number - 1].moved.configs if number else starts), float)
        gained, features = np.asarray(row.moved.log_weights, float), earlier[row.parents]
        if np.isfinite(gained).any():
            typical = np.median(gained[np.isfinite(gained)])
            gained = np.where(np.isfinite(gained), np.maximum(gained, typical - LOWEST), typical + DEAD)
            log_weights = gained + ends @ step
            step = step - (table[number] - table[number + 1]) / 2
            step = step + _regression(features, log_weights - features @ step, smooth)
            variance += gained.var()
        steps[number], ends = step, earlier
        changes.append(np.var(features @ step))
    return Lesson(table + steps, variance, float(np.mean(changes)) ** 0.5)


def periodic_round(
    system: Any, s: float, control: PeriodicPotential, configs: np.ndarray, sweep_time: float, seed: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A round of learning under periodic driving: the new parameters, its entry in the `History`, and the last clones.

    The pass lasts whole periods, and the control of its first period is kept, since that has looked furthest ahead.
    """
    knots, period = len(control.table), float(system.duration)
    periods = int(np.clip(np.ceil(2 * sweep_time / period), 2, max(2, MOST_ROWS // knots)))
    times = np.append(period * np.arange(periods)[:, None] + system.knots[:-1], periods * period)
    course, table = Course(system, times, control.form), np.asarray(control.table)[np.arange(len(times)) % knots]
    starts = np.resize(configs, (LEARNERS, *configs.shape[1:]))
    rows = list(rows_of(course, s, table, starts, 1, seed))
    lesson, (last, log_weights, _) = learned(course, table, starts, rows), rows[-1].cloud
    growth = np.logaddexp.reduce(log_weights[0]) - np.logaddexp.reduce(rows[knots - 1].cloud.log_weights[0])
    entry = np.array([growth / (times[-1] - period), lesson.variance / times[-1], lesson.change])
    kept = np.random.default_rng(seed).choice(last, len(configs), p=softmax(log_weights[0].astype(float)))  # type: ignore
    return lesson.table[:knots].ravel().astype(control.table.dtype), entry, kept
