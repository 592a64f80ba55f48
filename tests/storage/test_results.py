import dataclasses
import errno
import json
import os
from pathlib import Path

import equinox as eqx
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxfa
from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.identity import Identity, identify
from jaxfa.host.atomic import write_atomically
from jaxfa.jumps.controls.edge import EdgePotential
from jaxfa.result import Average, FiniteTime, History, Result, Transition
from jaxfa.systems import built_in_model, system_of
from tests.commands import call, small_scan, spawn, wait
from tests.storage.models import STAR, Spins

VERSION_1 = Path(__file__).parents[1] / "files" / "results-v1.nc"

NAMES = ("mean", "profile", "structure_factor")
DTYPES = (None, np.float32, np.int8, np.float64)


class Network(eqx.Module):
    layers: eqx.nn.MLP
    sites: jax.Array

    def __call__(self, config):
        return self.layers(config[self.sites])


def network(seed, width=3):
    key = jax.random.key(seed)
    return Network(eqx.nn.MLP(4, "scalar", width, 1, key=key), jax.random.permutation(key, 4))


def randomised(control):
    generator = np.random.default_rng(0)
    return jax.tree.map(lambda x: jnp.asarray(generator.normal(size=x.shape)) if eqx.is_array(x) else x, control)


def shortened(series, n):
    return {name: np.asarray(x[n:] if x.ndim else x) for name, x in series.items()} | {f"text {n}": np.asarray("é")}


