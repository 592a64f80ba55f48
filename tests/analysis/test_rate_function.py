from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxfa

MODEL = jaxfa.FredricksonAndersen(L=10, c=0.3)


def poisson(s, scgf_shift=0.0, mean_shift=0.0, **errors):
    """A Poisson process of rate 2."""
    return SimpleNamespace(s=s, scgf=2 * np.expm1(-s) + scgf_shift, mean=2 * np.exp(-s) + mean_shift, **errors)


def test_a_poisson_process_gives_its_closed_form_in_any_order():
    found = jaxfa.rate_function(map(poisson, np.random.default_rng(0).permutation(np.linspace(-1, 2, 60))))
    np.testing.assert_allclose(found.rate, found.mean * np.log(found.mean / 2) - found.mean + 2, atol=1e-12)
    assert (np.diff(found.s) > 0).all() and found.resolved.all() and not found.rate_error.any()


def test_the_gap_bounds_the_exact_rate_function_between_the_points():
    found = jaxfa.rate_function(jaxfa.exact.solve(MODEL, s) for s in (-0.2, 0.0, 0.3))
    for i in range(2):
        a = found.mean[i : i + 2].mean()
        exact = -minimize_scalar(lambda s, a=a: s * a + jaxfa.exact.solve(MODEL, s).scgf, bounds=(-1, 1)).fun
        assert found.gap[i] / 10 < found.rate[i : i + 2].mean() - exact <= found.gap[i]


def test_a_leap_over_the_transition_is_marked_and_more_points_resolve_it():
    coarse = [-0.02, -0.01, 0.0, 0.2, 0.22]
    found = jaxfa.rate_function(jaxfa.exact.solve(MODEL, s) for s in coarse)
    assert found.resolved.tolist() == [True, True, False, True]
    fine = [*coarse, *np.linspace(0.01, 0.19, 19)]
    assert jaxfa.rate_function(jaxfa.exact.solve(MODEL, s) for s in fine).resolved.all()


@pytest.mark.parametrize(
    "shift, expected",
    [
        ({"scgf_shift": 0.01}, [True, False, False, True]),
        ({"scgf_shift": -0.01}, [True, False, False, True]),
        ({"mean_shift": 0.5}, [True, False, True, True]),
        ({"mean_shift": -0.5}, [True, True, False, True]),
    ],
)
def test_a_point_against_convexity_is_marked_unless_its_error_explains_it(shift, expected):
    def resolved(**errors):
        points = [poisson(s, **(shift | errors if s == 0.2 else {})) for s in (0.1, 0.15, 0.2, 0.25, 0.3)]
        return jaxfa.rate_function(points, tolerance=1).resolved.tolist()

    assert resolved() == expected
    assert resolved(scgf_error=0.01, mean_error=0.5) == [True] * 4


def test_replicas_must_agree():
    for shift, agree in ((0.01, True), (0.1, False), (-0.1, False)):
        points = [poisson(0.1, mean_error=0.01), poisson(0.1, 1e-12, shift, mean_error=0.01)]
        assert jaxfa.rate_function(points).resolved.tolist() == [agree]


def test_the_errors_match_the_scatter():
    noise = np.random.default_rng(0).normal(size=(4000, 2)) * [0.03, 0.02]
    found = jaxfa.rate_function(poisson(-2.0, *shifts, scgf_error=0.03, mean_error=0.02) for shifts in noise)
    off_the_curve = found.rate - (found.mean * np.log(found.mean / 2) - found.mean + 2)
    assert off_the_curve.std() == pytest.approx(found.rate_error[0], rel=4 / np.sqrt(2 * len(noise)))


@pytest.mark.parametrize("results", [[], [1.0], poisson(0.1), [poisson(np.nan)]])
def test_bad_results_are_refused(results):
    with pytest.raises(jaxfa.SettingError, match="results"):
        jaxfa.rate_function(results)
