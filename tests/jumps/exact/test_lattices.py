"""Lattice models and absorbing states."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfa import exact
from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.exact import states
from jaxfa.jumps.models.fa import FredricksonAndersen, LatticeFA
from jaxfa.jumps.models.ising import Ising
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.local import Move
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.zero_range import ZeroRange
from tests.jumps.exact.test_solution import assert_matches_dense
from tests.jumps.models.examples import Contact, Cyclic, Queue


class ContactRing(RingModel):
    """Infection spreads from `distance` sites away, so at distance 2 a start on even sites stays on them."""

    L: int
    distance: int
    absorbing = True
    reach = 2

    def initial(self, key):
        return (jnp.arange(self.L) == 0).astype(int)

    def local_rates(self, window):
        return jnp.where(window[2] == 1, 1.0, 0.9 * (window[2 - self.distance] + window[2 + self.distance]))

    def local_increments(self, window):
        return 1 - 2 * window[2]


class Leaky(Queue):
    """The empty queue is frozen, and the others obey detailed balance."""

    absorbing = True

    def initial(self, key):
        return jnp.ones(1, jnp.int32)

    def rates(self, config):
        return (config[0] > 0) * jnp.stack([self.up * (config[0] < self.size), self.down])

    def log_equilibrium(self, config):
        return config[0] * jnp.log(self.up / self.down)


@pytest.mark.parametrize(
    ("model", "operations"),
    [
        (Contact(Lattice((2, 3), open=True)), 1),
        (ContactRing(6, 1), 12),
        (ContactRing(8, 2), 8),
        (Leaky(per_time=0.7), 1),
        (Cyclic(Lattice(3), np.array([0.5, 1.0, 1.7])), 1),
    ],
    ids=["contact", "ring", "sublattice", "balanced", "three-states"],
)
def test_own_models_match_a_dense_solver(model, operations):
    for s in (-0.6, 0.0, 0.4):
        dense = assert_matches_dense(model, s, operations)
    assert_allclose(states.tilted_generator(model, 0.4)[1].toarray(), dense.generator, atol=1e-13)
    assert (exact.solve(model, 0).scgf < -1e-3) == model.absorbing


def test_survivors_that_cannot_return_are_refused():
    class Decay(Contact):
        def moves(self, site):
            return [Move(site.state, 0)]

    class Doomed(Decay):
        def initial(self, key):
            return jnp.array([0, 1, 0])

    with pytest.raises(ModelError, match="leave for good"):
        exact.solve(Decay(Lattice(3)), 0.1)
    with pytest.raises(ModelError, match="nothing survives"):
        exact.solve(Doomed(Lattice(3)), 0.1)


def test_the_peak_of_a_square_lattice_is_scaled_by_its_sites():
    model = LatticeFA(Lattice((3, 3)), 0.4)
    peak = exact.transition(model)
    below, top, above = (exact.solve(model, peak.s_c * factor).variance for factor in (0.999, 1, 1.001))
    assert below < top > above and peak.kappa == pytest.approx(top / 81)
    assert "9 sites" in repr(peak)


@pytest.mark.parametrize(
    "model", [LatticeFA(Lattice((5, 5))), Ising(Lattice((25, 25, 25)), 0.1), ZeroRange(Lattice(30), 30)], ids=type
)
def test_a_large_lattice_is_refused_before_any_search(model, monkeypatch):
    monkeypatch.setattr(states, "_starts", None)
    with pytest.raises(SettingError, match="^shape: too large.*cloning"):
        exact.solve(model, 0.1)


def test_a_subclass_does_not_inherit_the_count_of_states():
    class Walker(FredricksonAndersen):
        flips = ((0, 1),)

        def initial(self, key):
            return (jnp.arange(self.L) == 0).astype(int)

        def local_rates(self, window):
            return window[1] != window[2]

    assert exact.solve(Walker(50), 0.3).scgf == pytest.approx(2 * np.expm1(-0.3))
