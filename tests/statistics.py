"""Assertions whose tolerances follow from the sample."""

import numpy as np
from scipy import stats

# Each check fails by chance about once in 10,000 keys.
SIGMAS = 4
P_VALUE = 1e-4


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
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), limit * error + 1e-6)


def assert_within(value, error, expected):
    """Every entry, with a limit that allows for their number."""
    limit = stats.norm.isf(P_VALUE / 2 / np.size(expected))
    np.testing.assert_array_less(np.abs(value - np.asarray(expected)), limit * np.asarray(error))


def assert_agrees(result, scgf, mean, sigmas=SIGMAS):
    assert abs(result.scgf - scgf) < sigmas * result.scgf_error, result
    assert abs(result.mean - mean) < sigmas * result.mean_error, result
