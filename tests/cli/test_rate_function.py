"""The command that prints the rate function of a saved scan."""

import numpy as np

import jaxfa
from jaxfa import exact
from tests.commands import MODEL, call, small_scan
from tests.statistics import assert_within


def test_the_points_lie_on_the_exact_curve_and_a_leap_is_not_resolved(tmp_path):
    jaxfa.save(tmp_path / "scan.nc", small_scan([-1.0, -0.21, -0.2]))
    rows = call(f"rate-function {tmp_path}/scan.nc --json").rows
    s, mean, rate, error, resolved = np.array([[*row.values()] for row in rows]).T
    assert [*rows[0]] == ["s", "mean", "rate", "rate_error", "resolved"] and resolved.tolist() == [False, False, True]
    assert_within(rate, error, -s * mean - [exact.solve(MODEL, field).scgf for field in s])
    assert "±" in call(f"rate-function {tmp_path}/scan.nc").out
