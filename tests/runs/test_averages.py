"""What a run measures besides G and the mean."""

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from tests.commands import MODEL, RUN, call, small_scan
from tests.jumps.models.examples import Queue
from tests.statistics import assert_within

KEY = jax.random.key(0)


def pairs(config):
    return config[:3] * config[1:4]


@pytest.mark.parametrize(("s", "iterations"), [(-0.4, 6), (-0.1, 0), (0.2, 6)])
def test_averages_and_the_variance_do_not_depend_on_the_control(s, iterations):
    measure = ["structure-factor", "profile", pairs]
    (result,), solution = small_scan([s], iterations=iterations, time=100_000, measure=measure), exact.solve(MODEL, s)
    truth = solution.averages(measure)
    assert set(result.averages) == set(truth) == {"profile", "final_profile", "structure_factor", "pairs"}
    for name, (value, error) in result.averages.items():
        assert_within(value, error, truth[name])
    assert result.averages["profile"].error.max() < np.abs(truth["profile"] - truth["final_profile"]).min() / 4
    assert_within(result.variance, result.variance_error, solution.variance)
    assert result.variance_error < 0.1 * result.variance and not result.warnings


def test_the_variance_of_a_time_integral_allows_for_the_fixed_number_of_steps():
    model = Queue(up=1.1, down=0.4, per_jump=0.0, per_time=1.0)
    solution, result = exact.solve(model, -0.3), jaxfa.estimate(model, -0.3, key=KEY, clones=100, time=4000)
    assert_within(result.variance, result.variance_error, solution.variance)
    # Each of the two terms that make up for it is about this large.
    assert solution.mean**2 / result.series["clock rate"] > 4 * result.variance_error


def test_a_measure_that_is_not_finite_stops_the_run():
    with pytest.raises(jaxfa.RunError, match="^invalid-measure"):
        small_scan([-0.4], measure={"inverse": lambda config: 1 / config[0]})


@pytest.mark.parametrize("s", [-0.5, pytest.param(0.3, marks=pytest.mark.long)])
def test_finite_times_have_their_end_terms_and_their_poisson_clock(s, tmp_path):
    done = call(f"{RUN.replace('run', 'finite-time')} --s {s} --times 0.1 1 30 --json --out {tmp_path}/run.nc")
    truth = exact.finite_time(MODEL, s, [0.1, 1, 30])
    values, errors = np.transpose([(row["scgf"], row["scgf_error"]) for row in done.rows])
    assert_within(values, errors, truth)
    assert abs(truth[1] - exact.solve(MODEL, s).scgf) > 10 * errors[1]
    assert [(row["s"], row["time"], row["warnings"]) for row in done.rows] == [(s, t, []) for t in (0.1, 1, 30)]
    assert call(f"show {tmp_path}/run.nc --json").out == done.out
