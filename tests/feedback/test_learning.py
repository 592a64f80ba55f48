"""Every rule, judged by the exact variance v that its control leaves."""

import functools

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.feedback.balance import shifted
from jaxfa.runs import balancing
from jaxfa.runs.engine import Engine
from jaxfa.runs.journal import Journal
from jaxfa.runs.point import sweep_time_of
from tests.controls import energies
from tests.reference import ring_rows
from tests.statistics import assert_agrees

FA12, KEY = jaxfa.FredricksonAndersen(12, 0.3), jax.random.key(0)
FA16, PEAK = jaxfa.FredricksonAndersen(16, 0.3), 0.131 / 16
UPDATES = ["fixed-point", "lineage", "variance"]


@functools.cache
def active(update):
    return jaxfa.estimate(FA12, -1, key=KEY, control="window", d=2, clones=100, time=7500, update=update)


@functools.cache
def coexisting(update):
    return jaxfa.estimate(FA16, PEAK, key=KEY, time=5000, update=update)


@pytest.mark.parametrize("update", UPDATES)
def test_each_update_gives_the_exact_answer_in_the_active_phase(update):
    result, solution = active(update), exact.solve(FA12, -1)
    assert abs(result.scgf - 10.5311186) < 1e-3 and not result.warnings
    assert_agrees(result, solution.scgf, solution.mean)
    # U = 0 has v = 17.7, and no window of range 1 gets below 0.14.
    assert exact.bias_coefficient(solution, result.control) < 0.05
    assert len(result.history.scgf) == result.settings["iterations"]
    assert result.history.variance[-1] < result.history.variance[0] / 20


@pytest.mark.parametrize("update", UPDATES)
def test_the_learned_table_sums_to_zero_around_every_loop(update):
    table = np.asarray(active(update).control.change_table(FA12))[:, 0]
    # Every closed loop of flips is made of squares: flip site i, flip site j, and undo both in that order.
    configs = np.random.default_rng(0).integers(0, 2, (200, 12))
    for other in range(6, 9):
        total = 0
        for site in (5, other, 5, other):
            total += table[configs[:, site - 2 : site + 3] @ 2 ** np.arange(5)]
            configs[:, site] ^= 1
        assert np.abs(total).max() < 1e-5 < np.abs(table).max()


@pytest.mark.parametrize("update", UPDATES)
def test_the_domain_control_beats_every_window_at_coexistence(update):
    result, solution = coexisting(update), exact.solve(FA16, PEAK)
    assert_agrees(result, solution.scgf, solution.mean)
    assert exact.bias_coefficient(solution, result.control) < 1e-3  # the best window of range 4 leaves 1.5e-3
    assert result.relaxation_time == pytest.approx(1 / solution.symmetric_gap, rel=0.3)


@pytest.mark.parametrize("upset", [-10.0, 10.0])
def test_balancing_gives_each_phase_its_exact_share_of_the_clones(upset, monkeypatch):
    monkeypatch.setattr(balancing, "SHORTEST_RING", FA16.L)
    solution, lopsided = exact.solve(FA16, PEAK), shifted(coexisting("fixed-point").control, upset)
    order = energies(shifted(jaxfa.DomainPotential.zero(FA16.L, 4), 1.0), solution.configs)

    def imbalance(control):
        clones = solution.p_end * np.exp(-energies(control, solution.configs) / 2)
        return abs(np.average(order, weights=clones) - np.average(order, weights=solution.p_ave))

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("clones",))
    engine = Engine(FA16, PEAK, 400, np.zeros(2, np.uint32), mesh).under(lopsided)
    configs = np.random.default_rng(0).choice(solution.configs, 400, p=solution.p_ave).astype(np.int32)
    balanced = balancing.balance(engine, configs, None, sweep_time_of(engine), Journal(), "")
    assert imbalance(balanced) < imbalance(lopsided) / 3


OTHER_MODELS = [row for row in ring_rows() if row.name != "fa" and row.method == "diagonalisation"]


@pytest.mark.parametrize("row", OTHER_MODELS, ids=str)
def test_other_models_match_their_exact_values(row):
    result = jaxfa.estimate(row.model, row.s, key=KEY, time=3000)
    assert_agrees(result, row.scgf, row.mean)
    assert result.scgf_error < 1e-3 and not result.warnings
    solution = exact.solve(row.model, row.s)
    assert exact.bias_coefficient(solution, result.control) < exact.bias_coefficient(solution) / 10


def test_a_current_is_learned_from_lineages_and_refuses_the_fixed_point():
    row = next(row for row in OTHER_MODELS if row.name == "asep" and row.s < 0)
    result, solution = (
        jaxfa.estimate(row.model, row.s, key=KEY, time=3000, update="lineage"),
        exact.solve(row.model, row.s),
    )
    assert_agrees(result, row.scgf, row.mean)
    assert exact.bias_coefficient(solution, result.control) < exact.bias_coefficient(solution) / 10
    with pytest.raises(jaxfa.SettingError, match="detailed balance"):
        jaxfa.estimate(row.model, row.s, key=KEY, update="fixed-point")
