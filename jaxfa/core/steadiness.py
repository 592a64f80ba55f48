"""Telling, from walks with no bias, which entries of a configuration never settle."""

from collections.abc import Callable

import numpy as np

LEGS = 16  # of a walk, with a sample after each
LONGER = 16  # times as long a walk, which an entry gets if it has not settled in the first


def drifting(samples: np.ndarray, least: float = 0.0) -> np.ndarray:
    """For samples of [leg, walker, entry], whether each entry is never drawn back, and moves by more than `least`.

    An entry that diffuses gets over twice as far in eight legs as in one. One that has settled gets no further.
    """
    late = samples[LEGS // 2 - 1 :].astype(float)
    near, far = (np.abs(late[lag:] - late[:-lag]).mean(axis=(0, 1)) for lag in (1, LEGS // 2))
    return (far > 2 * near) & (far > least)


def ages(
    values_at: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, ends: np.ndarray, drifts: np.ndarray
) -> bool:
    """Whether the model's functions change for good along the way that the drifting entries have come.

    They do so if one is the clock of a protocol. They do not if it is a position in a periodic landscape, or the height
    of an interface, and then everything else has a steady state. The way from `starts` to `ends` is compared with as
    long a way beyond. It is sampled most finely at its beginning, where a short protocol lies.
    """
    way = (ends - starts).mean(axis=0) * drifts
    shares = np.r_[0, np.geomspace(2.0**-20, 1, 127), np.linspace(0, 1, 128)].reshape(-1, *[1] * way.ndim)
    # Entries that drift together keep their distances, and one that drifts alone goes back to just where it began.
    later = np.resize(ends, (len(shares), *way.shape))
    earlier = later - way if drifts.sum() > 1 else np.where(drifts, np.resize(starts, later.shape), later)
    before, after = (values_at((x + shares * way).astype(ends.dtype)).astype(float) for x in (earlier, later))
    low, high = after.min(axis=0), after.max(axis=0)
    beyond = np.maximum(before.max(axis=0) - high, low - before.min(axis=0))
    return bool(np.any(beyond > (high - low) / 2 + 1e-6 * np.abs(before).max(axis=0)))
