import jax
import numpy as np
import pytest

from jaxfa.core.genealogy import descendants, trace

ANCESTORS = np.random.default_rng(0).integers(0, 7, (9, 7), dtype=np.int32)


def forebear(row, clone, lag):
    return clone if lag == 0 else forebear(row - 1, ANCESTORS[row - 1, clone], lag - 1)


@pytest.mark.parametrize("lag", [1, 4, 9])
@pytest.mark.parametrize("function", [trace, jax.jit(trace, static_argnums=1)], ids=["host", "jit"])
def test_lines_lead_from_parent_to_parent(function, lag):
    expected = [[[forebear(row, i, k) for i in range(7)] for row in range(lag, 10)] for k in range(lag + 1)]
    np.testing.assert_array_equal(function(ANCESTORS, lag), expected)
    np.testing.assert_array_equal(descendants(ANCESTORS, lag), [np.bincount(row, minlength=7) for row in expected[-1]])
