"""Whole runs on a GPU, against exact values. They are skipped if there is none. `--backend` names another device."""

import itertools
import math

import chex
import jax
import jax.numpy as jnp
import pytest

import jaxfa
from jaxfa import FredricksonAndersen, Ising, Lattice, exact
from jaxfa.host.journal import Journal
from jaxfa.jumps.kernels.process import kernel_for
from tests.diffusions.models import Gyrator, Washboard
from tests.diffusions.test_particles import Soft
from tests.finite.models import PUMP, Pump
from tests.jumps.models.examples import Queue, SquareFA
from tests.runs.test_one_way import Crowd, assert_exact
from tests.statistics import assert_agrees, assert_within

KEY = jax.random.key(0)


@pytest.fixture
def device(request):
    """The options that choose it."""
    try:
        jax.devices(backend := request.config.getoption("backend"))
    except RuntimeError:
        pytest.skip(f"JAX finds no {backend}")
    return {"key": KEY, "backend": backend, "progress": False}


def solved(model, s):
    solution = exact.solve(model, s)
    return solution.scgf, solution.mean


def per_site(model, s):
    """Far from a transition G is extensive, and a ring of 14 sites has its digits."""
    short = Ising(Lattice(14), model.beta, observable="energy") if isinstance(model, Ising) else FredricksonAndersen(14)
    return [value * model.initial(KEY).size / 14 for value in solved(short, s)]


def pushed(model, s):
    """Pair forces cancel in the total displacement."""
    spread = model.mobility * model.temperature
    return model.particles * (spread * s**2 - model.push * s), model.particles * (model.push - 2 * spread * s)


CHAIN = jaxfa.Chain([[0, 2.0, 0.3], [3.0, 0, 1.0], [0.5, 4.0, 0]])
SPINS = Ising(Lattice(256), 0.2, observable="energy")
# The model, the field, the settings, the exact values and the kernel.
CASES = {
    "window": (FredricksonAndersen(12), -0.5, {"control": "window", "time": 400}, solved, "WindowKernel"),
    "long ring": (FredricksonAndersen(128), -1.0, {"control": "window", "time": 40}, per_site, "LongRingKernel"),
    "domain": (FredricksonAndersen(16), 0.02, {"control": "domain", "time": 8000}, solved, "DomainKernel"),
    "edge": (FredricksonAndersen(16), 0.02, {"control": "edge", "time": 8000}, solved, "EdgeKernel"),
    "packed": (SPINS, 0.01, {"control": "off", "time": 200}, per_site, "PackedKernel"),
    "patch": (SPINS, 0.01, {"control": "pair", "time": 200}, per_site, "PatchKernel"),
    "lattice": (jaxfa.LatticeFA(Lattice((3, 4))), -0.2, {"time": 400}, solved, "LatticeKernel"),
    "array": (SquareFA(4), -0.2, {"time": 400}, solved, "ArrayKernel"),
    "general": (Queue(), -0.3, {"control": "off", "time": 400}, solved, "GeneralKernel"),
    "chain": (CHAIN, 0.4, {"time": 400}, solved, "GeneralKernel"),
    "diffusion": (Washboard(), -1.0, {"time": 400}, solved, None),
    "current in a plane": (Gyrator(), -0.1, {"time": 200}, solved, None),
    "neighbour lists": (Soft(), 0.3, {"clones": 64, "time": 4, "step": 0.001}, pushed, None),
    "all pairs": (Soft(8, (3.0, 3.0)), 0.3, {"clones": 64, "time": 32, "step": 0.001}, pushed, None),
}


def numbers(result):
    return result.scgf, result.scgf_error, result.mean, result.jumps, result.population


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_right_and_its_key_fixes_its_bits(name, device):
    model, s, options, truth, kernel = CASES[name]
    first, second = (jaxfa.estimate(model, s, **device, **options) for _ in range(2))
    assert first.settings["backend"] == device["backend"]
    assert kernel is None or kernel_for(model, first.control).__name__ == kernel
    assert_agrees(first, *truth(model, s))
    chex.assert_trees_all_equal(numbers(first), numbers(second))


def test_a_transition(device):
    assert_exact(jaxfa.transition(Crowd(), error=0.05, **device))


def test_a_model_that_changes_in_time(device):
    (truth,) = exact.finite_moments(Pump(), -0.5, [3.0])
    first, again = (jaxfa.finite_time(Pump(), -0.5, [3.0], **device).finite_time[0].table for _ in range(2))
    chex.assert_trees_all_equal(first, again)
    assert_within(*first, truth.table[0])
    assert_agrees(jaxfa.estimate(Pump(), -0.5, time=1000, **device), *PUMP[:2])


def test_a_ground_state(device):
    hamiltonian = jaxfa.TransverseIsing(Lattice((3, 3)), field=2.0)
    result = jaxfa.ground_state(hamiltonian, time=100, **device)
    assert_within(result.energy, result.energy_error, exact.ground_state(hamiltonian).energy)


def test_a_resumed_checkpoint_repeats_the_bits(device, tmp_path, monkeypatch):
    model, s, options, *_ = CASES["window"]
    calls, fetch, fatal = itertools.count(), Journal._put, None

    def interrupted(*arguments):
        if next(calls) == fatal:
            raise KeyboardInterrupt
        return fetch(*arguments)

    monkeypatch.setattr(Journal, "_put", interrupted)
    whole = jaxfa.estimate(model, s, **device, **options)
    fatal = 2 * next(calls) - 2  # just before the end of the next run
    with pytest.raises(KeyboardInterrupt):
        jaxfa.estimate(model, s, checkpoint=tmp_path, **device, **options)
    resumed = jaxfa.estimate(model, s, checkpoint=tmp_path, **device, **options)
    assert_agrees(resumed, *solved(model, s))
    chex.assert_trees_all_equal(numbers(resumed), numbers(whole))


def test_a_matrix_product_in_a_model_keeps_its_digits(device):
    class Mixed(jaxfa.Model):
        """Both rates are 1, unless a product rounds its factors to the 10 bits of TF32 and makes them 0.5."""

        max_rate = 2.0

        def initial(self, key):
            return jnp.zeros(1, int)

        def rates(self, config):
            product = jnp.full(64, 1 + 2.0**-13 + 0 * config[0]) @ jnp.eye(64)
            return (product[:1] - 1) * 2**12 + 0.5

        def apply(self, config, move):
            return 1 - config

    result = jaxfa.estimate(Mixed(), 0.5, control="off", time=400, **device)
    assert_agrees(result, math.expm1(-0.5), math.exp(-0.5))
