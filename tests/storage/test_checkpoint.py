import errno
import os
import signal
import zipfile
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa.host.journal import Journal
from jaxfa.storage import checkpoint, checkpoint_file
from jaxfa.storage.checkpoint import chosen_in, open_checkpoint
from jaxfa.storage.checkpoint_file import FILE_NAME, Contents, read_checkpoint, write_checkpoint
from tests.commands import RUN, call, small_scan, spawn, wait

IDENTITY = {"L": 10, "s": (0.1, 0.2), "time": None}


class Counting(NamedTuple):
    count: int
    squares: np.ndarray


def count(journal, to, after_step=lambda count: None):
    def step(state):
        after_step(state.count)
        return None if state.count >= to else Counting(state.count + 1, np.arange(state.count + 1) ** 2)

    return journal.loop("0.1#0/counting", Counting, lambda: Counting(0, np.zeros(0)), step)


def saved_count(folder):
    return read_checkpoint(folder).entries["0.1#0/counting"]["count"]


def bits(results):
    def fields(result):
        arrays = (*result.history, result.control.phi, result.population, *jax.tree.leaves(result.series))
        return vars(result) | {
            "history": None,
            "population": None,
            "series": None,
            "control": [np.asarray(a).tobytes() for a in arrays],
        }

    return [fields(result) for result in results]


@pytest.fixture
def folder(tmp_path):
    with open_checkpoint(tmp_path, IDENTITY) as journal:
        count(journal, to=200)
    return tmp_path


