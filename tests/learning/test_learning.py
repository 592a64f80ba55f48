"""Every rule, judged by the exact variance v that its control leaves."""

import functools

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.runs.learning import Learning, guarded_round, learning_round
from jaxfa.runs.starts import find_starts
from tests.commands import MODEL, engine_for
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
@pytest.mark.long
def test_the_domain_control_beats_every_window_at_coexistence(update):
    result, solution = coexisting(update), exact.solve(FA16, PEAK)
    assert_agrees(result, solution.scgf, solution.mean)
    assert exact.bias_coefficient(solution, result.control) < 1e-3  # the best window of range 4 leaves 1.5e-3
    assert result.relaxation_time == pytest.approx(1 / solution.symmetric_gap, rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("update", UPDATES)
def test_the_edge_control_agrees_with_dmrg_and_cuts_the_noise_of_the_domain_control(update):
    row = next(
        row for row in ring_rows() if row.method == "dmrg" and row.model.L == 36 and round(36 * row.s, 4) == 0.12
    )
    options = {"key": KEY, "time": 10_000, "update": update}
    edge, domain = (jaxfa.estimate(row.model, row.s, control=control, **options) for control in ("edge", "domain"))
    assert_agrees(edge, row.scgf, row.mean)
    assert edge.scgf_error < domain.scgf_error / 1.5


@pytest.mark.parametrize("harm", [3.0, 300.0])
def test_an_update_that_does_harm_is_halved(harm):
    engine = engine_for(MODEL, -0.5, "window", d=2)
    starts = find_starts(engine)
    good = Learning(np.zeros(8), np.zeros((0, 3)), starts.configs[1])
    for _ in range(2):
        good = guarded_round(engine, starts, good)
    spoilt = good._replace(parameters=good.tried + np.tile([0, harm], 4))
    assert guarded_round(engine, starts, spoilt).parameters - good.tried == pytest.approx([0, harm / 2] * 4)
    assert guarded_round(engine, starts, good).tried.tolist() == good.parameters.tolist()


@pytest.mark.parametrize(("control", "update"), [*(("window", update) for update in UPDATES), ("domain", UPDATES[0])])
@pytest.mark.long
def test_the_paths_of_a_round_stay_on_the_device(control, update, monkeypatch):
    model, s, options = (FA12, -1.0, {"d": 2}) if control == "window" else (FA16, PEAK, {"clones": 400})
    engine = engine_for(model, s, control, update=update, **options)
    starts = find_starts(engine)
    configs = np.ones((engine.settings.learners, model.L), np.int32)
    state = Learning(engine.parameters, np.zeros((1, 3)), configs)
    state = learning_round(engine, starts, state)

    fetched, kind, get = [], type(engine.arguments[1]), jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetched.extend(jax.tree.leaves(tree)) or get(tree))
    value = kind._value
    monkeypatch.setattr(kind, "_value", property(lambda array: fetched.append(array) or value.fget(array)))
    learning_round(engine, starts, state)
    assert 0 < len({id(array) for array in fetched}) <= 10 and max(array.size for array in fetched) == configs.size


OTHER_MODELS = [row for row in ring_rows() if row.name != "fa" and row.method == "diagonalisation"]


@pytest.mark.long
@pytest.mark.parametrize("row", OTHER_MODELS, ids=str)
def test_other_models_match_their_exact_values(row):
    result = jaxfa.estimate(row.model, row.s, key=KEY, time=3000)
    assert_agrees(result, row.scgf, row.mean)
    assert result.scgf_error < 1e-3 and not result.warnings
    solution = exact.solve(row.model, row.s)
    assert exact.bias_coefficient(solution, result.control) < exact.bias_coefficient(solution) / 10


@pytest.mark.long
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


@pytest.mark.long
@pytest.mark.parametrize("row", ring_rows(), ids=str)
def test_default_runs_match_every_reference_value_on_rings(row):
    result = jaxfa.estimate(row.model, row.s, key=KEY)
    # The last digits of the values from DMRG and extrapolation are uncertain.
    slack = (1e-9, 1e-8) if row.method == "diagonalisation" else (1e-6, 1e-2) if row.model.L == 48 else (1e-7, 1e-3)
    assert abs(result.scgf - row.scgf) < 4 * np.hypot(result.scgf_error, slack[0])
    assert abs(result.mean - row.mean) < 4 * np.hypot(result.mean_error, slack[1])


def test_every_host_goes_on_with_the_first_host_s_control(monkeypatch):
    engine = engine_for(FA12, -1.0, "window", d=2)
    starts, configs = find_starts(engine), np.ones((100, 12), np.int32)
    monkeypatch.setattr("jaxfa.runs.learning.from_first_host", lambda own: np.full_like(own, 0.25))
    state = learning_round(engine, starts, Learning(np.zeros(8), np.zeros((0, 3)), configs))
    assert (state.parameters == 0.25).all() and (state.history == 0.25).all()
