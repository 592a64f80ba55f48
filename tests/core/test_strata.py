"""Stratified replicas, against powers of the exact operator T."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa.cloning import Population, make_process
from jaxfa.core.rows import Schedule, follow
from jaxfa.core.strata import Strata
from jaxfa.jumps.exact.states import tilted_generator
from jaxfa.systems import system_of
from tests.jumps.models.examples import Queue
from tests.statistics import assert_mean

MODEL, S, REPLICAS, CLONES, STEPS = Queue(size=12, up=1.0, down=0.1), 0.2, 100, 104, 600
PROCESS = make_process(MODEL, S)


def weights_by_state(strata):
    return eqx.filter_jit(_weights_by_state)(system_of(MODEL), strata)


def _weights_by_state(system, strata):
    start = Population(jnp.full((REPLICAS * CLONES, 1), 12), jnp.zeros(REPLICAS * CLONES))
    schedule = Schedule(1, STEPS, 1, strata=strata)
    rows = follow(system, jnp.asarray(S), None, start, jax.random.key(0), schedule, 1, REPLICAS)
    weights = jnp.exp(rows.last.log_weights + rows.records.log_growth[0])[:, None] * (
        rows.last.configs == jnp.arange(13)
    )
    return weights.reshape(REPLICAS, CLONES, 13).mean(axis=1)


def exact_weights(allowed):
    operator = np.eye(13) + tilted_generator(MODEL, S)[1].toarray() / float(PROCESS.clock_rate)
    return np.linalg.matrix_power(operator * allowed, STEPS)[12]


@pytest.mark.long
def test_replicas_measure_weights_far_below_one_clone_s():
    # The default order parameter is the escape rate, which is 12 - 0.9 n.
    found, expected = weights_by_state(Strata(13, 0.75, 12.45, -1.0, 99.0)), exact_weights(np.ones(13))
    assert expected[6] < 1e-3 * expected.sum()
    assert_mean(found[:, 6:] / expected[6:], np.ones(7))
    assert np.all(np.std(found[:, 6:] / expected[6:], axis=0) / np.sqrt(REPLICAS) < 0.25)


@pytest.mark.long
def test_clones_die_at_a_wall():
    found, expected = weights_by_state(Strata(13, 0.75, 12.45, -1.0, 2.5)), exact_weights(np.arange(13) > 10)
    assert not found[:, :11].any()
    assert_mean(found[:, 11:] / expected[11:], np.ones(2))
