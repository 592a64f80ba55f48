"""Error bars that cover what a run's own scatter does not show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from tests.jumps.models.traps import ThreePhases
from tests.statistics import SIGMAS, assert_agrees


class Excursions(jaxfa.LatticeModel):
    """It rests with every site in state 1. At s > 0 a pair control makes its rare excursions far too rare."""

    states = 3
    ordered = False

    def initial(self, key):
        return jax.random.randint(key, self.lattice.shape, 0, 3)

    def moves(self, site):
        forward = [[0.017822, 4.56684, 2.54638], [0.010381, 0.023613, 1.15496], [0.824563, 1.05534, 16.4581]]
        back = [[0.660205, 6.84291, 0.114214], [0.553013, 95.6632, 24.3426], [47.4352, 1.03198, 0.309391]]
        added = [[[1, 1, 1], [1, 1, -1], [1, -1, -1]], [[0, 1, 1], [-1, 1, 1], [1, -1, 1]]]
        place = site.state, jnp.sum(site.present & (site.neighbours == 0))
        return [
            jaxfa.Move(jnp.array(rates)[place], (site.state + 1 + k) % 3, increment=jnp.array(added[k])[place])
            for k, rates in enumerate((forward, back))
        ]


class Stripes(ThreePhases):
    """At these rates its two slow patterns have the same mean current and different variances."""

    def local_rates(self, window):
        return jnp.array([[[93.358, 6.8023], [0.49121, 173.31]], [[0.15465, 2.2255], [0.18189, 1.4447]]])[*window]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "time"),
    [
        (Excursions(jaxfa.Lattice(5, open=True)), 0.786, 228),
        (Stripes(), 0.2585, 67),
        (jaxfa.East(9, 0.08537), -0.06795, 1152),
    ],
    ids=["underrated states", "an end with another variance", "relaxation on every scale"],
)
def test_every_bar_of_a_short_run_covers_the_truth(model, s, time):
    solution = exact.solve(model, s)
    for seed in range(6):
        result = jaxfa.estimate(model, s, key=jax.random.key(seed), time=time)
        for name in ("scgf", "mean", "variance"):
            assert abs(getattr(result, name) - getattr(solution, name)) < SIGMAS * getattr(result, f"{name}_error")
        assert result.scgf_error < 0.03 * abs(solution.scgf)


@pytest.mark.long
def test_a_frozen_spin_that_affects_no_other_has_a_bar_that_covers_both_of_its_states():
    model, s = jaxfa.LatticeEast(jaxfa.Lattice((2, 4), open=True), 0.588), 0.843
    truth = exact.solve(model, s).averages("profile")["profile"]
    for seed in range(4):
        value, error = jaxfa.estimate(model, s, key=jax.random.key(seed), time=20_000, measure="profile").averages[
            "profile"
        ]
        assert np.all(np.abs(value - truth) < SIGMAS * error) and np.sum(error > 0.1) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("c", "s", "time", "seed"), [(0.0297065, -0.0314462, 3127, 305), (0.0277053, -0.0372961, 6267, 465)]
)
def test_the_bars_of_a_run_that_is_shorter_than_its_slowest_mode_cover_the_truth(c, s, time, seed):
    model = jaxfa.East(9, c)
    truth, found = exact.solve(model, s), jaxfa.estimate(model, s, key=jax.random.key(seed), time=time)
    assert "run-too-short" in dict(found.warnings)
    assert_agrees(found, truth.scgf, truth.mean)
