"""The slow dynamics of two phases, from short replicas that start in each.

Z[j, i](T) is the mean weight in phase j at time T, from a start in phase i. Once everything within the phases has
relaxed, Z(T₂) Z(T₁)⁻¹ has the two top eigenvalues of the tilted evolution over T₂ - T₁. Near the transition they
differ by √(ΔK² (s - s_c)² + 4t²), where ΔK is the jump in the mean and t the coupling between the phases.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxfa.analysis.pooling import pool
from jaxfa.core.clock import Clock

FEWEST_REPLICAS = 32  # whose scatter gives an error. The jackknife has as many groups
WEAK = 1e-3  # a coupling times the time of a replica, below which round-off could hide the gap


class Replicas(NamedTuple):
    """Pairs of replicas. But for `fields`, each array is indexed by [pair, row, phase reached, phase started in]."""

    fields: np.ndarray
    log_weights: np.ndarray  # -inf where no clone is
    means: np.ndarray  # of A since the start, under those weights
    variances: np.ndarray

    def join(self, other: "Replicas") -> "Replicas":
        return self._make(map(np.concatenate, zip(self, other, strict=True)))

    def take(self, pairs: np.ndarray) -> "Replicas":
        return self._make(part[pairs] for part in self)

    def log_z(self, s: float, rows: list[int]) -> np.ndarray:
        """log Z at a nearby field, from two cumulants of A. It is Z that is averaged, since its logarithm is biased."""
        shift = (s - self.fields)[:, None, None, None]
        moved = self.log_weights[:, rows] - shift * (self.means[:, rows] - shift * self.variances[:, rows] / 2)
        return np.logaddexp.reduce(moved, axis=0) - math.log(len(moved))


def weigh(log_weights: np.ndarray, totals: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The log mean weight, and the mean and variance of `totals`, in each phase. The clones are the last axis."""
    found = []
    for phase in (0, 1):
        inside = np.where(phases == phase, log_weights, -np.inf)
        log_total = np.asarray(logsumexp(inside, axis=-1, keepdims=True))
        shares = np.exp(inside - np.where(np.isfinite(log_total), log_total, 0))
        mean = np.sum(shares * totals, axis=-1, keepdims=True)
        variance = np.sum(shares * (totals - mean) ** 2, axis=-1, keepdims=True)
        found.append([log_total - math.log(inside.shape[-1]), mean, variance])
    return np.concatenate(found, axis=-1)


def mixing(log_z: np.ndarray) -> np.ndarray:
    """How far the phase reached has forgotten the start, from 0 to 1. At s_c it is tanh²(tT), whatever the control."""
    with np.errstate(invalid="ignore", over="ignore"):
        ratio = np.exp(log_z[..., 0, 1] + log_z[..., 1, 0] - log_z[..., 0, 0] - log_z[..., 1, 1])
    return np.minimum(np.nan_to_num(ratio, nan=1), 1)


class Crossing(NamedTuple):
    """The avoided crossing of the two top eigenvalues. `peak` is G''(s_c)."""

    s_c: float
    peak: float
    jump: float
    coupling: float


class Span(NamedTuple):
    """The two rows that are compared, and what turns their distance into a time."""

    early: int
    late: int
    steps: int  # in a row
    clock: Clock


def _slow_rates(replicas: Replicas, span: Span, s: float) -> tuple[float, float, float]:
    """The mean of the two rates, the square of their difference, and the lead of the second phase on its own."""
    early, late = replicas.log_z(s, [span.early, span.late])
    # Scaling a column of both changes nothing, and scaling all of one only shifts the rates.
    growth = np.trace(late - early) / 2
    (e, f), (g, h) = np.exp(early - np.diag(early))
    (a, b), (c, d) = np.exp(late - np.diag(early) - growth) @ [[h, -f], [-g, e]] / (e * h - f * g)
    steps = (span.late - span.early) * span.steps
    rate = span.clock.scgf((growth + np.log(a * d - b * c) / 2) / steps)
    # The eigenvalues are m (1 ± √x). Noise can make x negative, where artanh(√x)² goes on as -arctan(√-x)².
    x = ((a - d) ** 2 + 4 * b * c) / (a + d) ** 2
    squared = (np.arctanh(np.sqrt(complex(x))) ** 2).real
    per_time = span.clock.step_rate(rate) / steps
    return rate, 4 * squared * per_time**2, np.log(d / a) * per_time


