"""What release 896e1e2 documented still works, and the files that it wrote still open.

The tables are a record of that release, so never edit them. They allow additions, and nothing else.
"""

import functools
import inspect
import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfa
from tests.commands import MODEL, OPTIONS, RUN, call, small_scan
from tests.statistics import assert_agrees

RELEASED = Path(__file__).parent / "files" / "896e1e2"

RUN_KEYWORDS = (
    "key, clones=400, time=None, control=None, d=None, update=None, iterations=None, damping=None, backend=None, "
    "devices=None, checkpoint=None, progress=True"
)
RESULT = "s scgf scgf_error scgf_raw mean mean_error mean_raw relaxation_time jumps warnings control history settings"
TRANSITION = "s_c s_c_error kappa kappa_error warnings points"
SIGNATURES = {
    "FredricksonAndersen": "L, c=0.3",
    "East": "L, c=0.3",
    "Exclusion": "L, particles, right=1, left=1, observable='activity'",
    "Model.initial": "self, key",
    "Model.rates": "self, config",
    "Model.apply": "self, config, move",
    "Model.increments": "self, config",
    "Model.integrand": "self, config",
    "Model.log_equilibrium": "self, config",
    "Model.confined": "self, key, extent",
    "RingModel.local_rates": "self, window",
    "RingModel.local_increments": "self, window",
    "RingModel.local_integrand": "self, window",
    "WindowPotential": "phi",
    "WindowPotential.zero": "d",
    "WindowPotential.change_table": "self, model",
    "DomainPotential.zero": "L, d",
    "DomainPotential.gap_energy": "self",
    "DomainPotential.count_energy": "self",
    "estimate": "model, s, *, key, **options",
    "scan": f"model, s, *, {RUN_KEYWORDS}, on_result=None",
    "transition": f"model, *, {RUN_KEYWORDS}",
    "trajectory": "model, result, *, key, time, frames=1000, backend=None",
    "rate_function": "results, *, tolerance=None",
    "save": "path, results, *, overwrite=False",
    "load": "path, *, template=None",
    "Result": f"*, {', '.join(RESULT.split())}",
    "Transition": f"*, {', '.join(TRANSITION.split())}",
    "SettingError": "setting, cause",
    "exact.solve": "model, s, *, symmetry=True, progress=False",
    "exact.transition": "model, *, progress=False",
    "exact.bias_coefficient": "solution, control=None",
    "interface.solve": "lam, *, L, c=0.3",
    "interface.state": "lam, *, L, c=0.3",
    "interface.scgf": "lam, *, L, c=0.3",
    "interface.peak": "*, L, c=0.3",
    "interface.continuum_limit": "c=0.3",
    "interface.lattice_limit": "c=0.3",
    "interface.Continuum": "L, c=0.3",
    "interface.Continuum.psi": "self, mu",
    "interface.Continuum.psi_0": "self, mu",
    "interface.Continuum.psi_1": "self, mu",
    "interface.Continuum.scgf": "self, lam",
    "interface.Continuum.crossing": "self",
    "analysis.fit_scaling": "s, mean, mean_error=None, *, L, windows=None, background=(), scgf=None, scgf_error=None",
    "analysis.scaling_form": "s, *, L, A, B, kappa, s_c",
    "analysis.fit_exponent": "L, kappa, kappa_error=None",
    "analysis.couplings": "control, L",
    "analysis.pair_potential": "control, L",
    "cloning.make_process": "model, s, control=None",
    "cloning.make_population": "model, key, clones, extent=None",
    "cloning.advance": "process, population, key, steps",
    "cloning.resample": "population, key",
    "cloning.evolve": "process, population, key, steps, intervals, *, select=True, mesh=None",
    "feedback.fixed_point_update": "model, control, paths",
    "feedback.lineage_update": "model, control, paths, damping=0.5, lag=16",
    "feedback.moment_update": "model, control, paths, damping=1.0",
    "feedback.variance_update": "model, control, s, paths, spacing, learning_rate=1.0",
}
# Scripts unpack these, so even a new field would break them.
TUPLES = {
    "cloning.Population": "configs log_weights",
    "cloning.Record": "log_growth ancestors observable jumps spread mergers",
    "feedback.Paths": "configs log_weights ancestors",
    "interface.State": "scgf mean_width susceptibility gap distribution resolved",
    "interface.Peak": "lambda_max log_kappa_eff",
    "interface.Limit": "mu alpha lambda_star",
    "interface.Crossing": "mu psi lambda_star A B log_kappa",
}
ERRORS = {"SettingError": ValueError, "ModelError": ValueError, "FileError": Exception, "RunError": RuntimeError}

