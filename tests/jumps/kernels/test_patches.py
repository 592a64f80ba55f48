"""The patch kernel guesses its rates, and must still weigh every path as the exact operator T does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxfa
from jaxfa import Ising, Lattice, LatticeEast, LatticeExclusion, LatticeFA, ZeroRange
from jaxfa.cloning import Population, advance, make_process
from jaxfa.jumps.controls.pair import PairPotential
from jaxfa.jumps.exact.states import tilted_generator
from jaxfa.jumps.kernels.lattice import LatticeKernel
from jaxfa.jumps.kernels.patch import Patch
from jaxfa.jumps.kernels.patches import PatchKernel
from jaxfa.jumps.kernels.process import kernel_for
from tests.controls import energies, scrambled, state_numbers
from tests.jumps.models.examples import Cyclic
from tests.statistics import assert_agrees, assert_mean

KEY = jax.random.key(0)
RESERVOIRS = 0.7, 0.1, 0.2, 0.4
QUICK = {
    "flips": (LatticeFA(Lattice(9)), 0.2),
    "hops and reservoirs": (LatticeExclusion(Lattice((4, 2), open=True), None, 1, 0.3, "current", RESERVOIRS), 0.4),
}
SLOW = {
    "a patch that wraps onto itself": (LatticeFA(Lattice((3, 3))), -0.1),
    "flips at an edge": (LatticeEast(Lattice((2, 4), open=True)), -0.2),
    "an integrand": (Ising(Lattice(8), 0.4, 0.2, "energy"), -0.1),
    "labels": (Cyclic(Lattice(6), np.linspace(0.2, 1, 6)), -0.2),
    "counts": (ZeroRange(Lattice(7), 4, 2.0, left=0.3), -0.2),
}


@pytest.fixture
def on_any_lattice(monkeypatch):
    monkeypatch.setattr(PatchKernel, "pays", staticmethod(lambda model: True))


@pytest.mark.parametrize("case", [*QUICK, *(pytest.param(case, marks=pytest.mark.long) for case in SLOW)])
def test_several_turns_follow_the_exact_operator(case, on_any_lattice):
    model, s = (QUICK | SLOW)[case]
    control, steps, clones = scrambled(PairPotential.for_model(model, None), 0.05), 150, 30000
    process = eqx.filter_jit(make_process)(model, s, control)
    assert isinstance(process.kernel, PatchKernel)
    states = tilted_generator(model, s)[0]
    gauge, first = np.exp(-energies(control, states) / 2), len(states) // 2

    def power(s):
        tilted = tilted_generator(model, s)[1].toarray() * gauge / gauge[:, None]
        return np.linalg.matrix_power(np.eye(len(states)) + tilted / float(process.clock_rate), steps)[first]

    start = Population(jnp.repeat(jnp.asarray(states[first, None], jnp.int32), clones, 0), jnp.zeros(clones))
    population, record = eqx.filter_jit(advance)(process, start, KEY, steps)
    weights = np.exp(np.asarray(population.log_weights + record.log_growth, float))
    assert record.jumps.max() > 16
    assert_mean(weights, power(s).sum())
    assert_mean(weights * (state_numbers(states, population.configs) % 2), power(s)[1::2].sum())
    assert_mean(weights * np.asarray(record.observable), (power(s - 1e-5) - power(s + 1e-5)).sum() / 2e-5)


@pytest.mark.parametrize("model", [LatticeFA(Lattice((5, 6))), Cyclic(Lattice((3, 4, 5)), np.ones(60))])
def test_translations_give_the_same_fields_and_changes_as_all_couplings(model):
    control = scrambled(PairPotential.for_model(model, None))
    before, after = np.random.default_rng(0).integers(model.states, size=(2, model.lattice.sites))

    @eqx.filter_jit
    def found(by_step):
        tables = control.tables(by_step)
        return tables.sums(before)[0], tables.bonds(model.lattice.neighbours), tables.difference(before, after, True)

    for quick, dense in zip(found(True), found(False), strict=True):
        np.testing.assert_allclose(quick, dense, atol=1e-4)
    assert found(True)[2] == pytest.approx(float(control(after) - control(before)), abs=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(3, 9), min_size=1, max_size=3), st.booleans())
def test_a_patch_holds_each_site_that_sees_a_written_one_just_once(shape, is_open):
    patch = Patch(lattice := Lattice(shape, is_open), (-1, 1), 1)
    places = patch.places(np.arange(lattice.sites))
    assert (np.diff(np.sort(places, axis=0), axis=0) > 0).all() and places.max() < patch.stride
    for written in (np.arange(lattice.sites), lattice.neighbours[:, 1]):
        for seeing in (written, *lattice.neighbours[written].T):
            assert np.all((places[: len(patch.offsets)] == seeing).any(axis=0) | (written < 0) | (seeing < 0))


def test_only_large_lattices_get_it():
    models = [LatticeFA(Lattice((side, side))) for side in (8, 32)]
    assert [kernel_for(x, PairPotential.for_model(x, None)) for x in models] == [LatticeKernel, PatchKernel]


@pytest.mark.long
def test_rates_that_differ_by_more_than_float32_can_sum_keep_their_digits(on_any_lattice):
    model, steps = LatticeFA(Lattice(9)), 2**22
    control = PairPotential.for_model(model, None)
    # A second up spin comes e^16 times more slowly, and leaves as much faster.
    steep = control.sites + 32, control.counts + 32 * control.shape.count_knots
    control = eqx.tree_at(lambda control: (control.sites, control.counts), control, steep)
    start = Population(jnp.tile(jnp.array([1, 1, 0, 0, 0, 0, 1, 0, 0]), (4000, 1)), jnp.zeros(4000))
    population, record = eqx.filter_jit(advance)(make_process(model, 0.0, control), start, KEY, steps)
    assert np.isfinite(record.log_growth) and (population.configs.sum(axis=1) == 2).all()
    # Two lone spins have four ways up, each of which is undone at once.
    time = steps / float(make_process(model, 0.0, control).clock_rate)
    assert_mean((np.asarray(record.jumps) - 1) / 2, 4 * 0.3 * np.exp(-16) * time)


@pytest.mark.long
def test_a_run_on_a_long_chain_finds_the_closed_form():
    model, s = Ising(Lattice(400), 0.4, observable="energy"), 0.1
    assert kernel_for(model, PairPotential.for_model(model, None)) is PatchKernel
    # G and the mean are extensive to within e^-L/ξ, so these are four times the values for 100 sites.
    assert_agrees(jaxfa.estimate(model, s, key=KEY, progress=False), 4 * 4.5202531753, 4 * -53.107109)
