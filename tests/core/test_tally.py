"""The sums along the lineages, against the same sums taken directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.special import softmax

from jaxfa.analysis.estimators import _local_values
from jaxfa.core.genealogy import sum_along
from jaxfa.core.tally import LEVELS, Centres, Lineages, Place, local_sums
from tests.analysis.synthetic import CAPACITY, rows_of, tally_of

CLONES, ROWS = 20, 40
RNG = np.random.default_rng(0)
ADDED, LOG_WEIGHTS = RNG.normal(size=(2, ROWS, CLONES))
ANCESTORS, GROWTH = np.sort(RNG.integers(0, CLONES, (ROWS, CLONES))), 0.1 * RNG.normal(size=ROWS)


def tally(**options):
    return tally_of(*(x.T[None] for x in (ADDED, GROWTH, ANCESTORS, LOG_WEIGHTS)), **options)


@pytest.mark.parametrize("level", [0, 1, 3])
def test_a_window_follows_the_ancestors_and_counts_by_the_weights(level):
    lag, expected = 2**level, np.zeros((2, 3))
    for end in range(3 * lag, ROWS + 1, lag):
        for n, rows in enumerate((slice(end - 2 * lag, end), slice(end - lag, end))):
            totals, weight = sum_along(ANCESTORS[rows], ADDED[rows])[1], np.exp(np.sum(GROWTH[rows] - GROWTH.mean()))
            expected[n] += weight * softmax(LOG_WEIGHTS[end - 1]) @ totals[:, None] ** np.arange(3)
    np.testing.assert_allclose(tally().sums.windows[0, :, level].sum(axis=0)[:, [0, 1, 5]], expected)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(1, ROWS))
def test_the_sums_do_not_depend_on_how_the_rows_arrive(per_call):
    whole, parts = tally(), tally(per_call=per_call)
    assert parts.total == pytest.approx(sum_along(ANCESTORS, ADDED)[1].mean()) and parts.batch_rows == 4
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), whole.sums, parts.sums)


def test_the_count_of_rows_outlasts_32_bits():
    late = tally()._replace(rows=2**33 + 5, batch_rows=2**30).place(7, 2**33 + 5)
    assert late == (7, 2**12 + 5, 8, 5, 2**30)


@jax.enable_x64()
def test_the_local_estimator_gives_the_derivatives_of_a_weighted_mean():
    values, lag = np.random.default_rng(1).normal(size=(CAPACITY, CLONES, 6)), 4
    weights = np.outer(np.arange(CAPACITY) >= 2 * lag, np.ones(LEVELS))
    given = (
        Lineages.blank(CLONES, 4, float).anchors,
        Centres(0.0, np.zeros(4), np.zeros(3), 0.0),
        Place(ROWS, 0, 0, 0, ROWS),
    )
    sums = jax.jit(local_sums)(rows_of(ADDED, GROWTH, ANCESTORS, LOG_WEIGHTS), values, weights, *given)[1]

    def scgf(shift):
        top = bottom = 0.0
        for row in range(2 * lag, ROWS):
            anchor = row // lag * lag - lag
            origins, added = sum_along(ANCESTORS[anchor : row + 1], ADDED[anchor : row + 1])
            (e, k, x, lift, *_), (b, c) = values[row].T, (values[row, :, 4:] - values[anchor - 1, origins, 4:]).T
            shares = softmax(LOG_WEIGHTS[row]) * jnp.exp(-lift - shift * (added + b) - shift**2 * c / 2)
            top, bottom = top + shares @ (e - shift * k + shift**2 * x / 2), bottom + shares.sum()
        return top / bottom

    found = _local_values(np.asarray(sums[:1, 2]), np.zeros(3))[0]
    np.testing.assert_allclose(np.ravel(found), [scgf(0.0), -jax.grad(scgf)(0.0), jax.grad(jax.grad(scgf))(0.0)])
