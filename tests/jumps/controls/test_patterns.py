"""Tables of patterns, the further terms of a lattice model's trial function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import Lattice, exact
from jaxfa.jumps.controls.pair import local_form
from jaxfa.jumps.controls.patterns import ArrayPatterns, Patterns, cluster_tables
from jaxfa.jumps.controls.shapes import shapes_of
from jaxfa.systems import system_of
from tests.jumps.models.examples import OpenTASEP, SquareFA
from tests.jumps.models.stencils import DrivenGas, Plaquette
from tests.runs.test_hidden import Excursions
from tests.statistics import assert_agrees, assert_within

MODELS = {
    "square": jaxfa.LatticeFA(Lattice((4, 5))),
    "a stencil that wraps onto itself": DrivenGas(Lattice((3, 4))),
    "reservoirs": jaxfa.LatticeExclusion(Lattice(7, True), None, 1.0, 0.4, "current", (0.5, 0.2, 0.3, 0.7)),
    "three labels": Excursions(Lattice((2, 3), open=True)),
    "more states than levels": jaxfa.ZeroRange(Lattice(5), particles=12),
    "graph": jaxfa.LatticeFA(Lattice.from_neighbours([[1, 2, 3], [0, 2], [0, 1], [0, 4], [3]])),
    "ring": jaxfa.Exclusion(7, 3, left=0.5),
    "plain array": SquareFA(4),
    "moves with one write and with two": OpenTASEP(14),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_changes_are_those_of_u(model):
    is_plain = isinstance(model, SquareFA | OpenTASEP)
    blank = ArrayPatterns.of(system_of(model).control("array", None)) if is_plain else Patterns.of(local_form(model))
    values = jnp.asarray(np.random.default_rng(0).normal(size=len(blank.parameters)))
    terms = eqx.tree_at(lambda x: x.parameters, blank, values)

    def both(key):
        rates = model.rates(config := model.initial(key))
        after = jax.vmap(lambda move: terms(model.apply(config, move)))(jnp.arange(len(rates)))
        return jnp.where(rates > 0, jnp.stack([terms.changes(model, config), after - terms(config)]), 0)

    fast, plain = jax.jit(jax.vmap(both, out_axes=1))(jax.random.split(jax.random.key(0), 8))
    assert np.abs(plain).max() > 0.1
    np.testing.assert_allclose(fast, plain, atol=1e-4)


def test_the_shapes_come_from_the_sites_that_each_move_reads():
    def places(model):
        return [(set(shape.places[: shape.read]), len(shape.places)) for shape in shapes_of(model)]

    square = Lattice((8, 8))
    assert places(jaxfa.LatticeFA(square)) == [({(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)}, 9)]
    assert places(Plaquette(square)) == [({(0, 0), *Plaquette.offsets}, 9)]
    bond = {(0, 0), (1, 0), (-1, 0), (2, 0), (0, 1), (0, -1), (1, 1), (1, -1)}
    found = places(DrivenGas(square))
    assert len(found) == 2 and (bond, 8) in found and ({offset[::-1] for offset in bond}, 8) in found


def test_the_clusters_span_all_tables_once_each():
    (shape,) = shapes = shapes_of(jaxfa.LatticeFA(Lattice((6, 6))))
    configs = np.random.default_rng(0).integers(2, size=(1500, 36))
    counts = np.array([np.bincount(shape.powers @ config[shape.sites], minlength=512) for config in configs], float)
    counts -= counts.mean(axis=0)
    tables = cluster_tables(shapes)
    assert np.linalg.matrix_rank(counts @ tables) == tables.shape[1] == np.linalg.matrix_rank(counts)


@pytest.mark.long
def test_patterns_sharpen_a_run_and_keep_it_right(monkeypatch, tmp_path):
    model, options = Plaquette(Lattice((4, 4))), {"key": jax.random.key(0), "progress": False}
    truth, rich = exact.solve(model, -0.1), jaxfa.estimate(model, -0.1, **options)
    jaxfa.save(tmp_path / "run.nc", rich)
    longer = jaxfa.extend(jaxfa.load(tmp_path / "run.nc"), model, time=20_000)
    monkeypatch.setattr("jaxfa.jumps.system.JumpSystem.further_terms", lambda *_: None)
    plain = jaxfa.estimate(model, -0.1, **options)
    for result in (rich, longer, plain):
        assert_agrees(result, truth.scgf, truth.mean)
        assert_within(result.variance, result.variance_error, truth.variance)
    assert longer.variance_error < rich.variance_error < plain.variance_error / 2


class Avalanches(SquareFA):
    """One pattern of the first two rows, which random trials do not meet, makes a flip change a far site too."""

    log_equilibrium = jaxfa.Model.log_equilibrium

    def apply(self, config, move):
        is_rare = (jnp.ravel(config)[:11] == 0).all()
        after = super().apply(config, move)
        return jnp.where(is_rare, after.at[3, 3].set(1), after)


@pytest.mark.long
@pytest.mark.parametrize("kind", [SquareFA, Avalanches])
def test_a_plain_array_is_right_with_patterns(kind):
    truth, result = exact.solve(kind(4), -0.1), jaxfa.estimate(kind(4), -0.1, key=jax.random.key(0))
    assert_agrees(result, truth.scgf, truth.mean)
    assert_within(result.variance, result.variance_error, truth.variance)
    assert kind is Avalanches or result.variance_error < truth.variance / 100
