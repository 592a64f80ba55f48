"""Runs of diffusions. The quick ones share one model and one size, and so one compiled loop."""

import dataclasses
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxfa
from jaxfa import exact
from tests.commands import call, spawn, wait
from tests.diffusions import models
from tests.diffusions.models import Rough, Spring, Washboard, model_of, named
from tests.reference import table
from tests.statistics import assert_agrees, assert_within

MODEL, S = Washboard(), -1.0
SMALL = {"clones": 100, "time": 200, "progress": False}
LINE = f"--model {models.__file__}:Washboard --s {S} --json"
RUN = f"run {LINE} --clones 100 --time 200"


def cosine(x):
    return jnp.cos(x[0])


def run(seed=0, **options):
    return jaxfa.estimate(MODEL, S, key=jax.random.key(seed), **SMALL | options)


@pytest.fixture(scope="module")
def solution():
    return exact.solve(MODEL, S)


@pytest.fixture(scope="module")
def result():
    return run(measure=cosine, times=[0.7, 4.0])


def test_every_quantity_is_that_of_continuous_time(result, solution):
    assert_agrees(result, solution.scgf, solution.mean)
    longer = run(time=2000)
    assert_within(longer.variance, longer.variance_error, solution.variance)
    assert_within(*result.averages["cosine"], solution.averages(cosine)["cosine"])
    assert_within(*np.array([each[1:3] for each in result.finite_time]).T, exact.finite_time(MODEL, S, [0.7, 4.0]))
    assert not result.warnings and result.fixed_step is None
    assert result.history.variance[-1] < result.history.variance[0]


def test_every_error_allows_for_the_step(result):
    biases = result.settings["step bias"]
    errors = {name: getattr(result, f"{name}_error") for name in ("scgf", "mean", "variance")}
    errors |= {"average cosine": result.averages["cosine"].error, "time 0.7": result.finite_time[0].table[1]}
    assert all(np.all(np.greater(biases[name], 0) & np.less(biases[name], error)) for name, error in errors.items())


def test_a_file_can_be_extended_and_merged_and_the_allowance_stays(result, solution, tmp_path):
    jaxfa.save(tmp_path / "run.nc", result)
    loaded = jaxfa.load(tmp_path / "run.nc")
    assert eqx.tree_equal(loaded.control, result.control) and repr(loaded) == repr(result)
    longer = jaxfa.extend(loaded, MODEL, time=600, measure=cosine, progress=False)
    assert_agrees(longer, solution.scgf, solution.mean)
    assert longer.jumps > 3 * result.jumps and longer.settings["time step"] == result.settings["time step"]
    assert longer.settings["step bias"].keys() == result.settings["step bias"].keys()
    twins = [dataclasses.replace(result, settings=result.settings | {"seed": seed}) for seed in range(100)]
    bias, (_, error) = result.settings["step bias"]["average cosine"], result.averages["cosine"]
    assert jaxfa.merge(*twins).averages["cosine"].error == approx(math.hypot((error**2 - bias**2) ** 0.5 / 10, bias))
    with pytest.raises(jaxfa.SettingError, match="the model has changed"):
        jaxfa.extend(loaded, Washboard(depth=1.4), time=600, measure=cosine)


def test_a_given_step_is_kept_and_named(result, solution):
    coarse = run(1, step=0.25, time=4000, measure=cosine)
    assert "for a time step of 0.25" in repr(coarse) and solution.scgf - coarse.scgf > 5 * coarse.scgf_error
    assert coarse.jumps == approx(100 * 4000 / 0.25, 0.1)
    with pytest.raises(jaxfa.SettingError, match="different time steps"):
        jaxfa.merge(result, coarse)


@pytest.mark.long
def test_a_checkpoint_repeats_the_bits(tmp_path, monkeypatch):
    calls, fetch, fatal = itertools.count(), jaxfa.runs.engine.Engine.run, None

    def interrupted(*arguments):
        if next(calls) == fatal:
            raise KeyboardInterrupt
        return fetch(*arguments)

    monkeypatch.setattr(jaxfa.runs.engine.Engine, "run", interrupted)
    whole = run()
    fatal = next(calls) * 7 // 4  # three quarters of the way through the next run
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    resumed = run(checkpoint=tmp_path)
    assert (resumed.scgf, resumed.scgf_error, resumed.mean) == (whole.scgf, whole.scgf_error, whole.mean)
    with pytest.raises(jaxfa.FileError, match="time step"):
        run(checkpoint=tmp_path, step=0.1)


