"""Models on which a survey by heating, a smooth scheme or a plain grid would give a wrong number with no sign of it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxfa
from jaxfa import exact
from jaxfa.diffusions import checks
from jaxfa.systems import system_of
from tests.diffusions import hard
from tests.diffusions.hard import truth
from tests.diffusions.models import Chain, Washboard
from tests.statistics import assert_agrees, assert_within

KEY = jax.random.key(0)


def named(value):
    return type(value).__name__ if isinstance(value, jaxfa.Diffusion) else None


def run(model, s, **options):
    return jaxfa.estimate(model, s, key=KEY, progress=False, **options)


BARRIERS = [(hard.Notches(), 0.1), (hard.Well(), 0.02), (hard.Bump(), -1.0)]
NOISES = [(hard.Layers(), 0.0), (hard.Layers(), 1.0), (hard.Step(), 0.5), (hard.Staircase(), -0.4), (hard.Root(), 1.5)]
JUMPS = [
    (hard.Side(), 1.0),
    (hard.Side(1.0), -2.0),
    (hard.Side(0.01), -20.0),
    (hard.Friction(), 0.7),
    (hard.Gate(), -0.6),
]


@pytest.mark.parametrize(("model", "s"), BARRIERS + NOISES + JUMPS, ids=named)
def test_the_grid_is_right(model, s):
    solution, (scgf, mean) = exact.solve(model, s), truth(model, s)
    assert solution.scgf == approx(scgf, rel=3e-6, abs=1e-8) and solution.mean == approx(mean, rel=1e-4)


def test_the_tests_own_solver_has_the_published_digits():
    found = [hard.Layers().scgf(1.0), truth(hard.Layers(), 0.0)[1], hard.Side().scgf(1.0), hard.Side(1.0).scgf(-2.0)]
    assert found == approx([-0.788899, 0.8, -0.345459, 1.1756413], abs=1e-6)


@pytest.mark.long
def test_a_jump_in_a_plane_is_right_or_refused():
    class Beyond(hard.Line):
        def integrand(self, x):
            return jnp.where(x > 0.5, 1.0, 0.0)

    try:
        assert exact.solve(hard.Strip(), -1.0).scgf == approx(Beyond().scgf(-1.0), rel=3e-6)
    except jaxfa.RunError as error:
        assert "may not be smooth" in str(error)


@pytest.mark.long
@pytest.mark.parametrize(("model", "s"), BARRIERS + NOISES + JUMPS, ids=named)
def test_a_run_is_right(model, s):
    assert_agrees(run(model, s), *truth(model, s))


@pytest.mark.long
@pytest.mark.parametrize(("s", "bound_sees_it"), [(-0.68, False), (-0.85, True)])
def test_a_place_that_the_bias_barely_holds_is_found(s, bound_sees_it):
    bound = system_of(model := hard.Bump(), s).known_bound(s)
    assert bound < model.scgf(s)
    assert (bound > 0) == bound_sees_it
    assert_agrees(run(model, s), *truth(model, s))


@pytest.mark.long
def test_a_place_that_the_bias_holds_and_that_loses_is_left():
    result = run(hard.Bump(), -0.62)
    assert_within(1 + result.scgf, result.scgf_error, 1 + hard.Bump().scgf(-0.62))


def test_a_well_behind_a_cusp_wins_on_the_grid():
    assert exact.solve(hard.FarParabola(), -0.3).scgf == approx(0.3, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "scgf"), [(hard.Magnet(), 0.02, 0.791746), (hard.FarParabola(), -0.3, 0.3)], ids=named
)
def test_a_run_finds_a_phase_behind_a_high_barrier(model, s, scgf):
    result = run(model, s)
    assert_within(result.scgf, math.hypot(result.scgf_error, 1e-6), scgf)


@pytest.mark.long
def test_a_run_finds_a_cycle_behind_a_high_barrier():
    class Radius(hard.Line):
        ends = 1.9, 2.1

        def drift(self, x):
            return -(x**2 - 1) * (x**2 - 4) / 4 * x + 0.01**2 / (2 * x)

        def noise(self, x):
            return 0.01

        def integrand(self, x):
            return x**2 / 2

    assert_agrees(run(hard.Cycle(), -0.5), *truth(Radius(), -0.5))


@pytest.mark.parametrize("model", [hard.Radial(), hard.Logistic()], ids=named)
def test_a_well_behind_a_wall_is_no_phase(model):
    assert system_of(model, 1.0).survey.roamed.min() > 0


def test_a_slow_mode_is_no_phase():
    # The softest mode of this chain takes 1000 times longer to relax than the stiffest.
    survey = system_of(Chain(50), 0.02).survey
    assert np.abs(survey.roamed).max() < 8 * np.abs(survey.typical).max()


class Pair(jaxfa.Particles):
    """Two small discs start in the first of two deep troughs, and A is the time that they spend in the second."""

    particles, box, cutoff, temperature = 2, (4.0, 4.0), 0.2, 0.01

    def initial(self, key):
        return jnp.array([[1.0, 1.0], [1.0, 3.0]])

    def pair_energy(self, r, a, b):
        return 0 * r

    def driving(self, frame):
        return jnp.sin(jnp.pi * frame.positions) * jnp.array([1.0, 0.0])

    def integrand(self, frame):
        return jnp.sum(frame.positions[:, 0] > 2) * 1.0


@pytest.mark.long
def test_particles_find_a_trough_behind_a_high_barrier():
    result = run(Pair(), -0.5, clones=100, time=100)
    assert_within(result.scgf, math.hypot(result.scgf_error, 1e-6), 1.0)


@pytest.mark.parametrize("model", [hard.Protocol(), hard.Protocol(2)], ids=["for good", "and back"])
def test_a_protocol_has_no_finite_times_from_a_stationary_state(model):
    with pytest.raises(jaxfa.SettingError, match="times: .* this model has none"):
        run(model, 1.0, times=[1.0])
    with pytest.raises(jaxfa.SettingError, match="times: .* this model has none"):
        exact.finite_time(model, 1.0, [1.0])


class Unboxed(Washboard):
    box = None


@pytest.mark.parametrize("model", [hard.Interface(), hard.Dragged(), Unboxed()], ids=named)
def test_a_coordinate_that_drifts_stays_out_of_the_control_and_is_no_clock(model):
    system = system_of(model, 1.0)
    assert not system.control(None, None).parameters.size and not system.ages


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "scgf"),
    [(hard.Interface(), -1.0, 0.125), (hard.Dragged(), -0.5, 0.48), (Unboxed(), -1.0, 1.110912)],
    ids=named,
)
def test_the_default_is_about_as_good_as_no_control_where_a_coordinate_drifts(model, s, scgf):
    default, plain = run(model, s), run(model, s, control="off")
    assert_within(default.scgf, default.scgf_error, scgf)
    assert default.scgf_error < 2 * plain.scgf_error


def test_the_zero_control_serves_a_diffusion():
    result = run(Washboard(), -1.0, control="zero", clones=100, time=200, step=0.02)
    assert_within(result.scgf, result.scgf_error, 1.110912)


def test_the_evaluations_of_a_survey_do_not_grow_with_the_coordinates(monkeypatch):
    def configurations_evaluated(count):
        seen, evaluated = [], checks.evaluated
        with monkeypatch.context() as patch:
            patch.setattr(checks, "evaluated", lambda *given: seen.append(given[2].size / count) or evaluated(*given))
            system_of(hard.Springs(count), 0.1)
        return sum(seen)

    assert configurations_evaluated(512) <= configurations_evaluated(64)


@pytest.mark.long
def test_ten_thousand_coordinates_share_their_control():
    model, s = hard.Springs(10_000), 0.01
    assert_agrees(run(model, s, clones=32, time=40), *truth(model, s))