@pytest.fixture(scope="module")
def result():
    return small_scan([-0.2])[0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.nc"


@pytest.fixture
def mixed(result):
    """Points that differ in everything that has a length."""
    controls = [None, jaxfa.WindowPotential.zero(1), *(jaxfa.DomainPotential.zero(L, 3) for L in (9, 200))]
    return [
        dataclasses.replace(
            result,
            s=-0.1 * n,
            jumps=2**60 + n,
            control=randomised(control),
            population=(result.population[n:, n:] / 3).astype(DTYPES[n]) if n else None,
            series=shortened(result.series, n) if n else None,
            averages={name: Average(*np.random.default_rng(n).normal(size=(2, *[3] * n))) for name in NAMES[:n]},
            finite_time=tuple(FiniteTime(t + 0.5, n / 3, 0.1, (Caution("a", "b"),) * t) for t in range(n)),
            identity=Identity({"model": "A"}, "a", "b", np.full((n, 2), 7, DTYPES[n]), np.ones((n, n))) if n else None,
            history=History(*np.arange(3.0 * n).reshape(3, n) / 7),
            warnings=(Caution("code", "τ is too short"),) * n,
            settings=result.settings | {"seed": 2**64 - 1 - n, "time": 0.1 * n},
        )
        for n, control in enumerate(controls)
    ]


def as_run_of(model, result, seed):
    """The numbers of `result` under another model's identity, which spares compiling a run of that model."""
    identity = identify(system_of(model))
    settings = {k: v for k, v in result.settings.items() if k not in result.identity.fields} | identity.fields
    return dataclasses.replace(result, identity=identity, control=None, settings=settings | {"seed": seed})


def assert_same(loaded, original):
    for field in dataclasses.fields(Result):
        ours, theirs = getattr(loaded, field.name), getattr(original, field.name)
        if field.name == "control":
            assert eqx.tree_equal(ours, theirs)
        else:
            np.testing.assert_equal(ours, theirs, err_msg=field.name)
    kept = (jax.tree.leaves((each.population, each.series, each.identity)) for each in (loaded, original))
    np.testing.assert_equal(*([np.asarray(leaf).dtype for leaf in leaves] for leaves in kept))


def test_a_scan_comes_back_bit_for_bit(mixed, path):
    jaxfa.save(path, mixed)
    for loaded, original in zip(jaxfa.load(path), mixed, strict=True):
        assert_same(loaded, original)


def test_an_edge_control_comes_back_beside_a_longer_one(result, path):
    points = [dataclasses.replace(result, control=randomised(EdgePotential.zero(L, 4))) for L in (16, 90)]
    jaxfa.save(path, points)
    for loaded, original in zip(jaxfa.load(path), points, strict=True):
        assert_same(loaded, original)


def test_one_result_with_no_control_comes_back(mixed, path):
    jaxfa.save(path, mixed[0])
    assert_same(jaxfa.load(path), mixed[0])


def test_a_transition_comes_back(result, path):
    given = {"s_c": 0.1, "s_c_error": 0.2, "kappa": 0.3, "kappa_error": 0.4, "warnings": (Caution("a", "b"),)}
    jaxfa.save(path, Transition(**given, points=(result,)))
    loaded = jaxfa.load(path)
    assert {name: getattr(loaded, name) for name in given} == given
    assert_same(loaded.points[0], result)


def test_a_saved_control_starts_another_run(result, path):
    jaxfa.save(path, result)
    runs = [small_scan([-0.2], control=r.control, iterations=0)[0] for r in (result, jaxfa.load(path))]
    assert_same(*runs)


def test_a_loaded_result_is_extended_to_the_same_bits(result, path):
    jaxfa.save(path, result)
    assert_same(*(jaxfa.extend(each, time=30, progress=False) for each in (jaxfa.load(path), result)))


def test_the_series_is_compressed(result, path):
    jaxfa.save(path, [result] * 4)
    assert path.stat().st_size < 0.6 * 4 * sum(table.nbytes for table in result.series.values())


def test_withheld_values_come_back(result, path):
    finite = (FiniteTime(1.0, np.nan, np.nan, ()),)
    averages, settings = {"profile": Average(*np.full((2, 10), np.nan))}, {"withheld values": ["scgf", "profile"]}
    changes = {"scgf": np.nan, "scgf_error": np.nan, "averages": averages, "settings": result.settings | settings}
    jaxfa.save(path, original := dataclasses.replace(result, **changes, finite_time=finite))
    assert_same(jaxfa.load(path), original)
    assert jaxfa.load(path).withheld == ("scgf", "profile", "finite_time")


def test_a_built_in_model_on_a_graph_is_rebuilt_with_no_control_to_hold_its_table(result, path):
    model = jaxfa.Ising(jaxfa.Lattice.from_neighbours(STAR), beta=0.25)
    jaxfa.save(path, as_run_of(model, result, seed=0))
    assert built_in_model(jaxfa.load(path).model_identity) == model


def test_models_that_differ_in_an_array_alone_are_not_merged(result, path):
    densities = [0.3, 0.3, 0.3], [0.3, 0.3, 0.3], [0.1, 0.1, 0.5]
    runs = [as_run_of(Spins(jaxfa.Lattice(3), jnp.array(c)), result, seed) for seed, c in enumerate(densities)]
    jaxfa.save(path, runs)
    for first, same, other in (runs, jaxfa.load(path)):
        assert jaxfa.merge(first, same).jumps == 2 * result.jumps
        with pytest.raises(jaxfa.SettingError, match="different models"):
            jaxfa.merge(first, other)


@pytest.mark.long
def test_a_custom_control_is_rebuilt_from_a_template(result, path):
    jaxfa.save(path, dataclasses.replace(result, control=network(0)))
    plain = jaxfa.load(path)
    np.testing.assert_array_equal(plain.control[".sites"], network(0).sites)
    # Saving again without the template must lose nothing.
    jaxfa.save(path, plain, overwrite=True)
    assert eqx.tree_equal(jaxfa.load(path, template=network(1)).control, network(0))
    with pytest.raises(jaxfa.SettingError, match="template"):
        jaxfa.load(path, template=network(1, width=5))


def test_xarray_alone_can_evaluate_a_domain_control(mixed, path):
    jaxfa.save(path, mixed)
    point = xarray.load_dataset(path).isel(point=2)
    assert (point.s, point.seed) == (-0.2, 2**64 - 3)
    assert point.attrs["jax_version"] == jax.__version__
    spins, gaps = np.array([1, 0, 0, 1, 1, 0, 0, 0, 0]), [2, 0, 4]
    codes = sum(np.roll(spins, -j) << j for j in range(json.loads(point.control.item())["d"] + 1))
    U = point.control_phi[codes].sum() + point.control_gap_energy[gaps].sum() + point.control_count_energy[3]
    assert float(U) == pytest.approx(float(mixed[2].control(jnp.asarray(spins))), abs=1e-5)


def test_a_version_1_file_stays_readable():
    off, window, domain, custom = jaxfa.load(VERSION_1)
    assert (off.s, off.scgf, off.scgf_error, off.mean, off.jumps) == (-1, 10.5, 0.25, 17.0, 2**40)
    assert off.control is None and len(off.history.scgf) == 0
    assert off.warnings == (Caution("run-too-short", "raise the time"),)
    assert window.control.phi.tolist() == [0, 1, 2, 3] and window.history.variance.tolist() == [2, 3]
    np.testing.assert_allclose(domain.control.gap_energy(), np.arange(6) / 2)
    np.testing.assert_allclose(domain.control.count_energy()[1:], -np.arange(1, 7))
    assert custom.control[".weight"].tolist() == [[1, 2]] and custom.settings["seed"] == 2**63
    assert len(call(f"show {VERSION_1} --json").rows) == 4


def newer(path):
    jaxfa.storage.files.write(path, jaxfa.load(path), True, {"format_version": 99})


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["values"] = np.eye(3)


def without_a_variable(path):
    xarray.load_dataset(path).drop_vars("control_phi").to_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (newer, "newer format 99"),
        (plain_hdf5, "not a jaxfa result file"),
        (lambda path: xarray.Dataset({"s": 1}).to_netcdf(path, engine="scipy"), "not a jaxfa result file"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (without_a_variable, "corrupt"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(result, path, spoil, cause):
    jaxfa.save(path, result)
    spoil(path)
    with pytest.raises(jaxfa.FileError, match=f"scan.nc.*{cause}"):
        jaxfa.load(path)
    done = call(f"show {path}")
    assert done.status == 2 and cause in done.err


@pytest.mark.parametrize("results", [[], [1], 1.0])
def test_only_results_can_be_saved(results, path):
    with pytest.raises(jaxfa.SettingError, match="results"):
        jaxfa.save(path, results)


def test_a_file_is_not_replaced_unasked_even_if_it_appears_late(result, path):
    path.write_text("earlier")
    with pytest.raises(jaxfa.FileError, match="exists already"):
        jaxfa.save(path, result)
    with pytest.raises(jaxfa.FileError, match="not written"):
        write_atomically(path, b"later", overwrite=False)
    assert path.read_text() == "earlier"


def test_a_full_disk_spoils_nothing(result, path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxfa.FileError, match="No space"):
        jaxfa.save(path, result, overwrite=True)
    assert path.read_text() == "earlier" and os.listdir(path.parent) == [path.name]


def test_slow_libraries_wait_until_they_are_needed():
    code = "import sys, jaxfa.cli.commands; jaxfa.scan, jaxfa.load, jaxfa.rate_function, jaxfa.exact;"
    code += "print(*{'xarray', 'matplotlib', 'h5py'} & set(sys.modules))"
    assert wait(spawn("", program=("-c", code)))[:2] == (0, "\n")
