"""Entropy production, for every kind of jump model."""

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import Chain, Lattice, ModelError, SettingError, entropy_production, exact
from jaxfa.jumps.models.entropy import _Entropy
from tests.commands import call
from tests.jumps.models.examples import OpenTASEP
from tests.jumps.models.networks import random_chain
from tests.jumps.models.stencils import DrivenGas
from tests.statistics import assert_agrees, assert_within

ASEP = jaxfa.LatticeExclusion(Lattice(6, open=True), None, 1.0, 0.4, "current", (0.7, 0.2, 0.3, 0.9))
CHAIN = Chain(random_chain(2, 20, two_way=True))
STAR = Lattice.from_neighbours([[1, 2, 3], [0, 2], [0, 1], [0]])


class Spins(jaxfa.LatticeModel):
    """Two kinds of move flip the same spin, and their rates obey no detailed balance."""

    def initial(self, key):
        return jax.random.randint(key, self.lattice.shape, 0, 2)

    def moves(self, site):
        return [jaxfa.Move(0.2 + site.state * site.neighbours[0], 1 - site.state), jaxfa.Move(0.3, 1 - site.state)]


@pytest.mark.parametrize("model", [CHAIN, ASEP, Spins(STAR)], ids=["chain", "open", "graph"])
def test_g_is_the_same_at_s_and_at_one_less_s(model):
    one, other = (exact.solve(entropy_production(model), s) for s in (-0.3, 1.3))
    assert one.scgf == pytest.approx(other.scgf, rel=1e-10) and one.mean == pytest.approx(-other.mean, rel=1e-8)
    assert one.scgf > 1e-4


def test_on_a_ring_it_is_the_current_times_the_affinity():
    ring = jaxfa.Exclusion(5, 2, 1.0, 0.25, "current")
    assert exact.solve(entropy_production(ring), 0.3).scgf == pytest.approx(exact.solve(ring, 0.3 * np.log(4)).scgf)


@pytest.mark.parametrize("model", [DrivenGas(Lattice((3, 4))), Spins(Lattice((2, 3), True))], ids=["wrapped", "open"])
def test_the_local_rule_agrees_with_trying_every_move(model):
    configs = np.random.default_rng(0).integers(2, size=(8, *model.lattice.shape))
    local, general = (jax.jit(jax.vmap(x.increments))(configs) for x in (entropy_production(model), _Entropy(model)))
    np.testing.assert_allclose(local, general, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Chain(np.roll(np.eye(3), 1, axis=1)), "the jump from 0 to 1 has no reverse"),
        (jaxfa.Exclusion(4, 2, 1.0, 0.0), r"Exclusion: .* move \d+ has no reverse at configuration"),
        (OpenTASEP(3), r"OpenTASEP: .* move \d+ has no reverse at configuration"),
    ],
)
def test_a_move_with_no_reverse_is_named(model, message):
    with pytest.raises(ModelError, match=message):
        exact.solve(entropy_production(model), 0.5)


def test_it_is_for_jumps():
    with pytest.raises(SettingError, match="jump processes"):
        entropy_production(jaxfa.ActiveDiscs(10))


@pytest.mark.long
@pytest.mark.parametrize("model", [CHAIN, ASEP, DrivenGas(Lattice((4, 4)))], ids=["chain", "open", "gas"])
def test_cloning_finds_the_symmetry(model):
    model, fields = entropy_production(model), (0.2, 0.8)
    solutions = [exact.solve(model, s) for s in fields]
    assert solutions[0].scgf == pytest.approx(solutions[1].scgf, rel=1e-9)
    for result, solution in zip(jaxfa.scan(model, fields, key=jax.random.key(0), time=2000), solutions, strict=True):
        print(result, solution.scgf)
        assert_agrees(result, solution.scgf, solution.mean)


@pytest.mark.long
def test_a_saved_run_of_the_command_goes_on_with_the_same_observable(tmp_path):
    options = "--model asep --L 6 --open --left 0.4 --reservoirs 0.7 0.2 0.3 0.9 --observable entropy --s 0.2 --json"
    call(f"run {options} --time 200 --out {tmp_path / 'run.nc'}")
    (row,), (truth,) = call(f"extend {tmp_path / 'run.nc'} --time 200 --json").rows, call(f"exact {options}").rows
    assert_within(row["scgf"], row["scgf_error"], truth["scgf"])
    assert truth["scgf"] == pytest.approx(exact.solve(entropy_production(ASEP), 0.8).scgf)
