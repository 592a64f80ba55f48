import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings, strategies as st
from scipy.special import logsumexp

from jaxfa.cloning import Population, resample
from jaxfa.core.randomness import threefry
from jaxfa.core.resampling import select
from jaxfa.jumps.kernels.selection import pick
from tests.statistics import assert_frequencies, assert_mean

KEYS = jax.random.split(jax.random.key(0), 4000)


def systematic_offspring(key, log_weights):
    return jnp.bincount(select(key, log_weights)[0], length=len(log_weights))


many_draws = jax.jit(jax.vmap(systematic_offspring, (0, None)))


def test_resampling_is_unbiased():
    weights = np.array([0.02, 0, 1.7, 0.4, 3.1, 0, 0.9])
    population = Population(jnp.arange(7)[:, None], jnp.log(weights))
    after, parents = jax.vmap(resample, (None, 0))(population, KEYS)
    np.testing.assert_array_equal(after.configs[..., 0], parents)
    assert not after.log_weights.any()
    assert_mean((np.asarray(parents)[..., None] == np.arange(7)).sum(axis=1), weights / weights.mean())


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.just(-np.inf) | st.floats(-200, 200), min_size=9, max_size=9).filter(lambda x: max(x) > -np.inf))
def test_offspring_are_the_expected_number_rounded_and_never_come_from_zero_weight(log_weights):
    log_weights = np.array(log_weights, np.float32)
    offspring = np.asarray(many_draws(KEYS[:200], log_weights))
    weights = np.exp(log_weights.astype(float) - log_weights.max())
    assert (offspring.sum(axis=1) == 9).all()
    assert (np.abs(offspring - weights / weights.mean()) < 1 + 1e-4).all()
    assert not offspring[:, weights == 0].any()


def test_small_weights_late_in_a_large_population_get_their_share():
    weights = np.r_[np.ones(2**19), np.tile([0, 0.01], 2**18)]
    offspring = np.asarray(jax.jit(systematic_offspring)(KEYS[0], jnp.log(weights)))
    assert offspring.sum() == len(weights) and not offspring[weights == 0].any()
    assert abs(offspring[2**19 :].sum() - 2**18 * 0.01 / weights.mean()) <= 1


def test_a_move_is_picked_in_proportion_to_its_rate_and_never_at_rate_zero():
    rates = np.random.default_rng(0).random(137) * (np.arange(137) % 3 == 0)
    choose = jax.jit(lambda uniform: pick(jnp.tile(rates[:, None], len(uniform)), uniform)[0])
    assert_frequencies(choose(jax.random.uniform(KEYS[0], (40000,))), rates / rates.sum())
    assert (rates[np.asarray(choose(jnp.array([0.0, 1 - 2.0**-24, 1.0])))] > 0).all()


def test_the_written_out_hash_is_jax_s_threefry():
    counters = jax.random.bits(KEYS[1], (2, 50), jnp.uint32)
    expected = jax.extend.random.threefry_2x32(jax.random.key_data(KEYS[2]), counters)
    np.testing.assert_array_equal(threefry(KEYS[2], *counters), expected)


stratified = jax.jit(jax.vmap(select, (0, None, None)))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32 - 1), st.integers(2, 6), st.sampled_from([1.0, 100.0]))
def test_each_stratum_keeps_its_weight_and_a_fair_share_of_the_clones(seed, count, scale):
    rng = np.random.default_rng(seed)
    strata = 3 * rng.integers(0, count, 48, dtype=np.int32)
    log_weights = (rng.normal(size=48) + scale * rng.normal(size=18)[strata]).astype(np.float32)
    log_weights[:3] = -np.inf
    parents, shares, *_ = map(np.asarray, stratified(KEYS[:20], log_weights, strata))
    filled = np.unique(strata[3:])
    assert (parents >= 3).all()
    for stratum in filled:
        members = strata[parents] == stratum
        totals = logsumexp(np.where(members, shares, -np.inf), axis=1)
        np.testing.assert_allclose(totals, logsumexp(log_weights[strata == stratum]), atol=1e-4)
        assert (members.sum(axis=1) >= 30 // len(filled)).all()


def test_stratified_resampling_is_unbiased_and_one_stratum_is_the_ordinary_kind():
    rng = np.random.default_rng(0)
    strata, log_weights = rng.integers(0, 4, 48, dtype=np.int32), 0.5 * rng.normal(size=48).astype(np.float32)
    log_weights -= 3 * strata
    parents, shares, *_ = map(np.asarray, stratified(KEYS, log_weights, strata))
    inherited = np.sum(np.exp(shares)[..., None] * (parents[..., None] == np.arange(48)), axis=1)
    assert_mean(inherited / np.exp(log_weights), np.ones(48))
    plain = jax.vmap(select, (0, None))(KEYS, log_weights)[0]
    np.testing.assert_array_equal(stratified(KEYS, log_weights, 0 * strata)[0], plain)