def _unit(replicas: Replicas, span: Span) -> float:
    """The field that changes the odds of the phases by a factor e."""
    means = np.median(replicas.means[:, span.late], axis=0)
    return 1 / abs(means[1, 1] - means[0, 0])


def crossing(replicas: Replicas, span: Span) -> Crossing:
    """Where the two rates come closest. Anything that the replicas do not determine yet is NaN."""
    s = float(replicas.fields[-1])
    with np.errstate(all="ignore"):
        unit, log_z = _unit(replicas, span), replicas.log_z(s, [span.late])[0]
        # A weak coupling is proportional to the root of either crossing, so one is made stronger for the while.
        lift = max(0, math.log(WEAK) + np.sum(log_z * [[1, -1], [-1, 1]]) / 2)
        replicas = replicas._replace(log_weights=replicas.log_weights + [[0, 2 * lift], [0, 0]])
        step, jump, coupling = unit / 1000, math.nan, math.nan
        for _ in range(3):
            leads = [_slow_rates(replicas, span, s + shift)[2] for shift in (0, step)]
            s -= step * leads[0] / (leads[1] - leads[0])
        # A phase that spills over the border between the two shifts that root, and not the least gap.
        for _ in range(3):
            gaps = [_slow_rates(replicas, span, s + shift)[1] for shift in (-step, 0, step)]
            jump = np.sqrt(np.diff(gaps, 2)[0] / 2) / step
            coupling = np.sqrt(gaps[1]) / 2
            s -= (gaps[2] - gaps[0]) / (4 * step * jump**2)
            step = min(coupling / jump / 4, unit / 50) if coupling > 0 else step
        rates = [_slow_rates(replicas, span, s + shift * unit)[0] for shift in (-0.1, 0, 0.1)]
        background = np.diff(rates, 2)[0] / (0.1 * unit) ** 2
        coupling *= np.exp(-lift)
        return Crossing(*map(float, (s, jump**2 / (4 * coupling) + background, jump, coupling)))


def beside(replicas: Replicas, span: Span, s: float) -> np.ndarray:
    """G and the mean at a field that is near the crossing, but outside it."""
    with np.errstate(all="ignore"):
        step = _unit(replicas, span) / 50
        rates, gaps, _ = np.transpose([_slow_rates(replicas, span, s + shift) for shift in (-step, 0, step)])
        scgf = rates + np.sqrt(np.maximum(gaps, 0)) / 2
    return np.array([scgf[1], (scgf[0] - scgf[2]) / (2 * step)])


def alone(replicas: Replicas, span: Span) -> np.ndarray:
    """G, the mean and G'' of the first phase on its own, at the replicas' field."""
    mean, variance = (abs(x[:, span.late, 0, 0].mean()) for x in (replicas.means, replicas.variances))
    step, rows = 1e-2 / (math.hypot(variance**0.5, 1e-3 * mean) or 1 / abs(replicas.fields[0])), [span.early, span.late]
    with np.errstate(all="ignore"):
        log_z = np.array([replicas.log_z(replicas.fields[0] + x, rows)[:, 0, 0] for x in (-step, 0, step)])
        low, scgf, high = span.clock.scgf(np.diff(log_z)[:, 0] / ((span.late - span.early) * span.steps))
    return np.array([scgf, (low - high) / (2 * step), (low - 2 * scgf + high) / step**2])


def jackknife(replicas: Replicas, span: Span, estimate: Callable[[Replicas, Span], Any] = crossing) -> np.ndarray:
    """What each group of pairs says of an `estimate`, less the mean: these scatter as independent values would."""
    groups = np.arange(len(replicas.fields)) % FEWEST_REPLICAS
    found = np.array([estimate(replicas.take(groups != group), span) for group in np.unique(groups)])
    return (found.mean(axis=0) - found) * (len(found) - 1)


def errors_of(groups: np.ndarray) -> np.ndarray:
    """The errors from a `jackknife`. They are NaN if any group is needed in order to determine the value at all."""
    return pool(groups).error + 0 * groups.sum(axis=0)
