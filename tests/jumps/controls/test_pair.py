"""The pair control, on each kind of basis."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import Lattice
from jaxfa.core.control import flatten
from jaxfa.jumps.controls import catalogue
from jaxfa.jumps.controls.pair import PairPotential
from jaxfa.jumps.controls.rates import potential_changes
from tests.controls import scrambled
from tests.jumps.models.examples import Cyclic, Queue

NECKLACE = Lattice.from_neighbours([[(i + step) % 30 for step in (-1, 1, -7, 7)] for i in range(30)])
MODELS = {
    "torus": jaxfa.LatticeExclusion(Lattice((4, 11)), 20, left=0.3),
    "box": jaxfa.LatticeFA(Lattice((3, 4, 5), open=True)),
    "graph": jaxfa.LatticeFA(NECKLACE),
    "many states": jaxfa.ZeroRange(Lattice(5, open=True), 20, left=0.5),
    "labels": Cyclic(Lattice((3, 4)), np.linspace(0.2, 1, 12)),
    "ring": jaxfa.Exclusion(9, 4, 0.8, 0.2),
}


@pytest.mark.parametrize("name", MODELS)
def test_changes_read_off_the_field_are_differences_of_the_potential(name):
    model = MODELS[name]
    control = scrambled(PairPotential.for_model(model, None))

    @eqx.filter_jit
    def both_ways(key):
        config = model.initial(key)
        return [potential_changes(model, c, config, model.rates(config)) for c in (control, lambda x: control(x))]

    for key in jax.random.split(jax.random.key(0), 4):
        fast, slow = both_ways(key)
        assert np.abs(slow).max() > 0.1
        np.testing.assert_allclose(fast, slow, atol=1e-4 * np.abs(slow).max())


@pytest.mark.parametrize("name", ["box", "graph", "labels"])
def test_it_is_stored_whole(name):
    control = scrambled(PairPotential.for_model(MODELS[name], None))
    assert eqx.tree_equal(catalogue.decode(*catalogue.encode(control), None), control)


def test_a_small_open_lattice_frees_every_pair_and_a_torus_every_step():
    def rank(lattice):
        parameters, build = flatten(PairPotential.for_model(jaxfa.LatticeFA(lattice), None))
        jacobian = jax.jit(jax.jacfwd(lambda x: build(x).tables().couplings.ravel()))(parameters)
        return np.linalg.matrix_rank(jacobian)

    assert rank(Lattice((3, 4), open=True)) == 12 * 11 // 2
    # Of the 15 steps on this torus three are their own reverse.
    assert rank(Lattice((4, 4))) == 3 + 12 // 2


@pytest.mark.parametrize("shape", [(16384,), (64, 64), (16, 16, 16)])
@pytest.mark.parametrize("open", [False, True])
def test_a_large_lattice_has_few_parameters(shape, open):
    assert flatten(PairPotential.for_model(jaxfa.Ising(Lattice(shape, open), 0.3), None))[0].size < 500


def test_it_refuses_another_lattice_and_a_model_with_no_lattice():
    control, key = PairPotential.for_model(MODELS["box"], None), jax.random.key(0)
    with pytest.raises(jaxfa.SettingError, match=r"^control: .*\(3, 4, 5\)"):
        jaxfa.estimate(MODELS["torus"], 0.1, key=key, control=control)
    with pytest.raises(jaxfa.SettingError, match="^control: .*needs a LatticeModel"):
        jaxfa.estimate(Queue(), 0.1, key=key, control="pair")


@pytest.mark.parametrize("open", [False, True])
def test_the_couplings_add_nothing_to_the_energy_of_an_even_filling(open):
    # Otherwise J would grow unchecked past the counts that learning has seen, and could make a trap there.
    control = scrambled(PairPotential.for_model(jaxfa.LatticeFA(Lattice((8, 9), open=open)), None))
    full = np.ones((8, 9), int)
    np.testing.assert_allclose([control(0 * full), control(full)], control.counts[0, [0, -1]], atol=1e-3)
