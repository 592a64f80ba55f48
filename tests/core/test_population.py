"""The population loop: what it samples, and how it behaves under JAX's transformations."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa import DomainPotential, FredricksonAndersen, WindowPotential, exact
from jaxfa.cloning import advance, evolve, make_population, make_process
from jaxfa.core.genealogy import descendants
from jaxfa.core.population import MAX_STEPS
from jaxfa.jumps.controls.pair import PairPotential
from tests.controls import energies, scrambled, state_numbers
from tests.statistics import assert_mean

MODEL, KEY = FredricksonAndersen(6, 0.3), jax.random.key(0)
WINDOW, DOMAIN = scrambled(WindowPotential.zero(2)), scrambled(DomainPotential.zero(6, 1))
PAIR = scrambled(PairPotential.for_model(MODEL, None))


def run(s, control, key, steps=20, clones=8):
    return evolve(make_process(MODEL, s, control), make_population(MODEL, key, clones), key, steps, 2)


compiled = eqx.filter_jit(run)


def test_the_same_key_gives_the_same_bits_and_another_key_does_not():
    first, again, other = (compiled(0.3, DOMAIN, key) for key in (KEY, KEY, jax.random.key(1)))
    chex.assert_trees_all_equal(first, again)
    assert first[1].log_growth != other[1].log_growth


@pytest.mark.long
def test_jitted_and_unjitted_runs_agree():
    expected = compiled(0.3, WINDOW, KEY)
    with jax.disable_jit():
        chex.assert_trees_all_close(run(0.3, WINDOW, KEY), expected, atol=1e-5)


def test_jitted_and_vmapped_runs_agree():
    expected = compiled(0.3, WINDOW, KEY)
    both = jax.jit(jax.vmap(lambda s: run(s, WINDOW, KEY)))(jnp.array([-0.5, 0.3]))
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[1], both), expected, atol=1e-5)


def test_a_new_field_or_control_does_not_retrace():
    chex.clear_trace_counter()
    once = eqx.filter_jit(chex.assert_max_traces(run, n=1))
    cases = [(0.1, WINDOW), (-0.4, WINDOW), (-0.4, scrambled(WINDOW, seed=1))]
    assert len({float(once(np.asarray(s, np.float32), control, KEY)[1].log_growth) for s, control in cases}) == 3


@pytest.mark.long
def test_the_schedule_for_accelerators_moves_the_clones_as_the_one_for_cpus_does(monkeypatch):
    pooled = jax.jit(lambda key: run(0.3, WINDOW, key, 200, clones=1101))(KEY)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chex.assert_trees_all_close(jax.jit(lambda key: run(0.3, WINDOW, key, 200, clones=1101))(KEY), pooled, atol=1e-4)


@pytest.mark.long
def test_an_accelerator_makes_a_long_interval_in_scans_of_fixed_length(monkeypatch):
    turns, loop = [], jax.lax.while_loop

    def counted(condition, body, start):
        return loop(condition, lambda carry: (jax.debug.callback(lambda: turns.append(1)), body(carry))[1], start)

    def advanced(key):
        model = FredricksonAndersen(10, 0.3)
        return advance(make_process(model, 0.0, WindowPotential.zero(2)), make_population(model, key, 20), key, 10**4)

    on_cpu = jax.jit(advanced)(KEY)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "while_loop", counted)
    found = jax.jit(lambda key: advanced(key))(KEY)
    jax.effects_barrier()
    chex.assert_trees_all_close(found, on_cpu, atol=1e-4)
    assert found[1].jumps.max() > 800 and 0 < len(turns) < found[1].jumps.max() / 32


def test_too_many_steps_or_a_weight_that_is_not_a_number_are_flagged():
    assert np.isnan(compiled(0.3, WINDOW, KEY, jnp.asarray(MAX_STEPS))[1].log_growth)
    assert np.isnan(compiled(0.3, WindowPotential(WINDOW.phi * jnp.nan), KEY, jnp.asarray(20))[1].log_growth)
    assert np.isfinite(compiled(0.3, WINDOW, KEY, jnp.asarray(20))[1].log_growth)


@pytest.mark.long
@pytest.mark.parametrize(
    ("s", "control"),
    [(-0.3, WINDOW), (0.2, scrambled(DOMAIN, 0.15))],
    ids=["window", "domain"],
)
def test_a_control_tilts_p_end_and_leaves_p_ave(s, control):
    solution, replicas, clones, lag = exact.solve(MODEL, s), 24, 4000, 60

    @jax.jit
    def sample(key):
        process = make_process(MODEL, s, control)

        def interval(population, key):
            population, record = evolve(process, population, key, 16, 1)
            return population, (population.configs, record.ancestors)

        _, (configs, ancestors) = jax.lax.scan(
            interval, make_population(MODEL, key, clones), jax.random.split(key, 2 * lag)
        )
        return configs[lag - 1], descendants(ancestors[lag:], lag)[0]

    # Classes by the number of up spins are all well filled, so their frequencies are close to normal.
    classes = np.minimum(solution.configs.sum(axis=1), 4)[:, None] == np.arange(1, 5)
    ends, averages = [], []
    for key in jax.random.split(KEY, replicas):
        configs, weights = sample(key)
        member = classes[state_numbers(solution.configs, configs)]
        ends.append(member.mean(axis=0))
        averages.append(np.asarray(weights) @ member / clones)
    tilted = solution.p_end * np.exp(-energies(control, solution.configs) / 2)
    assert_mean(ends, tilted @ classes / tilted.sum())
    assert_mean(averages, solution.p_ave @ classes)
    with pytest.raises(AssertionError):
        assert_mean(ends, solution.p_end @ classes)
