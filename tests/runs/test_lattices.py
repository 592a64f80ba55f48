"""Whole runs on lattices."""

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from tests.jumps.models.examples import Contact
from tests.reference import lattice_rows
from tests.statistics import assert_agrees

KEY = jax.random.key(0)
ROWS = lattice_rows()


def assert_right(row, result):
    assert_agrees(result, row.values["scgf"], row.values["mean"])
    assert result.settings["control"] == "pair" and not result.warnings


def assert_learns(row, result):
    solution = exact.solve(row.model, row.s)
    cut = exact.bias_coefficient(solution) / exact.bias_coefficient(solution, result.control)
    assert cut > min(30, max(1.5, row.values["pair_cut"] / 3))


@pytest.mark.long
def test_a_condensate_that_no_pair_control_fits_is_measured_stored_and_followed(tmp_path):
    # Here a rule that learns from log weights raises v a thousandfold, and G comes out 100 error bars too low.
    row = next(row for row in ROWS if isinstance(row.model, jaxfa.ZeroRange))
    result = jaxfa.estimate(row.model, row.s, key=KEY, time=5000)
    assert_right(row, result)
    jaxfa.save(tmp_path / "run.nc", result)
    _, configs = jaxfa.trajectory(row.model, jaxfa.load(tmp_path / "run.nc"), key=KEY, time=100, frames=50)
    assert configs.shape == (50, 7) and (configs.sum(axis=1) == 9).all() and np.median(configs.max(axis=1)) > 6


@pytest.mark.long
@pytest.mark.parametrize("row", ROWS, ids=str)
def test_default_runs_match_the_exact_values(row, request):
    result = jaxfa.estimate(row.model, row.s, key=KEY)
    assert_right(row, result)
    assert result.scgf_error < 1e-3 * max(1, abs(result.scgf))
    if isinstance(row.model, jaxfa.ZeroRange):
        cause = "learning does not cut v on a condensate, where the best pair control would cut it by 3"
        request.applymarker(pytest.mark.xfail(reason=cause, strict=True))
    assert_learns(row, result)


@pytest.mark.long
@pytest.mark.parametrize("row", lattice_rows("large"), ids=str)
def test_default_runs_match_values_beyond_exact_reach(row):
    result = jaxfa.estimate(row.model, row.s, key=KEY)
    for name in ("scgf", "mean"):
        error = np.hypot(getattr(result, f"{name}_error"), row.values[f"{name}_error"])
        assert abs(getattr(result, name) - row.values[name]) < 4 * error


@pytest.mark.long
def test_standard_cloning_describes_the_survivors_of_an_absorbing_model():
    model = Contact(jaxfa.Lattice((3, 3)))
    result, solution = jaxfa.estimate(model, 0.0, key=KEY, control="off", time=300), exact.solve(model, 0.0)
    assert_agrees(result, solution.scgf, solution.mean)
    assert result.scgf < -10 * result.scgf_error
