"""A damaged file gives the original numbers or a FileError, and never hangs."""

import collections
import faulthandler
import hashlib
import shutil
import time
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import xarray

import jaxfa
from jaxfa.storage.checkpoint_file import FILE_NAME, read_checkpoint
from jaxfa.storage.layout import from_dataset
from tests.commands import call, small_scan, spawn, wait

RELEASED = Path(__file__).parents[1] / "files" / "896e1e2" / "scan.nc"
COUNTS = [20, pytest.param(200, marks=pytest.mark.long)]


@pytest.fixture(autouse=True)
def deadline():
    """A loop inside HDF5 ignores signals, so only this can end it."""
    faulthandler.dump_traceback_later(1200, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    jaxfa.save(folder / "scan.nc", small_scan([0.1, -0.2], checkpoint=folder))
    return folder


@pytest.fixture
def path(originals, tmp_path):
    return Path(shutil.copy(originals / "scan.nc", tmp_path))


def changed_byte(content, generator):
    changed = bytearray(content)
    changed[generator.integers(len(content))] ^= int(generator.integers(1, 256))
    return changed


def truncated(content, generator):
    return content[: generator.integers(len(content))]


def outcomes(path, load, spoil, count):
    """How often a spoiled file is refused, and how often it loads the same or something different."""
    content, expected, generator = path.read_bytes(), load(), np.random.default_rng(0)
    tally = collections.Counter()
    for _ in range(count):
        path.write_bytes(spoil(content, generator))
        try:
            tally["same" if load() == expected else "different"] += 1
        except jaxfa.FileError:
            tally["refused"] += 1
    print(dict(tally))
    return tally


def fields(results):
    names = ("s", "scgf", "scgf_error", "scgf_raw", "mean", "mean_error", "mean_raw", "jumps", "warnings", "settings")
    return [
        [getattr(r, name) for name in names]
        + [np.asarray(x).tobytes() for x in jax.tree.leaves((r.control, r.history))]
        for r in results
    ]


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("spoil", [changed_byte, truncated])
def test_a_damaged_result_file_is_refused(path, spoil, count):
    assert outcomes(path, lambda: fields(jaxfa.load(path)), spoil, count) == {"refused": count}


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("spoil", [changed_byte, truncated])
def test_a_damaged_checkpoint_is_refused_or_unchanged(originals, tmp_path, spoil, count):
    def load():
        run_id, identity, entries = read_checkpoint(tmp_path)[:3]
        arrays = {(name, f): (x.dtype, x.shape, x.tobytes()) for name in entries for f, x in entries[name].items()}
        return run_id, identity, arrays

    tally = outcomes(Path(shutil.copy(originals / FILE_NAME, tmp_path)), load, spoil, count)
    assert tally["different"] == 0 < tally["refused"]


def test_a_flipped_bit_in_a_number_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[content.index(np.array([r.scgf for r in jaxfa.load(path)]).tobytes()) + 6] ^= 1
    path.write_bytes(content)
    done = call(f"show {path}")
    assert (done.status, done.out) == (2, "") and "checksum does not match" in done.err


def zeroed(content):
    return content[:512] + bytes(512) + content[1024:]


@pytest.mark.parametrize(
    "spoil",
    [
        zeroed,
        lambda content: content[:-78],  # just the checksum is lost
        lambda content: content[:-78] + bytes(78),
        lambda content: content + b"\n",
        lambda content: content.replace(b"SHA-256", b"SHA-257"),
    ],
)
def test_hdf5_never_sees_a_damaged_new_file(path, spoil, monkeypatch):
    path.write_bytes(spoil(path.read_bytes()))
    monkeypatch.setattr(h5py, "File", lambda *_, **__: pytest.fail("parsed here"))
    monkeypatch.setattr("subprocess.run", lambda *_, **__: pytest.fail("taken for format 1"))
    with pytest.raises(jaxfa.FileError, match="checksum"):
        jaxfa.load(path)


def test_a_new_file_that_lost_both_signs_of_its_checksum_is_not_taken_for_an_old_one(path):
    path.write_bytes(path.read_bytes()[:-78].replace(b"SHA-256", b"SHA-257"))
    with pytest.raises(jaxfa.FileError, match="checksum is missing"):
        jaxfa.load(path)


def test_the_checksum_is_as_documented_and_no_obstacle_to_xarray(path):
    content = path.read_bytes()
    assert content[-78:].decode() == f"\njaxfa sha256 {hashlib.sha256(content[:-78]).hexdigest()}"
    assert xarray.load_dataset(path).scgf.values.tolist() == [result.scgf for result in jaxfa.load(path)]


@pytest.mark.long
def test_a_format_1_file_on_which_hdf5_loops_is_refused(tmp_path):
    content = RELEASED.read_bytes()
    # HDF5 walks its heap of strings by the sizes of the objects, and a size of 0 gets it nowhere.
    heap = content.index(b"GCOL")
    (tmp_path / "scan.nc").write_bytes(content[: heap + 16] + bytes(512) + content[heap + 528 :])
    start = time.monotonic()
    done = wait(spawn(f"show {tmp_path}/scan.nc"))
    assert done.status == 2 and "scan.nc is corrupt: HDF5 crashed or got stuck" in done.err
    assert time.monotonic() - start < 60


@pytest.mark.long
@pytest.mark.parametrize("start", range(512, 27_000, 2048))
def test_a_zeroed_sector_of_a_format_1_file_is_refused_unless_it_held_only_numbers(tmp_path, start):
    content, path = RELEASED.read_bytes(), tmp_path / "scan.nc"
    path.write_bytes(content[:start] + bytes(512) + content[start + 512 :])
    # Only the values of a variable can change unnoticed, and then to just what its bytes say.
    with h5py.File(RELEASED) as file:
        places = {name: each.id.get_offset() for name, each in file.items() if each.dtype.kind in "fiu"}
    expected = xarray.load_dataset(RELEASED)
    for name in expected.variables.keys() & places.keys():
        values = expected[name].values
        changed = np.frombuffer(path.read_bytes(), values.dtype, values.size, places[name]).reshape(values.shape)
        expected[name] = expected[name].copy(data=changed)
    try:
        loaded = jaxfa.load(path)
    except jaxfa.FileError as error:
        assert "corrupt" in str(error)
    else:
        np.testing.assert_equal(fields(loaded), fields(from_dataset(expected, None)))


def test_a_reader_that_cannot_start_does_not_blame_the_file(monkeypatch):
    monkeypatch.setattr("sys.executable", shutil.which("false"))
    with pytest.raises(jaxfa.RunError, match="did not start"):
        jaxfa.load(RELEASED)
