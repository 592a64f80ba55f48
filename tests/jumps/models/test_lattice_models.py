"""The built-in lattice models against their definitions."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxfa.compilation import jit_unoptimised
from jaxfa.errors import SettingError
from jaxfa.jumps.models.east import LatticeEast
from jaxfa.jumps.models.exclusion import LatticeExclusion
from jaxfa.jumps.models.fa import LatticeFA
from jaxfa.jumps.models.ising import Ising
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.validation import check_model
from jaxfa.jumps.models.zero_range import ZeroRange
from tests.jumps.exact.oracle import moves
from tests.jumps.models import definitions

TORUS, BOX, RING = Lattice((3, 4)), Lattice((3, 2, 2), open=True), Lattice(4)
CHAIN, STRIP = Lattice(4, open=True), Lattice((3, 2), open=True)
# The first has a triangle, and in both site 1 has no neighbour with a lower number.
GRAPH = Lattice.from_neighbours([[2, 3], [4, 2], [0, 1, 3], [2, 0], [1]])
TREE = Lattice.from_neighbours([[2], [2], [3, 0, 1], [2]])


def name(model):
    return "-".join([type(model).__name__, *(str(value) for value in vars(model).values())])


def cases(lattice):
    ends = {"reservoirs": (0.7, 0.1, 0.2, 1.4)} if lattice.open else {"particles": 5}
    observable = {TORUS: "energy", BOX: "magnetisation", GRAPH: "activity"}[lattice]
    return [
        LatticeFA(lattice, 0.2),
        LatticeEast(lattice, 0.7),
        LatticeExclusion(lattice, right=0.8, left=0.3, observable="current", **ends),
        ZeroRange(lattice, 4, 2.5, np.float64(0.8), 0.3 * lattice.open, "current"),
        Ising(lattice, 0.4, -0.3, observable),
    ]


@pytest.mark.parametrize("model", [*cases(TORUS), *cases(BOX), *cases(GRAPH)], ids=name)
def test_rules_follow_their_definitions(model):
    rng, sites = np.random.default_rng(0), model.lattice.sites
    configs = rng.integers(0, min(model.states, 4), (12, sites))
    evaluate = jit_unoptimised(lambda model, batch: jax.vmap(lambda config: moves(model, config))(batch))
    values = jax.device_get(evaluate(model, configs.reshape(-1, *model.lattice.shape)))
    for n, rates, increments, ends, integrand in zip(configs.tolist(), *values, strict=True):
        expected = definitions.jumps(model, tuple(n))
        found = {tuple(ends[move].ravel()): (rates[move], increments[move]) for move in np.flatnonzero(rates)}
        assert len(found) == np.count_nonzero(rates) and found.keys() == expected.keys()
        assert_allclose([found[end] for end in expected], list(expected.values()), rtol=1e-5)
        assert integrand == pytest.approx(definitions.integrand(model, n), abs=1e-5)
    assert values[0].max() <= model.max_rate * (1 + 1e-6) and np.abs(values[3]).max() <= model.max_integrand


@jit_unoptimised
def starts(model):
    return jax.vmap(model.confined)(jax.random.split(jax.random.key(0), 16), np.linspace(0, 1, 16))


@pytest.mark.parametrize(
    "model",
    [
        LatticeFA(GRAPH, 0.2),
        LatticeEast(STRIP, 0.7),
        LatticeEast(RING, 0.2),
        Ising(STRIP, 0.4, -0.3, "energy"),
        Ising(RING, -0.4),
        LatticeExclusion(Lattice((3, 4)), 3, 0.5, 0.5),
        LatticeExclusion(RING, 2, 0.8, 0.3),
        LatticeExclusion(STRIP, 2, 0.8, 0.3),
        LatticeExclusion(CHAIN, 2, observable="current"),
        LatticeExclusion(GRAPH, 2, 0.8, 0.3),
        LatticeExclusion(STRIP, None, 0.6, 0.3, reservoirs=(0.1, 0.2, 0.4, 0.2)),
        LatticeExclusion(CHAIN, reservoirs=(0.8, 0.2, 0.2, 0.8)),
        LatticeExclusion(CHAIN, None, 0.6, 0.3, reservoirs=(0, 0, 0.4, 0.1)),
        LatticeExclusion(CHAIN, reservoirs=(0.5, 0, 0.4, 0.1)),
        ZeroRange(TREE, 3, 2.5, 0.8, 0.3),
        ZeroRange(RING, 3, -0.5),
        ZeroRange(RING, 3, 2.5, 0.8, 0.3),
    ],
    ids=name,
)
def test_balance_is_claimed_where_it_holds_and_the_confined_start_is_least_active(model):
    drawn = [tuple(config.ravel().tolist()) for config in np.asarray(starts(model))]
    graph = definitions.reachable(model, drawn[-1])
    assert set(drawn) <= graph.keys() and len(set(drawn)) > 1
    number = {n: i for i, n in enumerate(graph)}
    rates, increments = np.zeros((2, len(graph), len(graph)))
    for n, jumps in graph.items():
        for end, values in jumps.items():
            rates[number[n], number[end]], increments[number[n], number[end]] = values
    assert rates[number[drawn[0]]].sum() == pytest.approx(rates.sum(1).min())

    (p,) = scipy.linalg.null_space((rates - np.diag(rates.sum(1))).T).T
    flux = p[:, None] * rates * np.exp(increments)
    configs = np.array(list(graph)).reshape(-1, *model.lattice.shape)
    claim = jit_unoptimised(lambda model, batch: jax.vmap(model.log_equilibrium)(batch))(model, configs)
    assert (claim is not None) == np.allclose(flux, flux.T, atol=1e-12)
    if claim is not None:
        assert_allclose(claim - claim[0], np.log(p / p[0]), atol=1e-5)


@pytest.mark.parametrize("reservoirs", [(0.4, 2.8, 0.03, 0.08), (2.8, 0.4, 0.08, 0.03)])
def test_between_reservoirs_both_extremes_are_starts_and_lie_far_apart(reservoirs):
    model = LatticeExclusion(Lattice(20, open=True), None, 1.0, 0.1, "current", reservoirs)
    keys = jax.random.split(jax.random.key(0), 64)
    assert jax.vmap(model.order_parameter)(jax.vmap(model.initial)(keys)).max() == 20
    assert model.order_parameter(model.confined(keys[0], 0.0)) == 0


LARGE = Lattice((128, 128), open=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [LatticeExclusion(LARGE, 5000, 0.8, 0.3), Ising(LARGE, -0.3, 1.0, "energy"), ZeroRange(LARGE, 20000, 2.5)],
    ids=name,
)
def test_true_claims_pass_on_the_largest_lattice_in_float32(model):
    check_model(model, eqx.filter_jit(lambda model: model.initial(jax.random.key(0)))(model)[None])


@pytest.mark.parametrize(
    ("cause", "kind", "arguments"),
    [
        ("c: ", LatticeFA, (TORUS, 1.0)),
        ("lattice: must be a Lattice", LatticeEast, (12,)),
        ("lattice: must be a Lattice", ZeroRange, ((3, 4), 5)),
        ("lattice: must be connected", LatticeFA, (Lattice.from_neighbours([[1], [0], []]),)),
        ("particles: is required", LatticeExclusion, (TORUS,)),
        ("particles: an empty or full", LatticeExclusion, (TORUS, 12)),
        ("particles: cannot be fixed", LatticeExclusion, (BOX, 3, 1, 1, "current", (1, 1, 1, 1))),
        ("reservoirs: need an open", LatticeExclusion, (TORUS, None, 1, 1, "current", (1, 1, 1, 1))),
        ("reservoirs: must be four", LatticeExclusion, (BOX, None, 1, 1, "current", (1, 1))),
        ("reservoirs: a rate cannot", LatticeExclusion, (BOX, None, 1, 1, "current", (1, -1, 1, 1))),
        ("reservoirs: .*for good", LatticeExclusion, (BOX, None, 1, 0, "current", (0, 1, 1, 1))),
        ("reservoirs: .*for good", LatticeExclusion, (BOX, None, 1, 1, "current", (1, 0, 1, 0))),
        ("left: .*pile up", LatticeExclusion, (BOX, 3, 1, 0)),
        ("right: .*pile up", ZeroRange, (GRAPH, 3, 0, 0, 1)),
        ("right: .*both 0", ZeroRange, (TORUS, 3, 0, 0, 0)),
        ("particles: ", ZeroRange, (TORUS, 0)),
        ("b: ", ZeroRange, (TORUS, 3, -1)),
        ("observable: ", ZeroRange, (TORUS, 3, 0, 1, 1, "energy")),
        ("beta: ", Ising, (TORUS, np.inf)),
        ("observable: ", Ising, (TORUS, 0.3, 0, "current")),
    ],
)
def test_bad_settings_are_named(cause, kind, arguments):
    with pytest.raises(SettingError, match=f"^{cause}"):
        kind(*arguments)
