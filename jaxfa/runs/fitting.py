"""Fitting a trial function to snapshots, by Newton's method.

Each of θ₀, θ₁ and θ₂ makes its local value uncorrelated with the features F = ∂U/∂θ, and one matrix serves all three.
The snapshots are those of a round that is over, so a fit never sees what it will measure.
"""

import jax
import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.special import softmax

from jaxfa.compilation import Compiled, jit_unoptimised
from jaxfa.core.trial import Trial, gradients
from jaxfa.host.hosts import from_first_host
from jaxfa.learning.parameters import roughness_matrix
from jaxfa.runs.engine import Engine
from jaxfa.runs.groups import as_floats, values_at

CHUNK = 256  # snapshots in one call
PER_PARAMETER = 4  # snapshots, with fewer of which nothing is fitted
PER_TERM, FEWEST_TERMS = 12, 16  # the same for further terms; the fewest that are worth their compilation
SIGHTINGS = 0.25  # the weight, in snapshots, that keeps a step smooth and short where the snapshots say little
PLAIN = 1 / 16  # rows: the weight of the snapshots' plain variance beside the long-run one, which steadies a step
EVEN = 0.5  # the most by which the trial's U/2 may differ from the control's, as a standard deviation

_gradients, _roughness = Compiled(gradients), jit_unoptimised(roughness_matrix)


def affordable(engine: Engine, work: float, available: int) -> tuple[int, int]:
    """The snapshots and the parameters that a fit can have for this work. Both are 0 if it would be too small."""
    own, local_work = len(engine.parameters), engine.settings.local_work

    def samples(cost: float) -> int:
        return min(int(work / (local_work * (8 + own / 4) + cost)), available) // CHUNK * CHUNK

    is_worth = samples(0) >= PER_TERM * (own + FEWEST_TERMS) and not engine.settings.is_brief
    if is_worth and (terms := engine.settings.terms()):
        count = samples(8 * terms.work + (own + len(terms.parameters)) ** 2 / 16)
        if count >= PER_TERM * (own + FEWEST_TERMS):
            return count, min(count // PER_TERM, own + len(terms.parameters))
    return (samples(0), own) if 0 < PER_PARAMETER * own <= samples(0) else (0, 0)


def with_room(engine: Engine, trial: Trial, size: int) -> Trial:
    """With the system's further terms, if it needs them to have so many parameters."""
    if trial.parameters.shape[1] >= size or not (terms := engine.settings.terms()):
        return trial
    return trial._replace(parameters=np.pad(trial.parameters, ((0, 0), (0, len(terms.parameters)))))


def _slopes(engine: Engine, trial: Trial, samples: np.ndarray) -> list[np.ndarray]:
    shift, configs = as_floats(engine, trial.parameters[0]), samples.astype(engine.settings.system.blank().dtype)
    given = *engine.arguments[:2], engine.form_of(trial), shift
    parts = [
        _gradients.suited(engine.settings.is_brief)(*given, part) for part in np.split(configs, len(configs) // CHUNK)
    ]
    return [np.concatenate(each).astype(float) for each in zip(*jax.device_get(parts), strict=True)]


def _spread(values: np.ndarray, order: int) -> float:
    """The variance of one local value under the trial."""
    return float(np.cov(values[:, order], aweights=softmax(-values[:, 3]), bias=True))


@np.errstate(all="ignore")
def fit(
    engine: Engine, trial: Trial, samples: np.ndarray, size: int, clones: int, row_time: float, sweep_time: float
) -> tuple[Trial, float]:
    """A better trial function, and the factor by which it cuts the variance. The first fit takes two steps.

    It changes the first `size` parameters.
    """
    own, smooth = len(engine.parameters), np.eye(size)
    smooth[:own, :own] = np.asarray(_roughness(engine.arguments[2]), float) + np.eye(own) / 16
    values, slowest = values_at(engine, trial, samples, clones), 0.0
    before = np.array([_spread(values, order) for order in range(3)])
    for _ in range(1 if trial.samples else 2):
        (features, slopes), weights = _slopes(engine, trial, samples), softmax(-values[:, 3])
        features, slopes = (x[:, :size] - weights @ x[:, :size] for x in (features, slopes))
        tests = (features + PLAIN * row_time * slopes) * weights[:, None]
        matrix = tests.T @ slopes + SIGHTINGS / (len(samples) * sweep_time) * smooth
        if not np.isfinite(matrix).all():
            break
        factors = lu_factor(matrix)
        for order, sign in enumerate((-1, 1, -1)):
            step = np.zeros_like(trial.parameters)
            step[order, :size] = sign * lu_solve(factors, tests.T @ values[:, order])
            for length in (1, 1 / 2, 1 / 4, 1 / 8):
                tried = trial._replace(parameters=trial.parameters + length * step)
                found = values_at(engine, tried, samples, clones)
                # Only θ₀ enters in an exponent. A slow mode may need a θ₁ that raises the variance of the snapshots.
                is_safe = order or found[:, 3].std() <= EVEN and _spread(found, 0) <= 2 * _spread(values, 0)
                if is_safe and np.isfinite(found).all():
                    trial, values = tried, found
                    break
        # The variance of a function over its Dirichlet form is the time in which it relaxes.
        covariance = (features[:, :own].T * weights) @ features[:, :own]
        slowest = np.abs(np.linalg.eigvals(np.linalg.pinv(matrix[:own, :own], 1e-12) @ covariance)).max(initial=0)
    gain = np.nanmax([1, *np.nan_to_num(before / [_spread(values, order) for order in range(3)], posinf=1)])
    found = trial.parameters, trial.offsets + values[:, 3:].mean(axis=0), slowest, gain
    parameters, offsets, slowest, gain = map(from_first_host, found)
    return Trial(parameters, offsets, len(samples), float(slowest)), float(gain)