def test_a_run_resumes_bit_for_bit_from_every_stage(tmp_path, monkeypatch):
    fields, snapshots = [0.1, -0.2], []
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "changed", lambda journal: snapshots.append(journal.entries))
        expected = bits(small_scan(fields))
    assert bits(small_scan(fields, checkpoint=tmp_path)) == expected

    # Take a middle and the last step of each stage.
    stages = {}
    for entries in snapshots:
        parts = {name.partition(".")[0] for entry in entries.values() for name in entry}
        is_burning_in = any(entry.get("is_burning_in") for entry in entries.values())
        stages.setdefault((*entries, *sorted(parts), is_burning_in), []).append(entries)
    assert len(stages) >= 4 * len(fields)
    finished = read_checkpoint(tmp_path)
    for steps in stages.values():
        for step in {len(steps) // 2, len(steps) - 1}:
            write_checkpoint(tmp_path, finished._replace(entries=steps[step]))
            assert bits(small_scan(fields, checkpoint=tmp_path)) == expected


KILLED_AT_STAGE = """
import os, signal, sys
from jaxfa.cli import main
from jaxfa.storage.checkpoint import Checkpoint

def changed(journal):
    name, _, field = sys.argv[1].partition(":")
    if field in journal.entries.get(name, ()):
        journal.save()
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.changed = changed
main(sys.argv[2:])
"""


@pytest.mark.long
def test_a_scan_survives_sigkill(tmp_path):
    line = f"{RUN} --s 0.1 -0.2 --devices 1 --json"
    resumable = f"{line} --checkpoint {tmp_path}/progress --out {tmp_path}/scan.nc"
    for stage in ("0.1#0/rounds:learning.history", "-0.2#0/rounds:measuring.step"):
        killed = wait(spawn(f"{stage} {resumable}", None, ("-c", KILLED_AT_STAGE)))
        assert killed.status == -signal.SIGKILL, killed.err
    assert len(jaxfa.load(tmp_path / "scan.nc")) == 1
    assert call(resumable)[:2] == (0, call(line).out)
    assert bits(jaxfa.load(tmp_path / "scan.nc")) == bits(small_scan([0.1, -0.2]))


def test_a_finished_run_computes_nothing_again(tmp_path, monkeypatch):
    expected = bits(small_scan([0.1, -0.2], checkpoint=tmp_path))
    monkeypatch.delattr("jaxfa.runs.engine.Engine.run")
    assert bits(small_scan([-0.2, 0.1], checkpoint=tmp_path)) == expected[::-1]


def test_progress_is_saved_every_minute_and_not_at_every_step(tmp_path, monkeypatch):
    seconds, on_disk = [0], []

    def one_second_passes(count):
        seconds[0] = count
        on_disk.append(int(saved_count(tmp_path)) if count else 0)

    monkeypatch.setattr(checkpoint, "time", type("Clock", (), {"monotonic": lambda: seconds[0]}))
    with open_checkpoint(tmp_path, IDENTITY) as journal:
        count(journal, 300, one_second_passes)
    assert (np.arange(301) - on_disk).max() < 60 and len(set(on_disk)) < 60


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("swallowed", [False, True])
def test_a_signal_saves_and_stops(tmp_path, number, swallowed):
    def interrupt(count):
        try:
            if count == 7:
                signal.raise_signal(number)
        except KeyboardInterrupt:
            if not swallowed:
                raise

    handler = signal.getsignal(number)
    stops = pytest.raises(KeyboardInterrupt, match=f"{number.name}; progress is saved")
    with stops, open_checkpoint(tmp_path, IDENTITY) as journal:
        count(journal, 100, interrupt)
    assert saved_count(tmp_path) == 7 + swallowed
    assert signal.getsignal(number) is handler


def test_a_failure_saves(tmp_path):
    with pytest.raises(ZeroDivisionError), open_checkpoint(tmp_path, IDENTITY) as journal:
        count(journal, 100, lambda count: 1 / (count - 7))
    assert saved_count(tmp_path) == 7


def assert_refused(folder, cause, identity=IDENTITY):
    before = (folder / FILE_NAME).read_bytes()
    with pytest.raises(jaxfa.FileError, match=cause), open_checkpoint(folder, identity):
        pass
    assert (folder / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize("kept", [0, 100, -1])
def test_a_truncated_checkpoint_is_refused(folder, kept):
    (folder / FILE_NAME).write_bytes((folder / FILE_NAME).read_bytes()[:kept])
    assert_refused(folder, "is truncated or corrupt")


def test_a_changed_bit_is_noticed(folder):
    content = bytearray((folder / FILE_NAME).read_bytes())
    content[content.index(b"squares.npy") + 200] ^= 1
    (folder / FILE_NAME).write_bytes(content)
    assert_refused(folder, "is truncated or corrupt")


def test_a_foreign_archive_is_refused(folder):
    zipfile.ZipFile(folder / FILE_NAME, "w").close()
    assert_refused(folder, "not a jaxfa checkpoint")


def test_a_newer_format_is_refused(folder):
    write_checkpoint(folder, Contents("", {}, {}, checkpoint_file.FORMAT_VERSION + 1))
    assert_refused(folder, "newer format")


def test_other_settings_are_named(folder):
    cause = "settings: L was 10 and is now 12; time was None and is now 5\\."
    assert_refused(folder, cause, IDENTITY | {"L": 12, "time": 5})


def test_a_checkpoint_in_use_is_refused(folder):
    with open_checkpoint(folder, IDENTITY):
        assert_refused(folder, "in use by a running job")


def test_states_of_another_shape_are_refused(folder):
    class Other(NamedTuple):
        cubes: np.ndarray

    with pytest.raises(jaxfa.FileError, match="no cubes"), open_checkpoint(folder, IDENTITY) as journal:
        journal.once("0.1#0/counting", Other, lambda: Other(np.zeros(0)))


def test_a_full_disk_stops_the_run_and_keeps_the_last_checkpoint(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxfa.RunError, match="No space"), open_checkpoint(folder, IDENTITY) as journal:
        count(journal, to=300)
    assert saved_count(folder) == 200
    assert set(os.listdir(folder)) <= {FILE_NAME, "lock"}


def test_a_resumed_run_keeps_the_defaults_that_it_began_with(tmp_path):
    with open_checkpoint(tmp_path, {"model": "East", "clones": 70, "control": "off"}) as journal:
        count(journal, to=1)
    assert chosen_in(tmp_path, "East") == {"clones": 70, "control": "off"}
    assert chosen_in(tmp_path, "Ising") == {}