@pytest.mark.long
def test_a_trajectory_samples_the_biased_density(result, solution):
    path = jaxfa.trajectory(MODEL, run(step=1 / 32), key=jax.random.key(1), time=1000, frames=200)
    samples = np.cos(path.configs[:, 0])
    assert_within(1 + samples.mean(), samples.std() / 200**0.5, 1 + solution.averages(cosine)["cosine"])
    assert len(jaxfa.plot_trajectory(path).axes[0].lines) == 1
    # The best control carries the mean current through every point.
    drift, added = (line.get_ydata() for line in jaxfa.plot_diffusion(MODEL, result, path).axes[1].lines)
    speeds = np.interp(solution.configs[:, 0], np.linspace(0, 2 * np.pi, len(drift)), np.ravel(drift + added))
    assert solution.p_ave @ speeds == approx(solution.mean, 0.03)


@pytest.mark.long
def test_an_error_is_reached_with_the_allowance_inside_it(solution):
    # With no control there is no local estimator, so the step's bias is as large as it comes.
    first = run(error=3e-2, control="off", clones=1000)
    finer = jaxfa.extend(first, MODEL, error=1e-3, progress=False)
    assert finer.settings["time step"] < first.settings["time step"]
    for found in (first, finer):
        assert_agrees(found, solution.scgf, solution.mean)
        assert found.scgf_error <= found.settings["target error"] and not found.warnings


@pytest.mark.long
def test_a_scan_has_the_symmetry_of_gallavotti_and_cohen():
    results = jaxfa.scan(MODEL, [-1.0, 0.0, 2.0, 3.0], key=jax.random.key(0), **SMALL | {"time": 2000})
    for result in results:
        mirrored = exact.solve(MODEL, 2 - result.s)
        assert_agrees(result, mirrored.scgf, -mirrored.mean)


@pytest.mark.long
def test_the_command_line(solution, tmp_path):
    (row,) = (done := call(f"{RUN} --set depth=1.5 --out {tmp_path}/a.nc")).rows
    assert_within(row["scgf"], row["scgf_error"], solution.scgf)
    assert call(f"show {tmp_path}/a.nc --json").out == done.out
    assert (
        call(f"extend {tmp_path}/a.nc --model {models.__file__}:Washboard --time 100 --json").rows[0]["jumps"]
        > row["jumps"]
    )
    assert call(f"{RUN} --seed 1 --out {tmp_path}/b.nc").status == 0
    assert call(f"merge {tmp_path}/a.nc {tmp_path}/b.nc --json").rows[0]["settings"]["time"] == approx(400, 0.1)
    assert call(f"plot {tmp_path}/a.nc --out {tmp_path}/a.png").status == 0
    assert call(f"exact {LINE} --measure profile").rows[0]["scgf"] == approx(solution.scgf)
    (sampled,) = (done := call(f"finite-time {LINE} --clones 100 --time 200 --times 2 --step 0.02")).rows
    (solved,) = call(f"finite-time {LINE} --times 2 --method exact").rows
    assert_within(sampled["scgf"], sampled["scgf_error"], solved["scgf"])
    assert "time step of 0.02" in done.err
    for line in (RUN.replace("--s ", "--sL "), f"{RUN} --step -1", f"transition --model {models.__file__}:Washboard"):
        assert call(line).status == 2


@pytest.mark.long
def test_three_devices_share_a_population(solution):
    done = wait(spawn(f"{RUN} --devices 3 --step 0.02"))
    assert done.status == 0, done.err
    assert done.rows[0]["settings"]["devices"] == 3
    assert_within(done.rows[0]["scgf"], done.rows[0]["scgf_error"], solution.scgf)


class Parabola(eqx.Module):
    curvature: jax.Array

    def __call__(self, x):
        return self.curvature * x[0] ** 2


@pytest.mark.long
def test_a_potential_of_the_user_is_learned():
    model, s = Spring(), 0.8
    result = jaxfa.estimate(model, s, key=jax.random.key(0), control=Parabola(jnp.zeros(())), step=0.01, **SMALL)
    assert_agrees(result, model.scgf(s), model.mean(s))
    assert result.control.curvature == approx(-model.scgf(s) / model.diffusivity, 0.1)


@pytest.mark.long
def test_noise_that_depends_on_the_state():
    solution = exact.solve(Rough(), -0.6)
    assert_agrees(jaxfa.estimate(Rough(), -0.6, key=jax.random.key(0), **SMALL), solution.scgf, solution.mean)


@pytest.mark.long
@pytest.mark.parametrize("row", table("diffusions"), ids=named)
def test_reference_values(row):
    result = jaxfa.estimate(model_of(row), float(row["s"]), key=jax.random.key(0), progress=False)
    assert_agrees(result, float(row["scgf"]), float(row["mean"]))
    assert result.scgf_error < max(2e-4, 3e-3 * abs(result.scgf)) and not result.warnings