MODEL_FLAGS = {
    "--model": ["fa", "east", "asep"],
    "--L": ["10", "1e1"],
    "--c": ["0.3"],
    "--particles": ["3"],
    "--right": ["0.5"],
    "--left": ["0.5"],
    "--observable": ["activity", "current"],
}
FIELD_FLAGS = {"--s": ["-1e-3 -.5 2"], "--sL": ["-1e-3 -.5 2"]}
CLONING_FLAGS = {
    "--clones": ["100", "1e3"],
    "--time": ["1e4"],
    "--control": ["off", "window", "domain"],
    "--d": ["2"],
    "--update": ["fixed-point", "lineage", "variance"],
    "--iterations": ["0"],
    "--damping": ["0.5"],
    "--seed": ["18446744073709551615"],
    "--out": ["scan.nc"],
    "--overwrite": [""],
    "--checkpoint": ["progress"],
    "--backend": ["cpu", "gpu", "tpu"],
    "--devices": ["2"],
    "--distributed": ["slurm", "0/2@127.0.0.1:45000"],
}
# For each command: what it requires, and its flags with their values.
COMMANDS = {
    "run": ("--L 10 --s 1", MODEL_FLAGS | FIELD_FLAGS | CLONING_FLAGS),
    "exact": ("--L 10 --s 1", MODEL_FLAGS | FIELD_FLAGS),
    "transition": ("--L 10", MODEL_FLAGS | CLONING_FLAGS | {"--method": ["exact", "cloning"]}),
    "interface": ("", {"--c": ["0.3"], "--L": ["10"]}),
    "show": ("scan.nc", {}),
    "plot": ("scan.nc --out scan.png", {"--out": ["scan.pdf"]}),
}
RUN_FIELDS = "s scgf scgf_error scgf_raw mean mean_error jumps warnings settings"
JSON_FIELDS = {
    f"{RUN} --s 0.1": RUN_FIELDS,
    "exact --L 10 --s 0.1": "s scgf mean variance",
    "transition --L 10": "s_c kappa",
    "interface": "mu alpha lambda_star",
    "interface --L 10000": "mu alpha lambda_star lambda_max kappa_eff log_kappa_eff",
    "show scan.nc": RUN_FIELDS,
    "plot scan.nc --out scan.png": "image",
}
SETTINGS = "model L c clones time control d update iterations damping seed backend devices dtype interval lag"


