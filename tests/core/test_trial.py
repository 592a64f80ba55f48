"""Local values and probes, against the exact solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa.core.trial import local_values, probe
from jaxfa.systems import system_of
from tests.statistics import assert_mean

MODEL, S = jaxfa.East(7, 0.2), -0.3
SYSTEM, RNG = system_of(MODEL), np.random.default_rng(0)
CONTROL = jaxfa.WindowPotential(jnp.asarray(0.3 * RNG.normal(size=8)))


def weights_under(control, s):
    solution = jaxfa.exact.solve(MODEL, s)
    weights = solution.p_end * np.exp(-np.asarray(jax.vmap(control)(solution.configs), float) / 2)
    return solution, weights / weights.sum()


@pytest.mark.parametrize("shift", [0.0, 0.01, -0.01])
def test_the_local_values_expand_a_growth_rate_whose_average_is_g_for_any_trial(shift):
    parameters = np.random.default_rng(1).normal(size=(3, 8)) / 2
    trial = jaxfa.WindowPotential(CONTROL.phi + np.array([1, shift, shift**2 / 2]) @ parameters)
    solution, weights = weights_under(trial, S + shift)
    values = jax.jit(jax.vmap(lambda x: local_values(SYSTEM, jnp.asarray(S), CONTROL, parameters, 0.0, x)))(
        solution.configs
    )
    assert weights @ values[:, :3] @ np.array([1, -shift, shift**2 / 2]) == pytest.approx(solution.scgf, abs=2e-5)
    np.testing.assert_allclose(
        values[:, 4], jax.vmap(jaxfa.WindowPotential(parameters[1]))(solution.configs) / 2, atol=1e-6
    )


def test_probes_carry_the_weight_of_the_states_that_they_reach():
    solution, weights = weights_under(CONTROL, S)
    starts = solution.configs[np.random.default_rng(2).choice(len(weights), 20_000, p=weights)]
    probes = jax.jit(lambda x: probe(SYSTEM, jnp.asarray(S), CONTROL, jax.random.key(0), x))(starts)
    shares = np.cumprod(probes.inflow / (solution.scgf - probes.staying), axis=0)
    assert_mean((shares * probes.configs.sum(axis=-1))[:3].T, np.full(3, weights @ solution.configs.sum(axis=1)))
