"""The shared assertions can fail."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.statistics import assert_agrees, assert_mean, assert_within


@pytest.mark.parametrize("value, error", [(2.1, 0.01), (2.0, 1.0), (2.0, np.inf), (np.nan, np.nan)])
def test_a_wrong_vague_or_missing_value_fails(value, error):
    right = {"s": -1.0, "scgf": 2.01, "scgf_error": 0.01, "mean": 2.01, "mean_error": 0.01}
    assert_agrees(SimpleNamespace(**right), 2.0, 2.0)
    for name in ("scgf", "mean"):
        with pytest.raises(AssertionError):
            assert_agrees(SimpleNamespace(**right | {name: value, f"{name}_error": error}), 2.0, 2.0)
    with pytest.raises(AssertionError):
        assert_within(np.array([2.0, value]), [0.01, error], [2.0, 2.0])


def test_samples_that_are_not_numbers_fail():
    with pytest.raises(AssertionError):
        assert_mean([1.0, np.nan, 3.0], 2.0)
