"""Files that earlier releases wrote open whole, and their runs go on. tests/files/README.md says how each was made."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.control import flatten
from jaxfa.core.identity import digest
from jaxfa.runs import point
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.point import FIRST_PART
from jaxfa.runs.settings import resolve
from jaxfa.storage.blocks import from_format_2
from jaxfa.storage.checkpoint import Checkpoint
from jaxfa.storage.checkpoint_file import FILE_NAME, FORMAT_VERSION, read_checkpoint, write_checkpoint
from jaxfa.storage.layout import points_of
from jaxfa.storage.migrations import EARLIER, migrated
from jaxfa.systems import built_in_model, system_of
from tests.commands import MODEL, call, small_scan
from tests.diffusions.models import Spring
from tests.statistics import assert_agrees, assert_within
from tests.storage.models import STAR, queue

FILES = Path(__file__).parents[1] / "files"
RELEASED = ["896e1e2/scan", "5483d58/scan", "5483d58/ground"]


def printed(name):
    return [json.loads(line) for line in (FILES / f"{name}.json").read_text().splitlines()]


def assert_printed(rows, expected):
    for row, old in zip(rows, expected, strict=True):
        assert {name: row[name] for name in old} == old


def assert_right(result, model):
    solution = jaxfa.exact.solve(model, result.s)
    assert_agrees(result, solution.scgf, solution.mean)
    return solution


def copied(name, folder):
    """The entries of this checkpoint, which is now in `folder`."""
    shutil.copy(FILES / name, folder / FILE_NAME)
    return read_checkpoint(folder).entries


def assert_blocks_kept(result, entry, calls):
    """The jumps that the checkpoint had measured count beside those of the rest of the run."""
    before = entry.get("series.events", entry.get("series.jumps", entry.get("jumps")))
    assert before > 0 and result.jumps == before + calls.jumps[result.s]


class Calls(list):
    jumps = None


@pytest.fixture
def calls(monkeypatch):
    """The field and the label of every run of the clones, and the jumps that each field has newly measured."""
    noted, run, checked = Calls(), Engine.run, point.checked
    noted.jumps = {}
    monkeypatch.setattr(
        point, "checked", lambda *x: noted.jumps.update({x[0].s: x[1].main.tally.events}) or checked(*x)
    )

    def noting(engine, configs, label, *args, **kwargs):
        noted.append((engine.s, *label))
        return run(engine, configs, label, *args, **kwargs)

    monkeypatch.setattr(Engine, "run", noting)
    return noted


def made(calls, s, stream):
    return [each[2:] for each in calls if each[:2] == (s, stream)]


@pytest.mark.parametrize("name", RELEASED + [f"8c2a794/{x}" for x in ("scan", "finite", "discs", "transition")])
def test_a_result_file_shows_what_its_run_printed_and_so_does_its_copy(name, tmp_path):
    jaxfa.save(tmp_path / "copy.nc", jaxfa.load(FILES / f"{name}.nc"))
    for path in (FILES / f"{name}.nc", tmp_path / "copy.nc"):
        assert_printed(call(f"show {path} --json").rows, printed(name))
    series = (points_of(jaxfa.load(path))[0].series for path in (FILES / f"{name}.nc", tmp_path / "copy.nc"))
    np.testing.assert_equal(*series)


@pytest.mark.parametrize("name", [*RELEASED, "8c2a794/scan"])
@pytest.mark.long
def test_a_result_is_extended_and_merged(name):
    old = jaxfa.load(FILES / f"{name}.nc")[0]
    model = built_in_model(old.model_identity)
    longer = jaxfa.extend(old, time=3 * old.settings["time"], progress=False)
    assert longer.scgf_error < 0.75 * old.scgf_error and longer.averages.keys() == old.averages.keys()
    assert longer.jumps > 3 * old.jumps and longer.settings["time"] == pytest.approx(4 * old.settings["time"])
    options = {"clones": old.settings["clones"], "control": old.control, "iterations": 0, "progress": False}
    new = jaxfa.estimate(model, old.s, key=jax.random.key(99), time=old.settings["time"], **options)
    merged = jaxfa.merge(old, new)
    assert merged.jumps == old.jumps + new.jumps
    for result in (longer, merged):
        assert_within(result.scgf, result.scgf_error, jaxfa.exact.solve(model, old.s).scgf)


@pytest.mark.parametrize("release, stage", [("896e1e2", "learning"), ("5483d58", "control")])
def test_a_checkpoint_is_finished_with_its_control_and_its_blocks(release, stage, tmp_path, calls):
    saved = copied(f"{release}/checkpoint/{FILE_NAME}", tmp_path)
    done = call(f"{(FILES / release / 'command.txt').read_text()} --checkpoint {tmp_path} --out {tmp_path}/a.nc --json")
    assert done.status == 0, done.err
    *finished, result = jaxfa.load(tmp_path / "a.nc")
    assert_printed(done.rows[:-1], printed(f"{release}/finished") if finished else [])
    learned, measured = saved[f"{result.s}#0/{stage}"], saved[f"{result.s}#0/0/measuring"]
    np.testing.assert_allclose(flatten(result.control)[0], learned["parameters"], atol=1e-6)
    assert not made(calls, result.s, Stream.LEARNING) and not result.warnings
    assert_blocks_kept(result, measured, calls)
    assert result.settings["time"] == pytest.approx(400_000, rel=0.02)
    solution = assert_right(result, built_in_model(result.model_identity))
    assert_within(result.variance, result.variance_error, solution.variance)


@pytest.mark.long
def test_a_checkpoint_of_format_3_is_finished_with_its_blocks(tmp_path, calls):
    saved = copied(f"8c2a794/checkpoint/{FILE_NAME}", tmp_path)["-0.2#0/measuring"]
    done = call(f"{(FILES / '8c2a794' / 'command.txt').read_text()} --checkpoint {tmp_path} --out {tmp_path}/a.nc")
    assert done.status == 0, done.err
    (result,) = jaxfa.load(tmp_path / "a.nc")
    assert_blocks_kept(result, saved, calls)
    assert not made(calls, result.s, Stream.LEARNING)
    assert_right(result, built_in_model(result.model_identity))


@pytest.mark.parametrize("is_reshaped", [False, True])
def test_a_diffusion_of_format_3_keeps_its_points_even_if_its_control_would_now_differ(is_reshaped, tmp_path, calls):
    copied("spring-v3.zip", tmp_path)
    if is_reshaped:
        saved = read_checkpoint(tmp_path)
        write_checkpoint(tmp_path, saved._replace(identity=saved.identity | {"starting control": "another survey's"}))
    options = {"key": jax.random.key(0), "clones": 100, "time": 200, "step": 0.02, "progress": False}
    results = jaxfa.scan(Spring(), [0.5, 0.8], checkpoint=tmp_path, **options)
    for result, row in zip(results, printed("spring-v3"), strict=True):
        assert (result.scgf, result.scgf_error, result.mean) == (row["scgf"], row["scgf_error"], row["mean"])
        assert result.series is not None and is_reshaped != bool(result.control.parameters.any())
    assert not calls


def test_a_checkpoint_of_format_1_carries_on_from_every_stage(tmp_path, calls):
    # Its first field is finished, and each of the others was stopped in a different stage.
    saved = copied("checkpoint-v1.zip", tmp_path)
    results = small_scan([-0.1, -0.2, -0.3, -0.4, -0.5], checkpoint=tmp_path)
    for result in results:
        assert_right(result, MODEL)
    assert results[0].scgf == saved["-0.1#0"]["estimates.scgf"]
    np.testing.assert_array_equal(np.transpose(results[1].history)[:1], saved["-0.2#0/learning"]["history"])
    for result in results[2:]:
        assert not made(calls, result.s, Stream.LEARNING)
        np.testing.assert_array_equal(result.control.phi, saved[f"{result.s}#0/learning"]["parameters"])
    for result in results[3:]:
        assert_blocks_kept(result, saved[f"{result.s}#0/0/measuring"], calls)


def resume_queue(folder, arrivals=0.7):
    options = {"key": jax.random.key(0), "clones": 100, "time": 400, "progress": False}
    return jaxfa.estimate(queue(arrivals), -0.3, checkpoint=folder, **options)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.long
def test_a_model_of_ones_own_carries_on_with_no_control_and_only_if_it_is_the_same(
    version, tmp_path, monkeypatch, calls
):
    saved = copied(f"queue-v{version}.zip", tmp_path)
    with pytest.raises(jaxfa.FileError, match="another Queue"):
        resume_queue(tmp_path, arrivals=0.6)
    # The first change comes before the blocks are taken up, and they must outlive being saved in today's format.
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Checkpoint, "changed", lambda _: 1 / 0)
        resume_queue(tmp_path)
    assert read_checkpoint(tmp_path).version == FORMAT_VERSION
    result = resume_queue(tmp_path)
    assert result.control is None
    assert_blocks_kept(result, saved["-0.3#0/0/measuring"], calls)
    # The saved run is too short for G'' to be checked.
    longer = jaxfa.extend(result, model=queue(), time=6000)
    assert_within(longer.variance, longer.variance_error, assert_right(result, queue()).variance)


def test_an_extension_carries_on(tmp_path, calls):
    saved, old = copied("extension-v2.zip", tmp_path), jaxfa.load(FILES / "queue-v2.nc")
    with pytest.raises(jaxfa.SettingError, match="computes different values"):
        jaxfa.extend(old, queue(0.6), time=400)
    result = jaxfa.extend(old, queue(), time=400, checkpoint=tmp_path, progress=False)
    assert_blocks_kept(result, saved["extension/0/measuring"], calls)
    assert result.settings["time"] == pytest.approx(800, rel=0.15)
    assert_right(result, queue())


def test_finite_times_keep_their_replicas(tmp_path, calls):
    saved = copied("finite-v2.zip", tmp_path)
    result = small_scan([-0.2], times=[2.0], measure="profile", checkpoint=tmp_path)[0]
    assert_blocks_kept(result, saved["-0.2#0/0/measuring"], calls)
    assert min(label[1] for label in made(calls, -0.2, Stream.FINITE)) == len(saved["-0.2#0/finite/replicas"]["log_z"])
    assert_within(*result.finite_time[0][1:3], jaxfa.exact.finite_time(MODEL, -0.2, [2.0])[0])


def test_a_finished_point_of_format_2_comes_back(tmp_path, calls):
    saved = copied("finished-v2.zip", tmp_path)["-0.2#0"]
    result = small_scan([-0.2], times=[2.0], measure="profile", checkpoint=tmp_path)[0]
    for name in ("scgf", "scgf_error", "mean", "mean_error", "variance", "variance_error", "relaxation_time"):
        assert getattr(result, name) == saved[f"estimates.{name}"]
    assert json.dumps(result.warnings) == saved["warnings"]
    assert json.dumps([each[:4] for each in result.finite_time]) == saved["finite_time"]
    # One population gives rough error bars, so only their mean over the sites is sure to be narrow.
    (profile, errors), truth = result.averages["profile"], jaxfa.exact.solve(MODEL, -0.2).averages("profile")["profile"]
    assert np.all(np.abs(profile - truth) < 4 * errors)
    assert_within(profile.mean(), errors.mean(), truth.mean())
    assert not calls
    # That release doubted the phase, and a few more blocks say nothing about it.
    assert "wrong-phase" in dict(result.warnings).keys() & dict(jaxfa.extend(result, time=10).warnings)


@pytest.mark.parametrize(
    "message, bound",
    [
        ("a trajectory that stays in one configuration gives G ≥ 0.5, so the population has missed a phase", 0.5),
        ("the population grows more slowly than the clones did while they learned, by 2e-01 or more, so", 0.6178),
    ],
)
def test_an_old_bound_on_g_outlasts_an_extension(message, bound):
    old = jaxfa.load(FILES / "queue-v2.nc")
    stored = old.series | {name: x[0] for name, x in old.series.items() if name in ("means", "log_growth")}
    series = from_format_2(stored, warnings := (Caution("below-bound", message),), old.scgf)
    assert series["best bound"] == pytest.approx(bound, abs=1e-4)
    longer = jaxfa.extend(dataclasses.replace(old, series=series, warnings=warnings), queue(), time=40, progress=False)
    assert "below-bound" in dict(longer.warnings)


def test_a_built_in_model_on_a_graph_is_rebuilt_from_its_pair_control():
    model = built_in_model(jaxfa.load(FILES / "graph-v2.nc").model_identity)
    assert model == jaxfa.Ising(jaxfa.Lattice.from_neighbours(STAR), beta=0.25)


def test_a_control_that_was_being_balanced_keeps_its_shift():
    saved, model = read_checkpoint(FILES / "896e1e2" / "checkpoint"), jaxfa.FredricksonAndersen(14, 0.3)
    point, settings = next(name for name in saved.entries if "/" in name).split("/")[0], resolve(system_of(model))

    def control(further):
        entries = migrated(saved._replace(entries=saved.entries | further), saved.identity, settings).entries
        return flatten(settings.control)[1](entries[f"{point}/rounds/{EARLIER}"]["parameters"])

    plain, shifted = control({}), control({f"{point}/balancing": {"shift": np.array(2.0)}})
    for config, change in ((np.ones(14, int), 0), (np.eye(14, dtype=int)[0], 2)):
        assert shifted(config) - plain(config) == pytest.approx(change, abs=1e-4)


@pytest.mark.parametrize("gain, is_taken", [(-1, False), (1, True)])
def test_of_two_measuring_runs_the_one_that_grew_faster_is_kept(gain, is_taken):
    saved = read_checkpoint(FILES / "5483d58" / "checkpoint")
    first = saved.entries["-0.3#0/0/measuring"]
    second = {"-0.3#0/neutral/0/measuring": first | {"series.log_growth": first["series.log_growth"] + gain}}
    settings = resolve(system_of(MODEL))

    def growth(further):
        entries = migrated(saved._replace(entries=saved.entries | further), saved.identity, settings).entries
        return json.loads(str(entries[f"{FIRST_PART} -0.3#0"]["summary"]))["scgf_raw"]

    assert growth(second) > growth({}) if is_taken else growth(second) == growth({})


def test_a_lattice_model_has_the_digest_that_released_files_hold():
    class Own(jaxfa.LatticeModel):
        rate: float
        initial = moves = None

    lattices = jaxfa.Lattice((2, 3), open=True), jaxfa.Lattice.from_neighbours([[1], [0]])
    assert [digest(Own(lattice, 0.5)) for lattice in lattices] == ["1303ef5bda6afe67", "09d5329206edf011"]  # by 0.2.0
