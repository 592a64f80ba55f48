"""The exact solver for a given start and for rates that change in time, against closed forms."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxfa
from jaxfa import ModelError, SettingError, exact
from tests.finite.models import PUMP, Pulse, Pump, Quench, Ramp, Step, Switch
from tests.statistics import assert_within


def test_the_pump_has_its_floquet_multiplier():
    found = exact.solve(Pump(), -0.5)
    assert (found.scgf, found.mean, found.variance) == approx(PUMP, rel=1e-6)


@pytest.mark.parametrize("usual", [0.0, 0.7])
def test_a_short_pulse_gives_a_poisson_law(usual):
    (found,), mean = exact.finite_moments(Pulse(usual), -0.8, [2.0]), 2 * usual + 2
    assert 2 * found.table[0] == approx(mean * (math.exp(0.8) - np.eye(3)[0]), rel=1e-7)
    law = exact.distribution(Pulse(usual), 2.0, (0, 60))
    assert law.log_probability == approx(stats.poisson.logpmf(law.amount, mean), abs=1e-6)


def test_a_trajectory_may_freeze_and_what_it_cannot_reach_is_left_out():
    law = exact.distribution(Step(8), 30.0, (0, 5), start="initial")
    assert law.log_probability[0] == approx(-30) and np.exp(law.log_probability[:5]).sum() == approx(1)
    assert np.isnan(law.log_probability[5]) and [x.code for x in law.warnings] == ["out-of-reach"]
    with pytest.raises(SettingError, match="between: cannot be reached"):
        exact.distribution(Step(8), 30.0, (5, 9), start="initial")


@pytest.mark.long
def test_the_tasep_follows_johanssons_determinant():
    table = np.loadtxt(Path(__file__).parents[1] / "reference" / "tasep_step.csv", delimiter=",", skiprows=1)
    assert exact.distribution(Step(12), 20.0, (0, 5), start="initial").log_probability == approx(table[:6, 2], abs=1e-6)


def test_both_starts_agree_if_the_initial_state_is_the_stationary_one():
    model = jaxfa.Exclusion(6, 2, right=1.0, left=0.3, observable="current")
    (steady,), (drawn,) = (exact.finite_moments(model, 0.4, [1.5], start=x) for x in ("stationary", "initial"))
    assert_within(*drawn.table, steady.table[0])
    law = exact.distribution(model, 1.5, (-14, 20))
    weights = np.exp(law.log_probability - 0.4 * law.amount)
    mean = np.average(law.amount, weights=weights)
    moments = math.log(weights.sum()), mean, np.average((law.amount - mean) ** 2, weights=weights)
    assert 1.5 * steady.table[0] == approx(moments, rel=1e-6)


class Falling(jaxfa.Varying):
    def at(self, t):
        return Switch(1 - t)


class Branching(jaxfa.Varying):
    def at(self, t):
        return Switch(1.0 if t < 1 else 2.0)


class Bare(jaxfa.Varying):
    def at(self, t):
        return jnp.sin(t)


KEY = {"key": jax.random.key(0)}
BAD = [
    (lambda: exact.solve(Pump(1.5), 0.1), ModelError, "does not have the period 1.5"),
    (lambda: jaxfa.estimate(Pump(1.5), 0.1, **KEY), ModelError, "does not have the period 1.5"),
    (lambda: jaxfa.estimate(Pump(None), 0.1, **KEY), SettingError, "has no period"),
    (lambda: jaxfa.estimate(Ramp(), 0.1, **KEY), SettingError, "has no period"),
    (lambda: exact.solve(Pump(-2.0), 0.1), ModelError, "period must be positive"),
    (lambda: exact.finite_time(Falling(), 0.1, [2]), ModelError, r"rate of move 0 is negative .* at time 1\.00"),
    (lambda: jaxfa.finite_time(Falling(), 0.1, [2], **KEY), ModelError, r"rate of move 0 is negative .* at time 1\.00"),
    (lambda: jaxfa.finite_time(Branching(), 0.1, [2], **KEY), ModelError, "jnp.where in place of if"),
    (lambda: jaxfa.finite_time(Bare(), 0.1, [2], **KEY), ModelError, "at must give a jaxfa.Model"),
    (lambda: jaxfa.finite_time(Pump(), 0.1, [2], start="stationary", **KEY), SettingError, "start: must be initial"),
    (lambda: jaxfa.finite_time(Pump(), 0.1, [2], d=2, **KEY), SettingError, "d: does not apply"),
    (lambda: jaxfa.distribution(Pump(), 1, (3, 2), **KEY), SettingError, "between: must have the lowest A first"),
    (lambda: jaxfa.transition(Pump(), **KEY), SettingError, "changes in time"),
    (lambda: exact.finite_time(Ramp(), 1, [1]), SettingError, "for jump models only"),
    (lambda: exact.distribution(Quench(jaxfa.Lattice(4)), 1, (0.2, 0.8)), SettingError, "holds 0 integers"),
]


@pytest.mark.parametrize(("call", "error", "cause"), BAD, ids=[f"{n} {x[2][:20]}" for n, x in enumerate(BAD)])
def test_bad_input_is_refused_by_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
