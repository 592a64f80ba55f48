"""The packed kernel, against the model's own rates and moves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxfa
from jaxfa import Ising, Lattice, LatticeEast, LatticeExclusion, LatticeFA, ZeroRange
from jaxfa.cloning import make_population, make_process
from jaxfa.jumps.kernels.packed import PackedKernel
from jaxfa.jumps.kernels.tiles import best_tiles
from tests.jumps.models.examples import Cyclic

KEY, DRAWS = jax.random.key(0), 2**12
QUICK = {"rows": LatticeFA(Lattice((8, 12))), "labels": Cyclic(Lattice((11, 6), open=True), np.linspace(0.2, 1, 66))}
SLOW = {
    "cube": LatticeEast(Lattice((4, 6, 4), open=True)),
    "a prime side": Ising(Lattice((3, 37)), 0.4, 0.2, "energy"),
    "chain": LatticeExclusion(Lattice(80, open=True), None, 1, 0.3, "current", (0.7, 0.1, 0.2, 0.4)),
    "counts": ZeroRange(Lattice((8, 8)), 20, 2.0, left=0.3),
}


@pytest.mark.parametrize("case", [*QUICK, *(pytest.param(case, marks=pytest.mark.long) for case in SLOW)])
def test_each_move_takes_its_share_of_the_uniform_numbers_and_the_sums_stay_true(case):
    model = (QUICK | SLOW)[case]

    @eqx.filter_jit
    def jump(configs, uniforms):
        kernel = make_process(model, 0.3).kernel
        assert isinstance(kernel, PackedKernel)
        state = kernel.encode(configs)
        move, increments = kernel.choose(state, kernel.survey(state).menu, uniforms)
        state = kernel.apply(state, move, uniforms > 0)
        return kernel.decode(state), increments, kernel.survey(state)[:2]

    configs = make_population(model, KEY, DRAWS).configs
    config = jump(configs, jnp.linspace(0.1, 0.9, DRAWS))[0][0]
    after, increments, survey = jump(jnp.broadcast_to(config, configs.shape), (jnp.arange(DRAWS) + 0.5) / DRAWS)
    np.testing.assert_allclose(survey[0], jax.vmap(model.rates)(after).sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(survey[1], -0.3 * jax.vmap(model.integrand)(after), rtol=1e-5, atol=1e-5)
    rates = np.asarray(model.rates(config))
    reached = jax.vmap(lambda move: model.apply(config, move))(np.flatnonzero(rates)).reshape(-1, config.size)
    kinds = np.unique(np.r_[reached, after.reshape(DRAWS, -1)], axis=0, return_inverse=True)[1].ravel()
    expected, made = kinds[: len(reached)], kinds[len(reached) :]
    shares, allowed = rates[rates > 0] / rates.sum(), np.bincount(expected)
    assert np.isin(made, expected).all()
    assert np.all(np.abs(np.bincount(made, None, len(allowed)) - DRAWS * np.bincount(expected, shares)) <= 2 * allowed)
    mean = shares @ np.asarray(model.increments(config))[rates > 0]
    assert increments.mean() == pytest.approx(mean, abs=len(shares) / DRAWS)
    assert np.array_equal(jump(configs, jnp.zeros(DRAWS))[0], configs)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(3, 12), min_size=1, max_size=3), st.booleans(), st.integers(2, 40))
def test_a_move_touches_every_tile_that_sees_a_site_which_it_writes(shape, is_open, states):
    lattice = Lattice(shape, is_open)
    tiles = best_tiles(lattice, states, (1,))
    tile_of = np.argsort(tiles.sites.ravel()) % tiles.sites.shape[1]
    touched = np.array([tiles.shifted(shift) for shift in tiles.touched])[:, tile_of]
    for written in (np.arange(lattice.sites), lattice.neighbours[:, 1]):
        for seeing in (written, *lattice.neighbours[written].T):
            assert np.all((touched == tile_of[seeing]).any(axis=0) | (written < 0) | (seeing < 0))


@pytest.mark.long
def test_a_state_that_does_not_fit_its_bits_is_named():
    class Climber(jaxfa.LatticeModel):
        def initial(self, key):
            return jnp.zeros(self.lattice.shape, int)

        def moves(self, site):
            return [jaxfa.Move(1.0, jnp.where(site.neighbours.sum() + site.state == 5, 2, 1 - site.state))]

    with pytest.raises(jaxfa.ModelError):
        jaxfa.estimate(Climber(Lattice((8, 8))), 0.1, key=KEY, control="off", time=100, clones=32)