@pytest.fixture(autouse=True)
def among_copies(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def find(name):
    return functools.reduce(getattr, name.split("."), jaxfa)


def assert_keeps(names, released):
    """The released names are all there, in their order."""
    assert [name for name in names if name in released] == list(released)


def assert_has(value, names):
    assert [name for name in names.split() if not hasattr(value, name)] == []


def assert_holds(now, released):
    """`now` has every value of the `released` JSON, and perhaps more fields."""
    assert_keeps(now, released)
    for name, value in released.items():
        if isinstance(value, dict):
            assert {key: now[name][key] for key in value} == value
        else:
            assert now[name] == value, name


def json_lines(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_takes_its_released_arguments(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(find(name))
    assert_keeps(now.parameters, released)
    for place, old in enumerate(released.values()):
        new = now.parameters[old.name]
        assert new.kind == old.kind, old
        assert old.default is old.empty or new.default == old.default, old
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now.parameters)[place] == old.name, old
    # No new argument is required.
    now.bind(
        **{old.name: None for old in released.values() if old.default is old.empty and old.kind != old.VAR_KEYWORD}
    )


def test_a_star_import_gives_the_released_names():
    names = {name.split(".")[0] for name in [*SIGNATURES, *TUPLES, *ERRORS, "JaxfaError"]}
    imported = {}
    exec("from jaxfa import *", imported)
    assert names <= set(imported)


@pytest.mark.parametrize("name", TUPLES)
def test_a_tuple_is_built_and_unpacked_as_released(name):
    fields = {field: float(place) for place, field in enumerate(TUPLES[name].split())}
    for built in (find(name)(*fields.values()), find(name)(**fields)):
        assert [*built] == [getattr(built, field) for field in fields] == [*fields.values()]


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_is_caught_by_its_released_bases(name):
    assert issubclass(find(name), jaxfa.JaxfaError) and issubclass(find(name), ERRORS[name])


def test_a_setting_error_has_its_setting_and_cause():
    with pytest.raises(jaxfa.SettingError) as caught:
        jaxfa.East(10, c=2)
    assert caught.value.setting == "c" and "between 0 and 1" in caught.value.cause


def test_a_model_needs_only_its_released_members():
    class Ring(jaxfa.RingModel):
        L: int

        def initial(self, key):
            return jax.numpy.zeros(self.L, int)

        def local_rates(self, window):
            return 0.5

    class General(jaxfa.Model):
        max_rate: float = 0.5

        def initial(self, key):
            return jax.numpy.zeros(4, int)

        def rates(self, config):
            return jax.numpy.full(4, 0.5)

        def apply(self, config, move):
            return config.at[move].set(1 - config[move])

    assert (Ring(4).reach, Ring(4).flips, General().max_integrand) == (1, ((0,),), 0)
    # The flips are a Poisson process of rate 2.
    for model in (Ring(4), General()):
        assert jaxfa.exact.solve(model, 0.3).scgf == pytest.approx(2 * np.expm1(-0.3))


def test_the_pure_pieces_give_their_released_types():
    cloning, key = jaxfa.cloning, jax.random.key(0)

    def use():
        process, start = cloning.make_process(MODEL, 0.1), cloning.make_population(MODEL, key, 7)
        assert isinstance(process, cloning.Process) and jax.numpy.shape(process.clock_rate) == ()
        for population, record in (cloning.advance(process, start, key, 3), cloning.evolve(process, start, key, 3, 2)):
            assert isinstance(population, cloning.Population) and isinstance(record, cloning.Record)
            assert [part.shape for part in (*population, *record)] == [(7, 10), (7,), (), (7,), (7,), (7,), (), ()]
        (configs, log_weights), parents = cloning.resample(start, key)
        assert (configs.shape, log_weights.shape, parents.shape) == ((7, 10), (7,), (7,))

    jax.eval_shape(use)


def test_what_the_verbs_return_has_its_released_fields():
    results = small_scan([0.1, -0.2], time=5)
    assert_has(results[0], RESULT)
    assert results[0].history._fields == ("scgf", "variance", "change")
    assert results[0].warnings[0]._fields == ("code", "message")
    assert set(SETTINGS.split()) <= set(results[0].settings)
    times, configs = jaxfa.trajectory(MODEL, results[0], key=jax.random.key(0), time=5, frames=4)
    assert (times.shape, configs.shape) == ((4,), (4, 10))
    assert_has(jaxfa.rate_function(results), "s mean mean_error rate rate_error gap resolved")
    assert_has(jaxfa.DomainPotential.zero(10, 2).window, "phi")
    assert jaxfa.analysis.couplings(results[0].control, 10)._fields == ("A", "J12", "J13", "C")


def test_the_solvers_and_fits_give_their_released_fields():
    solution = jaxfa.exact.solve(MODEL, 0.1)
    assert isinstance(solution, jaxfa.exact.Solution)
    assert_has(solution, "s scgf mean variance gap symmetric_gap configs p_end p_ave potential control")
    peak = jaxfa.exact.transition(MODEL)
    assert isinstance(peak, jaxfa.exact.Transition)
    assert_has(peak, "s_c kappa")
    assert_has(jaxfa.interface.Peak(0.1, 1.0), "kappa_eff")
    s = np.linspace(0.05, 0.15, 9) / 20
    mean = 20 * (0.2 - 0.1 * np.tanh((20 * s - 0.1) / 0.03))
    fit = jaxfa.analysis.fit_scaling(s, mean, L=20)
    assert_has(fit, "A A_error B B_error kappa kappa_error s_c s_c_error reduced_chi_squared mean variance")
    assert_has(jaxfa.analysis.fit_exponent([24, 36, 48], [1.8, 6.3, 22.0]), "alpha alpha_error")


def test_results_built_from_the_released_fields_are_saved_and_shown():
    points = [jaxfa.Result(**{name: getattr(r, name) for name in RESULT.split()}) for r in jaxfa.load("scan.nc")]
    numbers = {"s_c": 0.01, "kappa": 0.4, "s_c_error": 0.001, "kappa_error": 0.02}
    jaxfa.save("peak.nc", jaxfa.Transition(**numbers, warnings=(), points=tuple(points)))
    assert_has(jaxfa.load("peak.nc"), TRANSITION)
    assert [point.scgf for point in jaxfa.load("peak.nc").points] == [point.scgf for point in points]
    (row,) = call("show peak.nc --json").rows
    assert_holds(row, numbers | {"warnings": []})


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_its_released_flags_and_values(command):
    required, flags = COMMANDS[command]
    for flag, values in (flags | {"--json": [""]}).items():
        rest = re.sub(rf"{'--s' if flag == '--sL' else flag} \S+", "", required)
        for value in values:
            # Unknown flags are reported last and together, so this parses everything and runs nothing.
            done = call(f"{command} {rest} {flag} {value} --unknown")
            assert done.status == 2 and "unrecognized arguments: --unknown" in done.err, (flag, value)


@pytest.mark.parametrize("line", JSON_FIELDS)
def test_a_command_prints_its_released_fields(line):
    done = call(f"{line} --json")
    assert done.status == 0 and done.rows
    for row in done.rows:
        assert_keeps(row, JSON_FIELDS[line].split())


def test_flags_that_are_left_out_have_their_released_defaults():
    (row,) = call(f"{RUN} --s 0.1 --json").rows
    defaults = {"model": "FredricksonAndersen", "c": 0.3, "update": "fixed-point", "seed": 0, "devices": 1}
    assert row["settings"].items() >= (OPTIONS | defaults).items()
    for short, defaults in [
        ("exact --model asep --L 6 --particles 2 --s 0.1", "--right 1 --left 1 --observable activity"),
        ("transition --L 10", "--method exact"),
        ("interface", "--c 0.3"),
    ]:
        assert call(f"{short} --json").rows == call(f"{short} {defaults} --json").rows != []


def test_the_released_result_file_gives_what_its_run_printed():
    shown = call("show scan.nc --json")
    assert shown.status == 0
    for result, row, printed in zip(jaxfa.load("scan.nc"), shown.rows, json_lines("scan.json"), strict=True):
        assert_holds(row, printed)
        assert_holds({name: getattr(result, name) for name in printed}, printed | {"warnings": ()})
        assert len(result.history.scgf) == printed["settings"]["iterations"]
        solution = jaxfa.exact.solve(jaxfa.FredricksonAndersen(14, 0.3), result.s)
        assert jaxfa.exact.bias_coefficient(solution, result.control) < jaxfa.exact.bias_coefficient(solution) / 10


def test_the_released_checkpoint_carries_on_without_learning_again():
    with zipfile.ZipFile("checkpoint/checkpoint.zip") as archive:
        saved = {name: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist() if name.endswith(".npy")}
    done = call(f"{Path('command.txt').read_text()} --checkpoint checkpoint --out resumed.nc --json")
    assert done.status == 0, done.err
    assert_holds(done.rows[0], *json_lines("finished.json"))

    results = jaxfa.load("resumed.nc")
    solution = jaxfa.exact.solve(jaxfa.FredricksonAndersen(14, 0.3), 0.2 / 14)
    assert_agrees(results[1], solution.scgf, solution.mean)
    assert results[1].scgf_error < 2e-5 and results[1].settings["time"] == 400_000
    for result, entry in zip(results, [f"{0.1 / 14}#0", f"{0.2 / 14}#0/learning"], strict=True):
        np.testing.assert_array_equal(np.transpose(result.history), saved[f"{entry}/history.npy"])
        parameters = np.concatenate(jax.tree.leaves(eqx.filter(result.control, eqx.is_inexact_array)))
        np.testing.assert_array_equal(parameters, saved[f"{entry}/parameters.npy"])
