"""Two processes on this machine, of which one alone has a problem or another value."""

import re
import socket
import textwrap
import time
from pathlib import Path

import pytest

from tests.commands import RUN, spawn, wait

SHORT_OF_MEMORY = """
import sys, types, psutil
from jaxfa.cli import main

if sys.argv[-1].startswith("{rank}/"):
    psutil.virtual_memory = lambda: types.SimpleNamespace(available=1000)
sys.exit(main())
"""

AGREEING = """
import numpy as np
from jaxfa import SettingError
from jaxfa.host.hosts import failing_together, from_first_host

first = np.array([[-0.0, 1 / 3, np.nan]])
agreed = from_first_host(first + 1 if rank else first)
assert (agreed.shape, agreed.tobytes()) == (first.shape, first.tobytes())
try:
    with failing_together():
        if rank:
            raise SettingError("clones", "too many: use fewer")
except SettingError as error:
    print(error, file=sys.stderr)
"""


def on_two_hosts(code, line):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    processes = [spawn(line.format(rank=rank, address=address), program=("-c", code)) for rank in (0, 1)]
    try:
        return [wait(process) for process in processes]
    finally:
        processes[1].kill()


@pytest.mark.parametrize("rank", [pytest.param(0, marks=pytest.mark.long), 1])
@pytest.mark.long
def test_one_host_that_lacks_memory_says_so_and_stops_the_other(rank):
    start = time.monotonic()
    line = f"{RUN} --s -0.2 --distributed {{rank}}/2@{{address}}"
    hosts = on_two_hosts(SHORT_OF_MEMORY.format(rank=rank), line)
    assert hosts[rank].status == 2 and hosts[1 - rank].status != 0
    assert "--clones" in hosts[0].err + hosts[1].err
    assert time.monotonic() - start < 90  # JAX by itself gives up on a silent host after 100 seconds


def test_hosts_joined_as_in_the_manual_share_values_and_refusals():
    page = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    recipe = textwrap.dedent(re.search(r"^    import jax\n(?:(?:    .*)?\n)+", page, re.MULTILINE)[0])
    code = f"import sys\nrank, count, address = int(sys.argv[1]), 2, sys.argv[2]\n{recipe}{AGREEING}"
    first, second = on_two_hosts(code, "{rank} {address}")
    assert first.status == second.status == 0, first.err + second.err
    assert "clones: on host 1, too many: use fewer" in first.err and "clones: too many: use fewer" in second.err
