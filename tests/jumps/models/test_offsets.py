"""Rules on a stencil of their own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import Lattice, SettingError, exact
from jaxfa.core.control import flatten
from jaxfa.jumps.controls.pair import PairPotential
from jaxfa.jumps.models.validation import check_model
from tests.jumps.models.stencils import DrivenGas, KobAndersen, Plaquette
from tests.statistics import assert_agrees, assert_within


class Copier(jaxfa.LatticeModel):
    """Each kind of move swaps with one slot, and inverts the next."""

    offsets: tuple

    def initial(self, key):
        return jax.random.randint(key, self.lattice.shape, 0, 2)

    def moves(self, site):
        slots, around = range(len(self.offsets)), site.neighbours
        writes = [{k: site.state} | {(k + 1) % len(slots): 1 - around[(k + 1) % len(slots)]} for k in slots]
        return [jaxfa.Move(1.0 + k + around[k], around[k], writes[k]) for k in slots]


@pytest.mark.parametrize("is_open", [False, True])
def test_each_slot_holds_the_site_at_its_offset(is_open):
    offsets, shape = ((1, 1), (0, -2), (3, 0), (-1, 4)), (3, 4)
    table = Copier(Lattice(shape, is_open), offsets).lattice.neighbours
    for (number, place), (slot, offset) in itertools.product(enumerate(np.ndindex(shape)), enumerate(offsets)):
        row, column = np.add(place, offset)
        is_beyond = is_open and not (0 <= row < 3 and 0 <= column < 4)
        assert table[number, slot] == (-1 if is_beyond else row % 3 * 4 + column % 4)


def test_a_stencil_that_wraps_onto_itself_writes_in_order_and_keeps_its_control_right():
    model = Copier(Lattice(3), ((1,), (-2,), (3,), (-1,)))
    zeros, build = flatten(PairPotential.for_model(model, None))
    control = build(jnp.asarray(np.random.default_rng(0).normal(size=zeros.shape), float))

    @jax.jit
    def outcomes(config):
        after = jax.vmap(model.apply, (None, 0))(config, jnp.arange(12))
        return after, control.changes(model, config), jax.vmap(control)(after) - control(config)

    for config in np.array(list(itertools.product((0, 1), repeat=3))):
        after, shortcut, changes = outcomes(config)
        np.testing.assert_allclose(shortcut, changes, atol=1e-5)
        for kind, site in np.ndindex(4, 3):
            first, second = ((site + model.offsets[k % 4][0]) % 3 for k in (kind, kind + 1))
            expected = config.copy()
            expected[site], expected[first], expected[second] = config[first], config[site], 1 - config[second]
            assert after[3 * kind + site].tolist() == expected.tolist()


def test_bonds_of_a_stencil_are_visited_once():
    lattice = Plaquette(Lattice((5, 5))).lattice
    slots = [slot for slot, _ in lattice.bonds(None)]
    assert len({frozenset((site, lattice.neighbours[site, slot])) for site in range(25) for slot in slots}) == 75
    assert len(slots) == 3


@pytest.mark.parametrize("offsets", [(), (1, 2), ((1,),), ((0, 0),), ((1, 0), (1, 0)), ((0.5, 1),), "ab"])
def test_bad_offsets_are_named(offsets):
    with pytest.raises(SettingError, match="^offsets: must"):
        Copier(Lattice((4, 4)), offsets)


def test_a_graph_has_no_offsets():
    with pytest.raises(SettingError, match="hypercubic"):
        Copier(Lattice.from_neighbours([[1], [0]]), ((1,),))


def test_detailed_balance_is_checked_across_a_stencil_that_is_not_symmetric():
    configs = np.random.default_rng(0).integers(2, size=(8, 11, 11))
    check_model(KobAndersen(Lattice((11, 11))), configs)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "s"), [(KobAndersen, -0.1), (Plaquette, 0.1), (DrivenGas, 0.2)])
def test_the_examples_match_the_exact_solver(kind, s):
    model = kind(Lattice((4, 4)))
    result, solution = (
        jaxfa.estimate(model, s, key=jax.random.key(0), measure="structure-factor"),
        exact.solve(model, s),
    )
    assert_agrees(result, solution.scgf, solution.mean)
    assert result.settings["control"] == "pair" and result.averages["structure_factor"].value.shape == (4, 4)
    assert_within(*result.averages["structure_factor"], solution.averages("structure-factor")["structure_factor"])
