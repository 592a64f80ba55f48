"""Top eigenvalues that nearly meet."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxfa
from jaxfa import Lattice, TransverseIsing, exact
from jaxfa.jumps.exact import perron
from jaxfa.jumps.exact.poisson import Resolvent, Unresolved
from jaxfa.jumps.exact.states import states_of, tilted_generator
from tests.commands import call
from tests.jumps.models.examples import SquareFA


class Tilted(TransverseIsing):
    """A field along Z favours all up over all down."""

    tilt: float

    def diagonal(self, site):
        return super().diagonal(site) - self.tilt * (2 * site.state - 1)


class Wells(jaxfa.Model):
    """A chain of four states. Each end is left at rate 1, by jumps that count `counts`, and the middle is fast."""

    counts: tuple[float, float]
    max_rate: float = 3.0

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.array([[1.0, 0.0], [2.0, 1.0], [3.0, 2.0], [0.0, 1.0]])[config[0]]

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.full(2, jnp.array([self.counts[0], 1.0, 1.0, self.counts[1]])[config[0]])


def bond(config):
    return config[0] == config[1]


@pytest.mark.parametrize(
    ("options", "energy"), [("--L 8 --field 0.1", -8.0200125335), ("--shape 3 4 --field 0.5", -24.3754918339)]
)
def test_an_ordered_magnet_is_solved_and_not_tipped(options, energy):
    done = call(f"ground-state --hamiltonian ising {options} --method exact --measure profile --json")
    assert done.status == 0 and done.rows[0]["energy"] == pytest.approx(energy, abs=1e-10)
    np.testing.assert_allclose(done.rows[0]["profile"], 0.5, atol=1e-12)


@pytest.mark.long
def test_a_symmetry_that_no_model_declares_is_found():
    # Nothing feels the last corner, and at c = 1/2 its two states are alike.
    solution = exact.solve(jaxfa.LatticeEast(Lattice((4, 4), open=True), 0.5), 1.0)
    assert solution.scgf == pytest.approx(-0.4661394979, abs=1e-10)
    assert solution.averages("profile")["profile"][-1, -1] == pytest.approx(0.5, abs=1e-12)
    # The four lone up spins are degenerate to exp(-100).
    np.testing.assert_allclose(exact.solve(SquareFA(2), 50).averages("profile")["profile"], 0.25, atol=1e-12)


def test_a_slight_asymmetry_decides_where_it_is_above_rounding():
    for tilt in (1e-9, -1e-9):
        found = exact.ground_state(Tilted(Lattice(8), 0.01, tilt)).averages("profile")["profile"]
        # In second order a spin is against its neighbours with probability (field / 4)².
        np.testing.assert_allclose(found, 0.5 + np.sign(tilt) * (0.5 - 0.01**2 / 16), atol=1e-8)


def test_only_what_rounding_could_change_is_withheld():
    model = Tilted(Lattice(8), 0.02, 5e-14)
    solution = exact.ground_state(model)
    configs, generator = tilted_generator(model, 1.0)
    values, vectors = linalg.eigh(generator.toarray())
    assert solution.energy == pytest.approx(-values[-1], abs=1e-12)
    with pytest.warns(RuntimeWarning, match="^the profile cannot be resolved.*lowest levels"):
        found = solution.averages(["profile", bond])
    assert np.isnan(found["profile"]).all()
    assert found["bond"] == pytest.approx(vectors[:, -1] ** 2 @ bond(configs.T), abs=1e-10)
    with pytest.raises(jaxfa.SettingError, match="^hamiltonian: p_ave cannot"):
        _ = solution.p_ave


def test_phases_that_differ_in_the_mean_leave_only_g():
    solution = exact.solve(Wells((1.0, 2.0)), 30)
    assert solution.scgf == pytest.approx(-1, abs=1e-14) and "unresolved" in repr(solution)
    for name in ("mean", "variance"):
        with pytest.warns(RuntimeWarning, match=f"^the {name} cannot be resolved in float64 at s = 30"):
            assert np.isnan(getattr(solution, name))
    with pytest.raises(jaxfa.SettingError, match="^s: G at finite times"):
        exact.finite_time(Wells((1.0, 2.0)), 30, [1.0])


def test_a_command_prints_the_rest_and_fails():
    done = call("exact --model asep --shape 3 4 --particles 5 --right 0.8 --left 0.3 --s 30 3 --json")
    far, near = done.rows
    assert done.status == 1 and "the mean cannot be resolved" in done.err
    assert far["scgf"] == pytest.approx(-6.4, abs=1e-10) and far["mean"] is None and near["mean"] > 0


def test_g_outlives_a_linear_solver_that_fails_near_the_end(monkeypatch):
    model, solve = jaxfa.East(5), Resolvent.solve
    expected = np.linalg.eigvals(tilted_generator(model, 0.3)[1].toarray()).real.max()

    def failing(self, b, tolerance):
        if np.abs(b).max() < floor:
            raise Unresolved
        # Half steps make the approach slow enough to stop anywhere.
        return solve(self, b, tolerance) / 2

    monkeypatch.setattr(perron.Resolvent, "solve", failing)
    floor = 1e-11
    solution = exact.solve(model, 0.3)
    assert solution.scgf == pytest.approx(expected, rel=1e-10)
    with pytest.raises(jaxfa.SettingError, match="^s: p_end"):
        _ = solution.p_end
    floor = 1e-6
    with pytest.raises(jaxfa.SettingError, match="^s: the top eigenvalue"):
        exact.solve(model, 0.3)


def test_the_classes_are_the_orbits_of_the_symmetry():
    # Burnside's lemma gives 18 necklaces of 8 beads, up to mirrors and the exchange of the two colours.
    assert states_of(TransverseIsing(Lattice(8), 0.1)).lumps.graph.size == 18
