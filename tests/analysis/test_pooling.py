"""Pooling independent values: its coverage, its invariances, and values that are stuck apart."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from jaxfa.analysis.pooling import CHANCE, critical, pool
from tests.statistics import P_VALUE

DRAWS = 4000
values_and_errors = st.lists(st.tuples(st.floats(-10, 10), st.floats(1e-3, 10)), min_size=1, max_size=8).map(np.array)
repeatable = settings(derandomize=True, deadline=None)


def pooled_draws(spread, stated, work=1.0):
    """Each draw is pooled by itself, since the test of agreement allows for the entries that it sees."""
    rng = np.random.default_rng(0)
    return np.transpose([pool(rng.normal(0, spread), stated, work) for _ in range(DRAWS)])


def assert_at_most(events, chance):
    assert stats.binom.sf(np.sum(events) - 1, len(events), chance) > P_VALUE


@pytest.mark.parametrize(
    ("errors", "work"),
    [([1.0] * 2, 1), ([1.0] * 4, 1), ([1.0] * 32, 1), ([1.0, 1, 0.5], [1, 1, 4]), ([0.1, 0.2, 1, 5], 1)],
    ids=["two", "four", "many", "unequal work", "unequal kinds"],
)
def test_honest_errors_cover_the_truth_and_are_hardly_widened(errors, work):
    value, error, apart = pooled_draws(errors, errors, work)
    best = np.sum(np.power(errors, -2.0)) ** -0.5
    assert_at_most(np.abs(value) > 2 * error, 2 * stats.norm.sf(2))
    assert_at_most(apart, CHANCE)
    assert value.std() == pytest.approx(best, rel=4 / np.sqrt(2 * DRAWS))
    assert best * (1 - 1e-12) <= error.min() and error.mean() < 1.1 * best


def test_with_no_stated_errors_the_scatter_gives_student_s_t():
    value, error, apart = pooled_draws(np.ones(5), None)
    assert stats.kstest(value / error, stats.t(4).cdf).pvalue > P_VALUE and not apart.any()


def test_errors_that_are_far_too_small_give_way_to_the_scatter():
    value, error, apart = pooled_draws(np.ones(4), np.full(4, 0.01))
    assert_at_most(np.abs(value) > 2 * error, 2 * stats.norm.sf(2))
    assert apart.mean() > 0.99


@repeatable
@given(values_and_errors)
def test_the_value_lies_among_the_values_and_the_error_reaches_each_one_s_own(pairs):
    values, errors = pairs.T
    value, error, _ = pool(values, errors)
    assert values.min() - 1e-12 <= value <= values.max() + 1e-12
    assert error >= np.sum(errors**-2) ** -0.5 * (1 - 1e-12)
    assert np.all(np.abs(values - value) <= error + critical(np.inf, len(values)) * errors + 1e-12)


@repeatable
@given(values_and_errors, st.floats(-100, 100), st.sampled_from([-4.0, 2.0**-20, 2.0**20]))
def test_neither_the_order_nor_the_units_nor_a_missing_value_matter(pairs, shift, scale):
    values, errors = pairs.T
    value, error, _ = pool(values, errors)
    moved = pool(scale * (values[::-1] + shift), abs(scale) * errors[::-1], work=4.0)
    assert (moved.value / scale - shift, moved.error / abs(scale)) == pytest.approx((value, error), abs=1e-9)
    assert pool([*values, np.nan], [*errors, np.nan])[:2] == pytest.approx((value, error), abs=1e-9)


@repeatable
@given(st.floats(-10, 10), st.floats(1e-3, 10), st.integers(1, 8))
def test_equal_values_stay_as_they_are(value, error, count):
    assert pool([value] * count, [error] * count) == (pytest.approx(value), pytest.approx(error / count**0.5), False)


def test_a_rough_value_does_not_spoil_a_precise_one():
    assert pool([0.0, 1.0], [1e-3, 1.0]).error == pytest.approx(1e-3, rel=0.01)


def test_a_lucky_error_bar_gets_no_more_weight_than_its_work():
    assert pool([0.0, 1.0], [1.0, 2.0]).value == pytest.approx(0.5)
    assert pool([0.0, 1.0], [2.0, 1.0], work=[1, 3]).value == pytest.approx(0.75)


@pytest.mark.parametrize("errors", [[2e-4] * 4, [1e-5, 1e-5, 1e-5, 1e-2], [1e-2, 1e-2, 1e-2, 1e-5], [0.0] * 4])
def test_the_error_covers_a_value_that_is_stuck_in_another_phase(errors):
    value, error, apart = pool(values := np.array([0.0, 0.0, 0.0, 1.0]), errors)
    assert apart and np.all(np.abs(values - value) < 1.05 * error) and error < 1.5


def test_each_entry_is_pooled_by_itself():
    value, error, apart = pool([[0.0, 5.0, np.nan], [1.0, 5.0, 3.0]], np.full((2, 3), 0.01))
    assert apart and error[0] > 0.5
    assert [*value, *error[1:]] == pytest.approx([0.5, 5, 3, 0.01 / 2**0.5, 0.01])
