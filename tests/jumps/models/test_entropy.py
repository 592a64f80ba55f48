"""Entropy production, for every kind of jump model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import Chain, Lattice, ModelError, SettingError, entropy_production, exact
from jaxfa.jumps.models.entropy import _Entropy
from tests.commands import call
from tests.jumps.models.examples import OpenTASEP
from tests.jumps.models.networks import Schloegl, random_chain
from tests.jumps.models.stencils import DrivenGas
from tests.statistics import assert_agrees, assert_within

ASEP = jaxfa.LatticeExclusion(Lattice(6, open=True), None, 1.0, 0.4, "current", (0.7, 0.2, 0.3, 0.9))
CHAIN = Chain(random_chain(2, 20, two_way=True))
STAR = Lattice.from_neighbours([[1, 2, 3], [0, 2], [0, 1], [0]])


class Spins(jaxfa.LatticeModel):
    """Two kinds of move flip the same spin, and their rates obey no detailed balance."""

    reverses = (0, 1)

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


class Dot(jaxfa.Model):
    """A quantum dot. Its moves are in from the left lead, out to it, and the same for the right one."""

    reverses: tuple | None = None

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.array([0.9, 0.1, 0.1, 0.9]) * (config[0] == jnp.array([0, 1, 0, 1]))

    def apply(self, config, move):
        return 1 - config


class Enzyme(Dot):
    """One state, and a reaction that leaves it as it was."""

    def rates(self, config):
        return jnp.array([3.0, 0.5])

    def apply(self, config, move):
        return config


class Baths(jaxfa.RingModel):
    """Independent spins, each between the two leads of `Dot`."""

    L: int = 3
    reverses: tuple | None = None
    flips = ((0,), (0,))

    def initial(self, key):
        return jnp.zeros(self.L, int)

    def local_rates(self, window):
        return jnp.where(window[1] == 0, jnp.array([0.9, 0.1]), jnp.array([0.1, 0.9]))


class Reactions(Schloegl):
    reverses: tuple | None = None

    def rates(self, config):
        n = config[0]
        return jnp.stack([3 * n * (n - 1) / 10, 0.6 * n * (n - 1) * (n - 2) / 100, 0.5 * 10, 3.0 * n])


PARALLEL = {
    "dot": (Dot, (1, 0, 3, 2), 0.5, -0.4, 0.8 * np.log(9)),
    "enzyme": (Enzyme, (1, 0), 0.5, 2 * 1.5**0.5 - 3.5, 2.5 * np.log(6)),
    "ring": (Baths, (0, 1), 0.5, -1.2, 2.4 * np.log(9)),
    "network": (Reactions, (1, 0, 3, 2), 0.2, -0.3372041, None),
}


@pytest.mark.parametrize("name", PARALLEL)
def test_parallel_moves_count_each_by_itself_and_are_refused_without_their_reverses(name):
    kind, reverses, s, scgf, mean = PARALLEL[name]
    model = entropy_production(kind(reverses=reverses))
    assert exact.solve(model, s).scgf == pytest.approx(scgf, rel=1e-6)
    assert mean is None or exact.solve(model, 0).mean == pytest.approx(mean)
    with pytest.raises(ModelError, match=r"give the model `reverses`: the reverse of move \d+ is ambiguous"):
        exact.solve(entropy_production(kind()), s)


@pytest.mark.long
@pytest.mark.parametrize("name", PARALLEL)
def test_cloning_counts_parallel_moves_each_by_itself(name):
    kind, reverses, s, scgf, _ = PARALLEL[name]
    result = jaxfa.estimate(entropy_production(kind(reverses=reverses)), s, key=jax.random.key(0))
    assert_within(result.scgf, result.scgf_error, scgf)
    with pytest.raises(ModelError, match="is ambiguous"):
        jaxfa.estimate(entropy_production(kind()), s, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("reverses", "message"),
    [
        ((1, 0), "for each of the 4 moves"),
        ((1, 2, 3, 0), "must take 1 back to 0"),
        ((2, 3, 0, 1), "does not undo move"),
    ],
)
def test_false_reverses_are_refused(reverses, message):
    with pytest.raises(ModelError, match=message):
        exact.solve(entropy_production(Dot(reverses)), 0.5)


@pytest.mark.parametrize(
    "model",
    [
        jaxfa.East(4),
        jaxfa.LatticeFA(STAR),
        jaxfa.Ising(Lattice(3), 0.4),
        jaxfa.ZeroRange(Lattice((3, 3)), 2, 1.0, 1.0, 0.3),
        jaxfa.LatticeExclusion(STAR, None, 1.0, 0.4, "current", (0.7, 0.2, 0.3, 0.9)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_built_in_models_name_the_reverses_that_a_search_finds(model):
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    own = type("Own", (type(model),), {})(**fields)
    assert model.reverses is not None and own.reverses is None
    configs = jax.vmap(model.initial)(jax.random.split(jax.random.key(0), 8))
    named, found = (jax.jit(jax.vmap(entropy_production(x).increments))(configs) for x in (model, own))
    assert np.isfinite(named).all() and np.abs(named).max() > 0.1
    np.testing.assert_allclose(named, found, atol=1e-6)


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
