"""Transitions at which detailed balance gives the rare crossing, and pooling them."""

import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import jaxfa
from jaxfa.core.rows import Schedule
from jaxfa.estimation import _session
from jaxfa.runs import session as sessions
from jaxfa.runs.starts import find_starts
from jaxfa.runs.transitions.equilibrium import find_equilibrium
from jaxfa.runs.transitions.orders import ORDERS, choose_order, count
from jaxfa.runs.transitions.replicas import CROSSINGS
from tests.statistics import SIGMAS, assert_within

KEY, SITES = jax.random.key(0), 48


class Crowd(jaxfa.Model):
    """The number of up spins among some that all see each other. Each move is undone by the other one."""

    sign: float = 1.0
    max_rate: float = SITES

    def initial(self, key):
        return jnp.array([SITES // 2])

    def rates(self, config):
        return jnp.concatenate([(SITES - config) * (config + 1), config * (config - 1)]) / SITES

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.full(2, self.sign)

    def log_equilibrium(self, config):
        return -jax.scipy.special.gammaln(jnp.array([config[0], SITES + 1 - config[0]], float)).sum()


class Upturned(Crowd):
    def order_parameter(self, config):
        return -config[0]


def top_rates(s):
    """The two largest eigenvalues of the tilted generator, in its symmetric form."""
    up = np.arange(1, SITES + 1)
    rise, fall = (SITES - up) * (up + 1) / SITES, up * (up - 1) / SITES
    return linalg.eigvalsh_tridiagonal(-rise - fall, math.exp(-s) * np.sqrt(rise[:-1] * fall[1:]))[-2:]


def assert_exact(found, sign=1):
    s_c = optimize.minimize_scalar(lambda s: np.diff(top_rates(s))[0] ** 2, (0.02, 0.06, 0.15), tol=1e-12).x
    coupling, jump = np.diff(top_rates(s_c))[0] / 2, sum(np.diff(top_rates(s_c + x))[0] for x in (-1e-4, 1e-4)) / 2e-4
    exact = {"s_c": sign * s_c, "kappa": jump**2 / (4 * coupling), "jump": jump, "coupling": coupling}
    for name, value in exact.items():
        assert_within(getattr(found, name), getattr(found, f"{name}_error"), value)
    assert not found.warnings and found.points[0].s < found.s_c < found.points[-1].s
    for point in found.points:
        scgf = [top_rates(sign * (point.s + shift))[1] for shift in (-1e-6, 0, 1e-6)]
        assert_within(point.scgf, point.scgf_error, scgf[1])
        assert_within(point.mean, point.mean_error, (scgf[0] - scgf[2]) / 2e-6)
        assert point.settings[CROSSINGS] == "one way"


@pytest.fixture(scope="module")
def found():
    return jaxfa.transition(Crowd(), key=KEY, error=0.05, progress=False)


def test_one_crossing_gives_the_exact_peak(found):
    assert_exact(found)
    assert found.kappa_error <= 0.05 * found.kappa


@pytest.mark.long
def test_the_cores_have_no_say_in_the_result(found, monkeypatch):
    monkeypatch.setattr(sessions, "count_cores", lambda: 5)
    again = jaxfa.transition(Crowd(), key=KEY, error=0.05, progress=False)
    chex.assert_trees_all_equal(*([x.kappa, x.kappa_error, x.s_c, x.points[0].jumps] for x in (found, again)))


@pytest.mark.long
@pytest.mark.parametrize(("model", "sign"), [(Crowd(sign=-1.0), -1), (Upturned(), 1)], ids=["s < 0", "upper end"])
def test_a_second_phase_is_found_on_either_side(model, sign):
    assert_exact(jaxfa.transition(model, key=KEY, progress=False), sign)


def test_a_saved_transition_is_extended_to_an_error(found, tmp_path):
    jaxfa.save(tmp_path / "peak.nc", found)
    saved, goal = jaxfa.load(tmp_path / "peak.nc"), 0.8 * found.kappa_error / found.kappa
    assert repr(jaxfa.extend(saved, Crowd(), error=0.5)) == repr(found)
    longer = jaxfa.extend(saved, Crowd(), error=goal, progress=False)
    assert longer.kappa_error <= goal * longer.kappa and len(longer.points) == 4
    assert_exact(longer)
    with pytest.raises(jaxfa.SettingError, match="not independent"):
        jaxfa.merge(found, longer)
    with pytest.raises(jaxfa.SettingError, match="has changed"):
        jaxfa.extend(saved, Crowd(sign=2.0), time=10)
    with pytest.raises(jaxfa.SettingError, match="does not apply"):
        jaxfa.extend(saved, Crowd(), time=10, measure="profile")


def test_merged_transitions_count_by_their_errors_and_warn_if_they_disagree(found):
    def other(factor, settings=(), **changes):
        points = [dataclasses.replace(x, settings=x.settings | {"seed": 1} | dict(settings)) for x in found.points]
        fields = {"kappa": factor * found.kappa, "kappa_error": 2 * factor * found.kappa_error} | changes
        return dataclasses.replace(found, points=tuple(points), **fields)

    both = jaxfa.merge(found, other(1.02))
    assert both.kappa == pytest.approx(found.kappa * 1.02 ** (1 / 5)) and not both.warnings
    assert both.kappa_error / both.kappa == pytest.approx(found.kappa_error / found.kappa * math.sqrt(4 / 5))
    assert [each.code for each in jaxfa.merge(found, other(5)).warnings] == ["runs-disagree"]
    with pytest.raises(jaxfa.SettingError, match="different models"):
        jaxfa.merge(found, other(1, {"sign": 2.0}))
    with pytest.raises(jaxfa.SettingError, match="only with other transitions"):
        jaxfa.merge(found, found.points[0])


class Spins(jaxfa.LatticeModel):
    """Spins that flip if `needed` neighbours are up. It names no order parameter."""

    needed: int = 1

    def initial(self, key):
        return jnp.ones(self.lattice.shape, int)

    def moves(self, site):
        return [jaxfa.Move(jnp.where(site.state, 0.6, 0.4) * (site.neighbours.sum() >= self.needed), 1 - site.state)]

    def log_equilibrium(self, config):
        return config.sum() * math.log(0.4 / 0.6)


def equilibrium_of(model):
    with _session(model, {}, KEY, control="off") as session, session.engine(0.0, 0) as engine:
        starts = find_starts(engine)
        schedule = Schedule(6, round(starts.crossing_time * engine.clock.rate / 2))
        return find_equilibrium(session, engine, starts, schedule, 0.02)


@pytest.mark.long
def test_the_weights_of_the_cores_are_binomial_sums():
    found = equilibrium_of(Spins(jaxfa.Lattice((6, 6))))
    weights = stats.binom.logpmf(np.arange(1, 37), 36, 0.4)
    assert found.log_odds == pytest.approx(weights[0] - special.logsumexp(weights[found.core :]), abs=SIGMAS * 0.02)
    assert found.configs[0].sum(axis=(1, 2)).max() <= 2


@pytest.mark.long
def test_both_ways_are_crossed_if_walkers_would_reach_configurations_that_the_model_cannot():
    # A pair of up spins that lie across a corner can move, and never leaves its square.
    assert not equilibrium_of(Spins(jaxfa.Lattice((6, 6)), needed=2)).is_known


@pytest.mark.long
def test_the_count_is_chosen_over_an_escape_rate_that_one_fast_site_makes_noisy():
    class Flickering(Spins):
        def moves(self, site):
            (move,) = super().moves(site)
            return [move._replace(rate=move.rate * jnp.where(site.index == 0, 30, 1))]

    with _session(Flickering(jaxfa.Lattice((6, 6))), {}, KEY, control="off") as session, session.engine(0, 0) as engine:
        assert ORDERS[choose_order(engine, find_starts(engine)).number] is count


def test_the_error_is_a_share_of_kappa():
    with pytest.raises(jaxfa.SettingError, match="between 0 and 1"):
        jaxfa.transition(Crowd(), key=KEY, error=5)
