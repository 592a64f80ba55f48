"""Lattices, and the methods that a `LatticeModel` derives from its rule."""

import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfa.compilation import jit_unoptimised
from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.local import Move
from jaxfa.jumps.models.validation import check_model
from tests.jumps.exact.oracle import compiled_moves
from tests.jumps.models.examples import Contact, Cyclic

STAR = [[1, 2, 3], [0], [0, 3], [2, 0]]


@pytest.mark.parametrize("open", [False, True])
@pytest.mark.parametrize("shape", [(5,), (3, 4), (4, 3, 5)])
def test_neighbours_are_one_step_along_each_axis(shape, open):
    numbers = {place: number for number, place in enumerate(itertools.product(*map(range, shape)))}
    steps = [sign * axis for axis in np.eye(len(shape), dtype=int) for sign in (-1, 1)]
    expected = [[numbers.get(tuple(p + e if open else (p + e) % shape), -1) for e in steps] for p in numbers]
    table = Lattice(shape, open).neighbours
    assert table.tolist() == expected and table.dtype == np.int32


def test_lattices_are_values():
    graph = Lattice.from_neighbours(STAR)
    different = [
        Lattice(4),
        Lattice(4, True),
        Lattice((4, 3)),
        Lattice((3, 4)),
        Lattice(4)._with_offsets([(2,)]),
        graph,
    ]
    different.append(Lattice.from_neighbours([[1], [0, 2], [1, 3], [2]]))
    assert len(set(different)) == len(set(map(repr, different))) == len(different)
    assert {Lattice([np.int64(4)]), Lattice.from_neighbours(graph.neighbours)} == {Lattice(4), graph}
    assert pickle.loads(pickle.dumps(graph)) == graph
    with pytest.raises(AttributeError):
        graph.open = False


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [
        (Lattice, [(4, 2)], "shape: must be from 3"),
        (Lattice, [1, True], "shape: must be from 2"),
        (Lattice, [(3, 3, 3, 3)], "shape: must have 1, 2 or 3"),
        (Lattice, [4.0], "shape: must be a whole number"),
        (Lattice, [(1000, 1000)], "shape: has 1,000,000 sites"),
        (Lattice, [4, 4], "open: .*sides together"),
        (Lattice.from_neighbours, [[1, 0]], "a list of neighbours"),
        (Lattice.from_neighbours, [[[1], [2]]], "row 1 must list"),
        (Lattice.from_neighbours, [[[1.0], [0]]], "row 0 must list"),
        (Lattice.from_neighbours, [[[], []]], "no bond"),
        (Lattice.from_neighbours, [[[1], [0, 1]]], "site 1 lists itself"),
        (Lattice.from_neighbours, [[[1, 1], [0]]], "site 0 lists site 1 twice"),
        (Lattice.from_neighbours, [[[1], [0, 2], []]], "site 1 lists site 2, which does not"),
        (Contact, [(4, 4)], "lattice: must be a Lattice"),
    ],
)
def test_bad_lattices_are_refused(make, arguments, cause):
    with pytest.raises(SettingError, match=cause):
        make(*arguments)


@pytest.mark.parametrize("lattice", [Lattice((2, 3), open=True), Lattice.from_neighbours(STAR)], ids=repr)
def test_the_derived_methods_follow_the_rule(lattice):
    sites, rng = lattice.sites, np.random.default_rng(0)
    model = Cyclic(lattice, rng.uniform(0.5, 2, sites))
    for config in rng.integers(0, 3, (10, sites)):
        rates, increments, ends, integrand = jax.device_get(compiled_moves(model, config.reshape(lattice.shape)))
        for i, row in enumerate(lattice.neighbours):
            turned, swapped = config.copy(), config.copy()
            turned[i] = (config[i] + 1) % 3
            assert rates[i] == pytest.approx(model.turning[i] * (1 + sum(config[row[row >= 0]] == turned[i])))
            assert_array_equal(ends[i].ravel(), turned)
            j = row[1]
            assert rates[sites + i] == pytest.approx(0.6 * (j >= 0 and config[i] != config[j]))
            if j >= 0:
                swapped[[i, j]] = config[[j, i]]
                assert_array_equal(ends[sites + i].ravel(), swapped)
                assert increments[sites + i] == config[i] - config[j]
        assert integrand == -0.5 * (lattice.neighbours[config == 2] >= 0).sum()


