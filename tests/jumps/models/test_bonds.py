"""Visiting each bond once, on lattices and on graphs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import Element, Lattice, Site, exact
from jaxfa.jumps.models.validation import check_shapes

SORTED = Lattice.from_neighbours([sorted([(i - 1) % 6, (i + 1) % 6]) for i in range(6)])
TURNING = Lattice.from_neighbours([[(i - 1) % 6, (i + 1) % 6] for i in range(6)])
LADDER = Lattice.from_neighbours([[i - 1 if i % 3 else -1, (i + 3) % 6, i + 1 if i % 3 < 2 else -1] for i in range(6)])
DIMER = Lattice.from_neighbours([[1], [0]])


def hop(site, slot, size=1.0):
    return Element(-1.0 * size * (site.neighbours[slot] != site.state), site.neighbours[slot], {slot: site.state})


class Bosons(jaxfa.Hamiltonian):
    def initial(self, key):
        return (jnp.arange(self.lattice.sites) < 2).astype(int)

    def diagonal(self, site):
        return sum(1.5 * once * site.state * site.neighbours[slot] for slot, once in self.lattice.bonds(site))

    def off_diagonal(self, site):
        return [hop(site, slot, once) for slot, once in self.lattice.bonds(site)]


class OddHops(Bosons):
    def off_diagonal(self, site):
        return [hop(site, slot) for slot in range(1, len(site.neighbours), 2)]


class OddTerms(Bosons):
    def diagonal(self, site):
        return sum(1.5 * site.state * site.neighbours[slot] for slot in range(1, len(site.neighbours), 2))


class EvenSlice(Bosons):
    def diagonal(self, site):
        return 1.5 * site.state * site.neighbours[::2].sum()


class OddWithValuesBySlot(OddHops):
    def diagonal(self, site):
        return site.state * site.neighbours @ np.full(self.lattice.sites // 3, 0.75)


class StrongRungs(Bosons):
    def diagonal(self, site):
        return super().diagonal(site) + site.state * site.neighbours[1]


@pytest.mark.parametrize("lattice", [Lattice((3, 4)), Lattice((2, 3, 2), open=True), SORTED, LADDER, DIMER], ids=str)
def test_each_bond_is_visited_once(lattice):
    visits = []
    for index, row in enumerate(lattice.neighbours):
        site = Site(index, 0, 0 * row, row >= 0)
        visits += [sorted([index, row[slot]]) for slot, once in lattice.bonds(site) if once]
    assert sorted(visits) == sorted([i, j] for i, row in enumerate(lattice.neighbours) for j in row if j > i)


@pytest.mark.parametrize("model", [Bosons(Lattice(6)), Bosons(SORTED), OddHops(Lattice(6)), OddHops(TURNING)])
def test_a_ring_has_one_energy_however_it_is_given(model):
    assert exact.ground_state(model).energy == pytest.approx(-3.277835, abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        OddHops(SORTED),
        OddHops(LADDER),
        OddTerms(SORTED),
        OddTerms(DIMER),
        EvenSlice(SORTED),
        OddWithValuesBySlot(SORTED),
    ],
)
def test_every_second_slot_is_refused_where_it_is_wrong(model):
    with pytest.raises(jaxfa.ModelError, match="every second slot.*lattice.bonds"):
        check_shapes(model)


def test_cloning_refuses_it_too():
    with pytest.raises(jaxfa.ModelError, match="every second slot"):
        jaxfa.ground_state(OddHops(SORTED), key=jax.random.key(0))


@pytest.mark.parametrize("model", [StrongRungs(LADDER), EvenSlice(TURNING), OddWithValuesBySlot(TURNING)])
def test_slots_may_have_a_meaning(model):
    check_shapes(model)
