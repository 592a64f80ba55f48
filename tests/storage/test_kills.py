"""Runs that are killed at random moments, again and again, end with the bits of one that was left alone."""

import signal
import time

import numpy as np
import pytest

from tests.commands import spawn, wait

KILLS = 20
LINES = {
    "square": "run --shape 6 6 --s -0.1 0.05 --clones 100 --time 1e5",
    "transition": "transition --method cloning --L 48 --clones 100 --time 2.5e5",
}


@pytest.mark.long
@pytest.mark.parametrize("name", LINES)
def test_twenty_kills_change_no_bit(name, tmp_path):
    line, file, rng = f"{LINES[name]} --json", tmp_path / "checkpoint.zip", np.random.default_rng(0)
    expected, states = wait(spawn(line)), set()
    assert expected.status == 0, expected.err
    for _ in range(KILLS):
        before, process = file.exists() and file.stat().st_mtime_ns, spawn(f"{line} --checkpoint {tmp_path}")
        while process.poll() is None and before == (file.exists() and file.stat().st_mtime_ns):
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 1))
        process.kill()
        assert wait(process).status == -signal.SIGKILL
        states.add(file.read_bytes())
    assert len(states) == KILLS
    assert wait(spawn(f"{line} --checkpoint {tmp_path}"))[:2] == (0, expected.out)