def test_bounds_are_found_under_jit_for_a_rule_that_differs_between_sites():
    # The fastest site is an edge with three neighbours, and is not the first such site.
    model = Cyclic(Lattice((3, 3), open=True), jnp.ones(9).at[7].set(2.0))
    assert jit_unoptimised(lambda model: (model.max_rate, model.max_integrand))(model) == (8, 12)


def test_too_many_neighbourhoods_need_a_bound_from_the_user():
    class Tall(Contact):
        states = 100

    class Bounded(Tall):
        max_rate: float = 3.0
        max_integrand = 5.0

    configs = np.ones((1, 3, 3), np.int32)
    with pytest.raises(ModelError, match="^Tall: 100 states and 4 neighbours.* give max_rate"):
        check_model(Tall(Lattice((3, 3))), configs)
    check_model(Bounded(Lattice((3, 3))), configs)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"moves": lambda self, site: [Move(1.0, site.state + 1)]}, "gives a site state 2, outside 0 to 1"),
        ({"moves": lambda self, site: [Move(1.0, 1, {1: -site.state})]}, "gives a site state -1"),
        ({"moves": lambda self, site: [Move(1.0, 1, {2: 0})]}, "slots from 0 to 1"),
        ({"moves": lambda self, site: [Move(site.neighbours, 1)]}, "rate of a Move must be one real number"),
        ({"moves": lambda self, site: [Move(1, 0.5)]}, "state of a Move must be one integer"),
        ({"moves": lambda self, site: Move(1.0, 1)}, "a list of at least one Move"),
        ({"moves": lambda self, site: [Move(1.0 if site.state else 2.0, 1)]}, "moves or local_integrand fails"),
        ({"rates": lambda self, config: config}, "overriding rates"),
        ({"initial": lambda self, key: jnp.zeros(4, int)}, "initial must give a start that can move"),
        ({"absorbing": False}, r"frozen at configuration \[0 0 0 0\].*absorbing = True"),
    ],
)
def test_faults_of_a_local_rule(members, cause):
    with pytest.raises(ModelError, match=f"^Faulty: .*{cause}"):
        check_model(type(Contact)("Faulty", (Contact,), members)(Lattice(4)), np.array([[1, 1, 0, 0], [0, 0, 0, 0]]))


class Far(East):
    """Each kind of move has its own rate and increment, and the rule is not symmetric in any two sites."""

    absorbing: bool = True
    reach = 2
    flips = ((0,), (-2, 1), (0, 2))

    def local_rates(self, window):
        return (window @ jnp.array([1, 2, 4, 8, 16])) * jnp.array([0.1, 0.2, 0.7])

    def local_increments(self, window):
        return window[:3] - 0.5

    def local_integrand(self, window):
        return window[0] * window[3]


@pytest.mark.parametrize("ring", [Far(7), Exclusion(7, 3, 0.8, 0.3, "current")], ids=type)
def test_a_ring_is_the_same_process_on_a_lattice(ring):
    model = eqx.filter_jit(lambda ring: ring.on_lattice())(ring)
    assert (model.lattice.shape, model.lattice.open, model.absorbing) == ((7,), False, ring.absorbing)
    by_kind = np.arange(7 * len(ring.flips)).reshape(7, -1).T.ravel()
    for config in np.random.default_rng(0).integers(0, 2, (10, 7)):
        *expected, integrand = compiled_moves(ring, config)
        for found, wanted in zip(
            compiled_moves(model, config), [*(x[by_kind] for x in expected), integrand], strict=True
        ):
            assert_allclose(found, wanted, rtol=1e-6)
