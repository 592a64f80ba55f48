"""The solver on a grid, against independent values and closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxfa
from jaxfa import exact
from jaxfa.diffusions.model import equation_of, weight_rate
from tests.diffusions.models import Chain, Spring, Washboard, model_of, named
from tests.reference import table

ROWS = [
    pytest.param(row, id=named(row), marks=[pytest.mark.long] * (number > 0 and "mass" not in row["parameters"]))
    for number, row in enumerate(table("diffusions"))
    if row["model"] != "chain"
]


@pytest.mark.parametrize("row", ROWS)
def test_reference_values(row):
    solution = exact.solve(model_of(row), float(row["s"]))
    assert (solution.scgf, solution.mean) == approx((float(row["scgf"]), float(row["mean"])), abs=1e-5)


@pytest.mark.parametrize("s", [-0.55, 0.0, 3.0])
def test_a_spring_has_its_closed_forms(s):
    model, solution = Spring(), exact.solve(Spring(), s)
    expected = model.scgf(s), model.mean(s), model.variance(s)
    assert (solution.scgf, solution.mean, solution.variance) == approx(expected, 1e-5)
    assert solution.averages({"square": model.integrand})["square"] == approx(model.mean(s), 1e-5)
    at_end = model.diffusivity / (model.stiffness - model.scgf(s))
    assert solution.p_end @ solution.configs[:, 0] ** 2 == approx(at_end, 1e-4)


def test_finite_times_have_their_closed_form():
    times = [3.0, 0.05, 200.0]
    assert exact.finite_time(Spring(), 0.8, times) == approx([Spring().finite_time(0.8, t) for t in times], abs=1e-5)


def test_the_best_control_makes_the_weights_grow_evenly():
    model, s = Spring(), 0.8
    best = -model.scgf(s) / model.diffusivity
    assert weight_rate(equation_of(model).terms, s, lambda x: best * x[0] ** 2, jnp.array([1.7])) == approx(
        model.scgf(s), 1e-5
    )


class Free(Washboard):
    box = None

    def drift(self, x):
        return self.force


class Unbound(Spring):
    def drift(self, x):
        return 0.0


@pytest.mark.long
def test_a_particle_need_not_be_confined():
    free = exact.solve(Free(force=0.7, diffusivity=0.3), 0.9)
    assert (free.scgf, free.mean, free.variance) == approx((0.3 * 0.81 - 0.63, 0.7 - 0.54, 0.6))
    assert exact.solve(Unbound(), 2.0).scgf == approx(-math.sqrt(0.7 * 2), 1e-5)


def test_an_infinite_scgf_gives_no_number():
    with pytest.raises(jaxfa.RunError, match="is infinite"):
        exact.solve(Spring(), -0.61)


def test_three_coordinates_are_refused():
    with pytest.raises(jaxfa.SettingError, match="one or two"):
        exact.solve(Chain(beads=3), np.float32(0.1))


def test_the_mean_of_a_periodic_coordinate_counts_both_ends_of_the_box():
    averages = exact.solve(Washboard(depth=0.0), -0.5).averages("profile")
    assert [*averages["profile"], *averages["final_profile"]] == approx([np.pi, np.pi])
