"""Cases on which plain cloning gives a wrong number and no sign of it. `pytest -m long` runs each with ten seeds."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.runs.starts import find_starts, least_relaxation, tilted_rates
from tests.commands import MODEL, engine_for, small_scan, spawn, wait
from tests.jumps.models.examples import Queue
from tests.jumps.models.traps import ConfinedContact, LeakyContact, SlowSwitch, ThreePhases
from tests.reference import ring_rows
from tests.statistics import SIGMAS, assert_agrees, assert_within

KEY = jax.random.key(0)
SEEDS = range(100, 110)
CONDENSING = jaxfa.ZeroRange(jaxfa.Lattice(6), 12, b=3, left=0.5, observable="current")
POOR = jaxfa.WindowPotential(jnp.tile(jnp.array([0.0, 1.5]), 4))
RING = jaxfa.FredricksonAndersen(36)
SQUARE = jaxfa.LatticeFA(jaxfa.Lattice((8, 8)))
GLASSY = jaxfa.LatticeEast(jaxfa.Lattice((2, 4), open=True), 0.0276)  # whose most active state is slow to reach
FLICKERING = jaxfa.LatticeExclusion(jaxfa.Lattice(7, open=True), None, 1.0, 0.035, "activity", (34.0, 39.0, 2.0, 5.8))
JAMMING = jaxfa.LatticeExclusion(jaxfa.Lattice(7, open=True), None, 1.0, 0.128, "current", (0.41, 2.8, 0.028, 0.077))
HIDDEN = jaxfa.LatticeEast(jaxfa.Lattice((2, 4), open=True), 0.0327)  # whose second crystal a learned control drains
# The model, the field and the settings; G and the mean; and whether a warning may take the place of those.
CASES = {
    "slow mode": (CONDENSING, 0.2, {"clones": 200, "time": 500, "control": "off"}, None, True),
    "slow mode, defaults": (CONDENSING, 0.2, {}, None, False),
    "slow switch": (SlowSwitch(), -0.5, {"time": 500}, None, False),
    "contact": (LeakyContact(), 0.02, {"clones": 200, "time": 500}, None, True),
    "contact, confined": (ConfinedContact(), 0.02, {"clones": 200, "time": 500}, None, True),
    "contact, defaults": (LeakyContact(), 0.02, {}, None, False),
    "poor control": (MODEL, -0.5, {"clones": 100, "time": 300, "control": POOR, "iterations": 0}, None, True),
    "glassy state": (GLASSY, -0.0262, {"clones": 50, "time": 18_000, "control": "off"}, None, True),
    "crystal": (jaxfa.East(9, 0.014), -0.058, {"clones": 50, "time": 17_000, "control": "off"}, None, True),
    "fast reservoir": (FLICKERING, 0.84, {"clones": 50, "time": 300, "control": "off"}, None, True),
    "full lattice": (JAMMING, 0.835, {}, None, True),
    "hidden crystal": (HIDDEN, -0.137, {}, None, False),
    "third phase": (ThreePhases(), 0.65, {}, None, True),
    "square": (SQUARE, 0.1, {"clones": 200, "time": 100, "control": "off"}, (-0.5078, 1.574), True),
}


def check(name, seed):
    model, s, options, truth, may_warn = CASES[name]
    if truth is None:
        truth = (solution := exact.solve(model, s)).scgf, solution.mean
    elif truth == "ring":
        truth = next((row.scgf, row.mean) for row in ring_rows() if row.model.L == 36 and row.s == s)
    result = jaxfa.estimate(model, s, key=jax.random.key(seed), **options)
    print(name, seed, np.subtract((result.scgf, result.mean), truth) / (result.scgf_error, result.mean_error), end=" ")
    print(*(warning.code for warning in result.warnings))
    if may_warn and "scgf" in result.withheld:
        assert result.warnings and "clones" not in options
        return
    # Only a run whose population is fixed may give a wrong number with its warning.
    if not (may_warn and result.warnings and "clones" in options):
        assert_agrees(result, *truth)
    assert (result.mean > 0 or truth[1] < 0) and result.scgf * s < 0


@pytest.mark.long
def test_a_switch_that_no_clone_would_throw_is_found():
    check("slow switch", 0)


@pytest.mark.parametrize(("sweep", "least"), [(0.4, np.exp(0.84)), (5.0, 5.0), (0.01, np.exp(0.84) / 39)])
def test_a_few_fast_moves_do_not_set_the_floor_of_the_relaxation_time(sweep, least):
    # One fast move, three hops to the right, two rare ones to the left, and the slower reservoir.
    configs = np.tile([1, 0, 1, 0, 1, 0, 0], (100, 1))
    assert least_relaxation(tilted_rates(engine_for(FLICKERING, 0.84, "off"), configs), sweep) == pytest.approx(least)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_every_seed_is_right_or_warns(name):
    for seed in reversed(SEEDS):
        check(name, seed)


@pytest.mark.long
def test_the_bars_of_few_clones_under_the_window_control_cover_the_truth_whether_or_not_they_warn():
    """At the transition one such run says little about the mean, so the seeds are also checked together."""
    s, options = 0.095 / 36, {"clones": 100, "time": 120_000, "control": "window", "progress": False}
    row = next(row for row in ring_rows() if row.model.L == 36 and row.s == s)
    results = [jaxfa.estimate(RING, s, key=jax.random.key(seed), **options) for seed in SEEDS]
    for name in ("scgf", "mean"):
        values, errors = np.array([(getattr(x, name), getattr(x, f"{name}_error")) for x in results]).T
        assert np.all(np.abs(values - getattr(row, name)) < SIGMAS * errors)
        assert_within(values.mean(), np.linalg.norm(errors) / len(errors), getattr(row, name))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_clones_that_never_come_back_to_the_winning_phase_keep_their_numbers_and_say_so(seed):
    # The default control gives G = -0.08412 and a mean of 4.3.
    model = jaxfa.FredricksonAndersen(32, 0.45)
    result = jaxfa.estimate(model, 0.2 / 32, key=jax.random.key(seed), control="off", clones=100)
    assert {"wrong-phase", "below-bound"} & {*dict(result.warnings)}
    assert result.scgf < -0.0855 and not result.withheld


@pytest.mark.long
def test_a_move_that_is_never_sampled_is_named_and_the_control_finds_it():
    model = jaxfa.Exclusion(6, 3, left=1e-6, observable="current")
    for seed in SEEDS:
        result = jaxfa.estimate(model, 15, key=jax.random.key(seed), control="off")
        assert "rare-move" in [warning.code for warning in result.warnings]
    assert_agrees(jaxfa.estimate(model, 15, key=KEY, time=100), 4.415962415, -6.491091035)


@pytest.mark.long
def test_a_move_too_rare_for_its_weight_warns():
    result = jaxfa.estimate(Queue(up=1e-9, down=1e-9), -20, key=KEY, control="off", clones=100, time=100)
    assert "rare-move" in [warning.code for warning in result.warnings]


@pytest.mark.long
def test_the_starts_reach_a_uniform_trap_which_bounds_g():
    engine = engine_for(ThreePhases(L=20), 0.65, "off")
    assert max(engine.events(kind).bound.max() for kind in find_starts(engine).configs) == pytest.approx(-20 * 0.89)


def test_with_no_bias_g_is_zero_and_nothing_is_learned():
    learned, unbiased = small_scan([-0.5], iterations=None)[0], exact.solve(MODEL, 0)
    (result,) = small_scan([0.0], control=learned.control, iterations=None, time=2000)
    assert result.scgf == result.scgf_raw == result.settings["iterations"] == 0 and not result.control.phi.any()
    assert abs(result.mean - unbiased.mean) < SIGMAS * result.mean_error and not result.warnings


RATE = 1.0


def constant(value):
    return lambda: value


class Blinker(jaxfa.Model):
    """A spin whose rate is a global variable, times what a function says."""

    factor: object = eqx.field(static=True, default=constant(1.0))
    max_rate: float = 4.0

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.full(1, RATE * self.factor())

    def apply(self, config, move):
        return 1 - config


@pytest.mark.long
def test_a_changed_rule_is_noticed_by_compiled_code_checkpoints_and_results(tmp_path, monkeypatch):
    options = {"key": KEY, "clones": 100, "time": 100}
    first = jaxfa.estimate(Blinker(), -0.5, checkpoint=tmp_path, **options)
    assert_agrees(first, exact.solve(Blinker(), -0.5).scgf, np.exp(0.5))
    with pytest.raises(jaxfa.FileError, match="another Blinker"):
        jaxfa.estimate(Blinker(constant(3.0)), -0.5, checkpoint=tmp_path, **options)
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert exact.solve(Blinker(), -0.5).scgf == pytest.approx(3 * np.expm1(0.5))
    second = jaxfa.estimate(Blinker(), -0.5, **options | {"key": jax.random.key(1)})
    assert_agrees(second, 3 * np.expm1(0.5), 3 * np.exp(0.5))
    with pytest.raises(jaxfa.FileError, match="another Blinker"):
        jaxfa.estimate(Blinker(), -0.5, checkpoint=tmp_path, **options)
    with pytest.raises(jaxfa.SettingError, match="different models"):
        jaxfa.merge(first, second)
    with pytest.raises(jaxfa.SettingError, match="has changed"):
        jaxfa.extend(first, Blinker(), time=10)
    monkeypatch.setitem(globals(), "RATE", 1 + 1e-7)
    assert jaxfa.estimate(Blinker(), -0.5, checkpoint=tmp_path, **options).scgf == first.scgf


@pytest.mark.long
@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2, reason="needs Linux and two cores")
@pytest.mark.parametrize("line", ["--L 64 --s 0 0.001 -0.1 --clones 50 --time 500", "--shape 6 6 --s -0.1 --time 50"])
def test_the_number_of_cores_changes_no_bit(line, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    cores, found = os.sched_getaffinity(0), []
    try:
        for allowed in ({min(cores)}, cores):
            os.sched_setaffinity(0, allowed)
            found.append(wait(spawn(f"run {line} --measure profile structure-factor --json")))
    finally:
        os.sched_setaffinity(0, cores)
    assert found[0][:2] == found[1][:2] and found[0].status == 0
