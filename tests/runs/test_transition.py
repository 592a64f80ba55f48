"""Transitions by stratified replicas, and runs beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.analysis.coexistence import errors_of
from jaxfa.runs.transitions import replicas
from tests.jumps.models.examples import Queue
from tests.reference import table
from tests.statistics import SIGMAS, assert_agrees

KEY = jax.random.key(0)


class Crowd(jaxfa.Model):
    """FA spins that all see each other. It names neither its phases nor an order parameter."""

    sites: int = 24
    max_rate: float = 24.0

    def initial(self, key):
        return jnp.zeros(self.sites, int).at[:12].set(1)

    def rates(self, config):
        up = config.sum()
        return jnp.stack([(self.sites - up) * (up + 1), up * (up - 1)]) / self.sites

    def apply(self, config, move):
        return (jnp.arange(self.sites) < config.sum() + 1 - 2 * move).astype(config.dtype)


@pytest.fixture(scope="module")
def peak():
    model = Crowd()
    fields = np.linspace(0.05, 0.4, 36)
    for _ in range(4):
        variances = [exact.solve(model, s).variance for s in fields]
        best, step = fields[np.argmax(variances)], fields[1] - fields[0]
        fields = np.linspace(best - step, best + step, 11)
    return exact.solve(model, best)


@pytest.mark.parametrize("time", [2000, None])
@pytest.mark.long
def test_a_model_with_only_a_start_and_rates_gets_its_transition(peak, time, tmp_path):
    options = {"key": KEY, "time": time, "checkpoint": tmp_path / "progress"}
    found = jaxfa.transition(Crowd(), **options)
    assert found.kappa_error < (0.2 if time else 0.06) * found.kappa
    assert abs(found.s_c - peak.s) < SIGMAS * found.s_c_error < 0.05 * peak.s
    assert abs(found.kappa - peak.variance / 24**2) < SIGMAS * found.kappa_error
    assert abs(found.coupling - peak.gap / 2) < SIGMAS * found.coupling_error
    gaps = np.array([exact.solve(Crowd(), peak.s + shift).gap for shift in (-1e-3, 0, 1e-3)])
    assert abs(found.jump - np.sqrt(np.diff(gaps**2, 2)[0] / 2) / 1e-3) < SIGMAS * found.jump_error
    assert not found.warnings and found.points[0].s < found.s_c < found.points[1].s
    for point in found.points:
        solution = exact.solve(Crowd(), point.s)
        assert_agrees(point, solution.scgf, solution.mean)
    jaxfa.save(tmp_path / "peak.nc", found)
    again = jaxfa.transition(Crowd(), **options)
    assert repr(again) == repr(found) == repr(jaxfa.load(tmp_path / "peak.nc"))


@pytest.mark.long
def test_a_peak_that_is_known_only_roughly_warns(monkeypatch):
    monkeypatch.setattr(replicas, "errors_of", lambda scatter: 10 * errors_of(scatter))
    assert [warning.code for warning in jaxfa.transition(Crowd(), key=KEY, time=1000).warnings] == ["few-crossings"]


@pytest.mark.long
def test_a_model_with_no_peak_says_so():
    with pytest.raises(jaxfa.RunError, match="no-peak"):
        jaxfa.transition(Queue(), key=KEY, time=500)


@pytest.mark.long
def test_several_replicas_at_once_give_the_same_peak(peak):
    found = jaxfa.transition(Crowd(), key=KEY, clones=4000)
    assert abs(found.s_c - peak.s) < SIGMAS * found.s_c_error < 0.05 * peak.s
    assert abs(found.kappa - peak.variance / 24**2) < SIGMAS * found.kappa_error < 0.25 * found.kappa


@pytest.mark.long
@pytest.mark.parametrize("shape", ["36", "48", "100", "6 6", "8 8", "12 12"])
def test_the_reference_transitions_are_matched(shape):
    row, sides = next(row for row in table("transition") if row["shape"] == shape), tuple(map(int, shape.split()))
    model = jaxfa.FredricksonAndersen(*sides) if len(sides) == 1 else jaxfa.LatticeFA(jaxfa.Lattice(sides))
    found, sites = jaxfa.transition(model, key=KEY), np.prod(sides)
    assert abs(found.kappa - float(row["kappa"])) < SIGMAS * np.hypot(found.kappa_error, float(row["kappa_error"]))
    error = np.hypot(found.s_c_error * sites, float(row["s_c_times_sites_error"]))
    assert abs(found.s_c * sites - float(row["s_c_times_sites"])) < SIGMAS * error


@pytest.mark.long
@pytest.mark.parametrize(("sL", "mean"), [(0.06, 25), (0.07, 4)])
def test_a_run_beside_a_sharp_transition_ends_in_the_phase_that_wins(sL, mean):
    result = jaxfa.estimate(jaxfa.FredricksonAndersen(100), sL / 100, key=KEY)
    assert result.mean == pytest.approx(mean, abs=1) and not result.warnings


@pytest.mark.long
@pytest.mark.parametrize(
    ("sL", "means", "codes"), [(0.6, [70.4], []), (0.6445, [70.2, 2.6], ["two-phases"]), (0.68, [2.6], ["two-phases"])]
)
def test_a_run_on_a_large_lattice_allows_for_the_phase_that_its_clones_leave(sL, means, codes):
    # The reference has s_c at sL = 0.6443 ± 0.001.
    result = jaxfa.estimate(jaxfa.LatticeFA(jaxfa.Lattice((12, 12))), sL / 144, key=KEY)
    assert [warning.code for warning in result.warnings] == codes
    assert all(abs(result.mean - mean) < SIGMAS * result.mean_error + 0.1 for mean in means)
    assert (result.mean_error > 1) == (result.withheld == ("variance",)) == (len(means) == 2)
