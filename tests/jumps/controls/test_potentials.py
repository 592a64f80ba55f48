import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from jaxfa import DomainPotential, Exclusion, FredricksonAndersen, WindowPotential
from jaxfa.analysis import couplings, pair_potential
from jaxfa.core.custom import as_potential
from jaxfa.jumps.controls.edge import EdgePotential
from jaxfa.jumps.controls.rates import potential_changes
from tests.controls import energies, scrambled

L = 13
FA, ASEP = FredricksonAndersen(L, 0.3), Exclusion(L, 5, 0.8, 0.2)
DOMAIN = scrambled(DomainPotential.zero(L, 2))
spins = st.lists(st.integers(0, 1), min_size=L, max_size=L).filter(any).map(np.array)


@eqx.filter_jit
def both_ways(model, control, config):
    rates = model.rates(config)
    return [potential_changes(model, c, config, rates) for c in (control, lambda config: control(config))]


@pytest.mark.parametrize(
    ("model", "control"),
    [(FA, scrambled(WindowPotential.zero(6))), (ASEP, scrambled(WindowPotential.zero(3))), (FA, DOMAIN)],
)
@settings(derandomize=True, deadline=None, max_examples=40)
@given(config=spins)
def test_the_shortcut_for_all_moves_is_the_difference_of_the_potential(model, control, config):
    np.testing.assert_allclose(*both_ways(model, control, config), atol=1e-5)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(config=spins)
def test_the_domain_potential_is_its_definition(config):
    ups = np.flatnonzero(config)
    gaps = np.diff(ups, append=ups[0] + L) - 1
    windows = [sum(config[(i + j) % L] << j for j in range(3)) for i in range(L)]
    tables = DOMAIN.window.phi, DOMAIN.gap_energy(), DOMAIN.count_energy()
    expected = sum(np.asarray(table)[at].sum() for table, at in zip(tables, (windows, gaps, len(ups)), strict=True))
    assert eqx.filter_jit(DOMAIN)(config) == pytest.approx(expected, abs=1e-5)


# Up spins at these distances from each other, so that long runs are common.
sparse = st.lists(st.sampled_from([1, 1, 2, 3, 11, 12, 13, 20]), min_size=1, max_size=8).map(
    lambda gaps: np.isin(np.arange(31), np.cumsum(gaps) % 31).astype(int)
)
EDGE = scrambled(EdgePotential.zero(31, 4))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(config=sparse)
def test_the_edge_potential_is_its_definition_and_its_shortcut_is_its_difference(config):
    ups, energy = np.flatnonzero(config), EDGE.stored()[1]["edge_energy"].reshape(2, 31, 8)
    expected = float(eqx.filter_jit(EDGE.simpler())(config))
    for left, right in zip(ups, np.append(ups[1:], ups[0] + 31), strict=True):
        for side, (edge, way) in enumerate([(right, 1), (left, -1)]):
            expected += energy[side, right - left - 1, sum(config[(edge + way * k) % 31] << k - 1 for k in (1, 2, 3))]
    assert eqx.filter_jit(EDGE)(config) == pytest.approx(expected, abs=1e-5)
    assert not energy[:, :12].any() and energy[:, 12:].all()
    np.testing.assert_allclose(*both_ways(FredricksonAndersen(31), EDGE, config), atol=1e-5)


def test_couplings_recover_a_potential_of_their_form():
    def control(config):
        left, right = jnp.roll(config, 1), jnp.roll(config, -1)
        return jnp.sum(0.7 * config - 0.4 * config * right + 0.2 * left * right + 0.1 * left * config * right)

    assert couplings(control, L) == pytest.approx((0.7, -0.4, 0.2, 0.1), abs=1e-6)
    distances, potential = pair_potential(control, L)
    assert distances.tolist() == [1, 2, 3, 4, 5, 6]
    assert potential == pytest.approx([-0.4, 0.2, 0, 0, 0, 0], abs=1e-6)


def test_potentials_are_invariant_under_rotation():
    config = np.asarray(FA.initial(jax.random.key(1)))
    for control, shift in itertools.product((DOMAIN, DOMAIN.window), (1, 5)):
        assert np.ptp(energies(control, [config, np.roll(config, shift)])) < 1e-5


class Own(eqx.Module):
    weights: jax.Array
    form: object

    def __call__(self, config):
        return self.form(self.weights, config)


@pytest.mark.parametrize(
    ("form", "linear"),
    [
        (lambda w, n: n @ w @ n, True),
        (lambda w, n: jnp.sum(w[n, jnp.roll(n, 1)]) + jnp.where(n[0] == 1, w[0, 0], 0), True),
        (lambda w, n: n @ w @ w @ n, False),
        (lambda w, n: jnp.tanh(w @ n).sum(), False),
        (lambda w, n: jax.nn.relu(w @ n).sum(), False),
    ],
)
def test_a_control_of_the_user_s_is_seen_to_be_linear_or_not(form, linear):
    assert as_potential(Own(jnp.zeros((L, L)), form)).is_linear(np.zeros(L, np.int32)) is linear
