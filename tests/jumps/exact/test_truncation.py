"""Counts with no upper bound."""

import numpy as np
import pytest

from jaxfa import SettingError, exact
from tests.jumps.models.networks import COUNTED, TIMED, Gene, Walker


@pytest.mark.parametrize("s", [-0.7, 2.0])
def test_births_and_deaths_match_their_closed_forms(s):
    counted, timed = exact.solve(COUNTED, s), exact.solve(TIMED, s)
    np.testing.assert_allclose([counted.scgf, counted.mean], [10 * np.expm1(-s), 10 * np.exp(-s)], 1e-10)
    expected = -10 * s / (1 + s), 10 / (1 + s) ** 2, 20 / (1 + s) ** 3
    np.testing.assert_allclose([timed.scgf, timed.mean, timed.variance], expected, 1e-9)


def test_births_have_the_same_g_at_every_time():
    np.testing.assert_allclose(exact.finite_time(COUNTED, -1, [0.1, 3]), 10 * np.expm1(1), 1e-8)


def test_an_infinite_g_is_refused():
    with pytest.raises(SettingError, match="G is infinite"):
        exact.solve(TIMED, -1.2)


@pytest.mark.long
def test_so_is_a_position_on_an_endless_line():
    with pytest.raises(SettingError, match="entry 0 drifts"):
        exact.solve(Walker(), 0.3)


@pytest.mark.long
@pytest.mark.parametrize("s", [-0.05, 0.3])
def test_gene_expression_matches_its_closed_form(s):
    assert exact.solve(Gene(), s).scgf == pytest.approx(Gene().scgf(s), rel=1e-10)
