"""Error bars and relaxation times from correlated series."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import lambertw


class LongRun(NamedTuple):
    """The sum of a series' autocovariances over all lags, and the degrees of freedom of that estimate."""

    variance: Any
    freedom: Any


def covariances(first: np.ndarray, second: np.ndarray, shared: bool = False) -> np.ndarray:
    """The covariance of first[t + k] and second[t], for k from 1 - n to n - 1.

    The last two axes are the population and time. Each population is taken about its own mean, or about a `shared` one.
    """
    n, axes = first.shape[-1], (-2, -1) if shared else -1
    spectra = (np.fft.rfft(x - x.mean(axis=axes, keepdims=True), 2 * n) for x in (first, second[..., ::-1]))
    return np.fft.irfft((next(spectra) * next(spectra)).mean(axis=-2))[..., :-1] / n


def long_run_variance(series: np.ndarray, width: int, shared: bool = False) -> LongRun:
    """n times the variance of one population's mean of n values, which stay correlated for `width` at least.

    This is the larger of two estimates. Geyer's initial positive sequence finds its own window, but noise can end it
    before a faint slow tail. A flat-topped window of the given width takes that tail in.
    """
    series = np.atleast_2d(series)
    populations, n = series.shape[-2:]
    centred = n * (populations if shared else 1)
    longest = min(centred // 4, n - 1)
    auto, lags = covariances(series, series, shared)[..., n - 1 :], np.arange(n)
    pairs = auto[..., : n // 4 * 2 : 2] + auto[..., 1 : n // 4 * 2 : 2]
    positive = np.cumprod(pairs > 0, axis=-1).sum(axis=-1, keepdims=True)

    def estimate(window: np.ndarray) -> LongRun:
        span = 2 * np.sum(window * (1 - lags / n), axis=-1) - 1
        # Subtracting the sample mean lowers every covariance by the variance of that mean.
        variance = (2 * np.sum(window * auto, axis=-1) - auto[..., 0]) / np.maximum(1 - span / centred, 0.25)
        return LongRun(np.maximum(variance, 0.0), populations * n / (2 * np.sum(window**2.0, axis=-1) - 1))

    own = estimate(lags < np.maximum(2 * positive, 1))
    flat = estimate(np.clip(2 - 2 * lags / (min(width, longest) + 1), 0, 1))
    return LongRun._make(np.where(own.variance >= flat.variance, a, b)[()] for a, b in zip(own, flat, strict=True))


def relaxation_blocks(means: np.ndarray, products: np.ndarray, ages: np.ndarray) -> float:
    """The relaxation time of the observable along the lineages, in blocks, or 0 if it is too short to see.

    The arguments are those of `Series`. For block sums of a process that relaxes in a time τ, the share
    of the long-run variance that lies between different blocks is τ (1 - exp(-1/τ)). That is solved for τ, so a
    time well below one block is still measured.
    """
    blocks = int(ages.max()) + 1
    covariance, noise = [], []
    for lag in range(min(means.shape[-1], blocks // 2)):
        now, then = means[:, ages >= lag, 0], means[:, ages >= lag, lag]
        terms = products[:, ages >= lag, lag] - now * then.mean() - now.mean() * then + now.mean() * then.mean()
        covariance.append(terms.mean())
        noise.append(terms.std() / np.sqrt(terms.size))
    # Differences of large sums leave round-off, which is no signal.
    floor = 1e-12 * np.abs(products[..., 0]).mean()
    seen = np.array(covariance[1:]) > np.maximum(3 * np.array(noise[1:]), floor)
    last = int(np.argmin(np.append(seen, False)))
    between = sum(covariance[1 : 1 + last])
    if between <= 0:
        return 0.0
    share = 2 * between / (covariance[0] + 2 * between)
    # The time t for which t (1 - exp(-1/t)) is that share.
    root = share / (1 + share * lambertw(-np.exp(-1 / share) / share).real)
    if last < 3:
        return float(root)
    # Within short blocks the shot noise of the jumps swamps that share. The decay between blocks is free of it.
    fall = (covariance[1] - covariance[last]) / (between - covariance[last])
    return max(float(root), 1 / max(fall, 1 / blocks) - 0.5)
