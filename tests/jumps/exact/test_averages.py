"""Averages and finite times, against the reference values and a dense exponential."""

import numpy as np
import pytest
from scipy import linalg

import jaxfa
from jaxfa import exact
from jaxfa.jumps.exact.states import tilted_generator
from tests.commands import MODEL, call
from tests.jumps.models.examples import Contact
from tests.reference import lattice_rows


@pytest.mark.parametrize(
    "row", [pytest.param(row, marks=[pytest.mark.long] * (n != 4), id=str(row)) for n, row in enumerate(lattice_rows())]
)
def test_the_commands_match_the_reference(row):
    (found,) = call(f"exact {row.options} --s {row.s} --measure profile structure-factor --json").rows
    (finite,) = call(f"finite-time --method exact {row.options} --s {row.s} --times 3 --json").rows
    assert np.shape(found["profile"]) == np.shape(found["structure_factor"]) == row.model.lattice.shape
    values = [np.ravel(found[name])[0] for name in ("profile", "final_profile")]
    values += [np.ravel(found["structure_factor"][1])[0], finite["scgf"]]
    names = "profile_0", "final_profile_0", "structure_factor_1", "scgf_at_time_3"
    assert values == pytest.approx([row.values[name] for name in names], abs=1e-7)


@pytest.mark.parametrize("s", [-0.7, 0.4])
def test_finite_times_are_those_of_the_matrix_exponential(s):
    times, solution = [1e9, 0.01, 1, 40], exact.solve(MODEL, s)
    start, generator = exact.solve(MODEL, 0).p_end, tilted_generator(MODEL, s)[1].toarray()
    expected = [np.log((start @ linalg.expm(t * generator)).sum()) / t for t in times[1:]]
    assert exact.finite_time(MODEL, s, times) == pytest.approx([solution.scgf, *expected], abs=1e-8)


def test_any_function_is_averaged_over_the_middle_of_the_trajectories():
    solution = exact.solve(MODEL, 0.3)
    found = solution.averages({"pairs": lambda config: config[:, None] * config[:2], "up": lambda config: config.sum()})
    expected = np.einsum("c,ci,cj->ij", solution.p_ave, solution.configs, solution.configs[:, :2])
    np.testing.assert_allclose(found["pairs"], expected, atol=1e-12)
    assert found["up"] == pytest.approx(MODEL.L * expected[0, 0])


@pytest.mark.parametrize(
    ("measure", "cause"),
    [
        ("density", "must be profile"),
        (lambda config: config, "no name"),
        ({"profile": lambda config: config}, "taken"),
        ({"wave": lambda config: 1j * config}, "real numbers"),
        ({"branch": lambda config: 1 if config[0] else 0}, "traces"),
    ],
)
def test_a_bad_measure_is_refused(measure, cause):
    with pytest.raises(jaxfa.SettingError, match=f"^measure: .*{cause}"):
        exact.solve(MODEL, 0.3).averages(measure)


def test_finite_times_need_a_stationary_state():
    with pytest.raises(jaxfa.SettingError, match="absorbing"):
        exact.finite_time(Contact(jaxfa.Lattice((3, 3))), 0.1, [1])
