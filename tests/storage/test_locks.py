"""A checkpoint's lock never outlives its job."""

import errno
import os
import signal

import pytest

from tests.commands import RUN, call, spawn, wait

fcntl = pytest.importorskip("fcntl")

KILLED_ON_ANOTHER_NODE = """
import errno, fcntl, os, signal, socket, sys
from jaxfa.storage.checkpoint import open_checkpoint

def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")

fcntl.flock, socket.gethostname = flock, lambda: "another-node"
with open_checkpoint(sys.argv[1], {}):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def fail_with(number, monkeypatch):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_without_flock_a_killed_job_does_not_lock_out_its_successor(tmp_path, monkeypatch):
    killed = wait(spawn(str(tmp_path), program=("-c", KILLED_ON_ANOTHER_NODE)))
    assert killed.status == -signal.SIGKILL, killed.err
    fail_with(errno.ENOSYS, monkeypatch)
    done = call(f"{RUN} --s 0.1 --checkpoint {tmp_path}")
    assert done.status == 0, done.err
    assert "without flock" in killed.err


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_run_that_cannot_lock_says_so_and_saves(tmp_path, number, monkeypatch, caplog):
    fail_with(number, monkeypatch)
    assert call(f"{RUN} --s 0.1 --checkpoint {tmp_path}").status == 0
    assert "without flock" in caplog.text and (tmp_path / "checkpoint.zip").exists()


def test_any_other_failure_to_lock_is_refused(tmp_path, monkeypatch):
    fail_with(errno.EIO, monkeypatch)
    done = call(f"{RUN} --s 0.1 --checkpoint {tmp_path}")
    assert done.status == 2 and "cannot be written and locked" in done.err
