"""The one test of the tails: how much could the rare states that a run has not met change its values?

Scatter cannot show a state that no clone has visited. Short probes from the snapshots do find such states, and give the
share of the weight that each has. A run can plausibly miss states that it expects to visit three times in all. So the
probed states are ranked by the effect of one visit, and the effect of the first three expected visits joins the errors.
If the tails are light, that is next to nothing.
"""

from typing import Any

import numpy as np

from jaxfa.core.trial import Probes

VISITS = 3.0


def _largest_visits(shares: np.ndarray, lasting: np.ndarray, deviations: np.ndarray, exposure: float) -> float:
    """The effect on a mean of the `VISITS` visits that matter most, each of which counts for the time `lasting`."""
    effects = np.nan_to_num(deviations * lasting / exposure, posinf=0)
    order = np.argsort(-effects, axis=1, kind="stable")
    effects, visits = (np.take_along_axis(x, order, axis=1) for x in (effects, shares * exposure / lasting))
    counted = np.diff(np.minimum(np.cumsum(np.nan_to_num(visits), axis=1), VISITS), axis=1, prepend=0)
    return float(np.sum(counted * effects, axis=1).max())


@np.errstate(all="ignore")
def unseen(probes: Probes, values: np.ndarray, scgf: float, times: tuple[float, float, float]) -> np.ndarray:
    """For each quantity, from how far the states that the probes met lie from its mean.

    `times` are that between two snapshots, and those of a population, and of all clones together.
    """
    row_time, duration, exposure = times
    # The weight in a state decays at the rate G - staying, which a run knows no better than to its own length.
    stay = 1 / np.maximum(scgf - probes.staying, 1 / duration)
    shares = np.cumprod(probes.inflow * stay, axis=0) / stay.shape[1]
    # Where the control drives a clone out r times too fast, it is copied: one visit in r counts for r² of them.
    lasting = np.maximum(stay * np.cumprod(np.maximum(probes.outflow * stay, 1), axis=0), row_time)
    return np.array([_largest_visits(shares, lasting, x, exposure) for x in np.moveaxis(values, -1, 0)])


def through_the_lag(effects: np.ndarray, swing: Any) -> np.ndarray:
    """The errors of G, the mean and G'', if the local values along the last axis are off by this much.

    Each of the last two is corrected by the covariance of those before it with b, whose spread is `swing`.
    """
    e, k, x = np.moveaxis(effects, -1, 0)
    return np.stack([e, k + swing * e, x + 2 * swing * k + swing**2 * e], axis=-1)
