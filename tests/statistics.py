"""Assertions whose tolerances follow from the sample."""

import numpy as np
from scipy import stats

# Each check fails by chance about once in 10,000 keys.
SIGMAS = 4
P_VALUE = 1e-4
# Wide error bars agree with anything, so a check must be able to notice a value that is off by this share.
WIDEST = 0.5


def assert_frequencies(labels, probabilities):
    """A chi-square test of independent draws. Rare outcomes are pooled, and impossible ones must not occur."""
    counts, expected = (
        np.bincount(labels, minlength=len(probabilities)),
        len(labels) * np.asarray(probabilities),
    )
    assert counts[expected == 0].sum() == 0
    rare = expected < 10
    counts, expected = (
        np.append(counts[~rare], counts[rare].sum()),
        np.append(expected[~rare], expected[rare].sum()),
    )
    used = expected > 0
    assert used.sum() > 1
    assert stats.chisquare(counts[used], expected[used] * counts.sum() / expected.sum()).pvalue > P_VALUE


def assert_mean(samples, expected):
    """Independent samples, along the first axis, have the expected mean."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    limit = stats.t.isf(P_VALUE / 2 / np.size(expected), len(samples) - 1)
    assert (np.abs(samples.mean(axis=0) - expected) < limit * error + 1e-6).all(), (samples.mean(axis=0), error)


def _assert_close(value, tolerance, expected, scale):
    """Unlike NumPy's assertions, this fails on NaN. A scale of 0 says nothing of how wide a bar may be."""
    assert np.all(np.abs(value - np.asarray(expected)) < tolerance), f"{value} ± {tolerance} misses {expected}"
    assert np.all(tolerance < (WIDEST * scale or np.inf)), f"{value} ± {tolerance} is too vague to check {expected}"


def assert_within(value, error, expected):
    """Every entry, with a limit that allows for their number."""
    limit = stats.norm.isf(P_VALUE / 2 / np.size(expected))
    _assert_close(value, limit * np.asarray(error), expected, np.abs(expected).max())


def assert_agrees(result, scgf, mean, sigmas=SIGMAS):
    """G and the mean each cross 0, and there the other gives the scale. At s = 0, either may be mere round-off."""
    scgf_scale = max(abs(scgf), abs(result.s * mean)) if result.s else 0
    mean_scale = scgf_scale / abs(result.s) if result.s else round(abs(mean), 9)
    _assert_close(result.scgf, sigmas * result.scgf_error, scgf, scgf_scale)
    _assert_close(result.mean, sigmas * result.mean_error, mean, mean_scale)
