"""G at finite times."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from scipy.special import logsumexp

from jaxfa.errors import require_times
from jaxfa.jumps.exact.solution import solutions
from jaxfa.jumps.models.base import Model

_STRETCH = 30.0  # jumps of the fastest state in the first stretch of time


def finite_time(model: Model, s: float, times: Iterable[float], *, progress: bool = False) -> np.ndarray:
    """(1/t) log <exp(-sA)> for each of `times`, from the stationary state of the unbiased dynamics.

    With the top eigenvector r, this average is exp(tG) times that of r(start) / r(end) under the optimally controlled
    dynamics. Those have bounded rates and a steady state, however large s and t are.
    """
    wanted = np.array(require_times(times, model.absorbing))
    biased, stationary = solutions(model, [s, 0.0], progress=progress)
    biased._require("G at finite times", biased._doob.log_rights, np.exp(stationary._doob.log_ends))
    space, log_right = biased._states.space, biased._doob.log_right
    rates = space.rate * np.exp(space.graph.change(log_right) - s * space.increment)
    escape = space.graph.total(rates)
    forward = sparse.csr_array((space.graph.matrix(rates) - sparse.diags_array(escape)).T)
    log_start = stationary._doob.log_end + log_right
    log_total = np.asarray(logsumexp(log_start))
    shares, steady = np.exp(log_start - log_total), np.exp(biased._doob.log_end + log_right)

    def log_end_term(shares: np.ndarray) -> float:
        return float(np.asarray(logsumexp(-log_right, b=np.maximum(shares, 0))))

    now, found, settled = 0.0, {}, False
    for time in np.unique(wanted):
        while now < time and not settled:
            later = min(time, 2 * now + _STRETCH / escape.max())
            shares, now = linalg.expm_multiply((later - now) * forward, shares), later
            settled = np.abs(shares - steady).sum() < 1e-9 and math.isclose(log_end_term(shares), 0, abs_tol=1e-10)
        found[time] = biased.scgf + (log_total + log_end_term(shares)) / time
    return np.array([found[time] for time in wanted])


def moments(model: Model, s: float, times: Iterable[float], *, progress: bool = False) -> np.ndarray:
    """[time, order]: G, -G' and G'' at each of `times`, by differences over five fields."""
    wanted, limit = np.array(require_times(times, model.absorbing)), solutions(model, [s], progress=progress)[0]
    found, largest = [], np.abs(limit._states.space.increment).max()
    for time in wanted:
        # A tenth of the field over which log Z changes by 1, if the limit of long times is any guide.
        step = 1 / (10 * (abs(limit.mean) * time + np.nan_to_num(limit.variance * time) ** 0.5 + largest))
        values = np.array([finite_time(model, s + step * n, [time])[0] for n in range(-2, 3)])
        found.append(
            [values[2], values @ [-1, 8, 0, -8, 1] / (12 * step), values @ [-1, 16, -30, 16, -1] / (12 * step**2)]
        )
    return np.array(found)
