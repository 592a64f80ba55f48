"""The memory that is free, on mock cgroup trees and devices."""

from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest

import jaxfa
from jaxfa.compilation import Compiled
from jaxfa.host import memory
from tests.commands import spawn, wait

MB = 10**6


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with 1000 MB free. The function gives it the cgroups of a process, one mount, and their files."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000 * MB))
    monkeypatch.setattr(memory, "PROCESS", tmp_path)

    def make(memberships, root, file_system, files):
        (tmp_path / "cgroup").write_text(memberships)
        mounts = f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:9 {root} {tmp_path}/tree rw shared:4 - {file_system}\n"
        (tmp_path / "mountinfo").write_text(mounts)
        for name, content in files.items():
            (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "tree" / name).write_text(f"{content}\n")

    return make


def slurm_job(machine, limit):
    files = {"job/step/memory.max": "max", "job/step/memory.current": 90 * MB}
    files |= {"job/memory.max": limit, "job/memory.current": 100 * MB}
    files |= {"job/memory.stat": f"anon {70 * MB}\nactive_file {10 * MB}\ninactive_file {20 * MB}"}
    files |= {"other/memory.max": 1, "other/memory.current": 0}
    machine("0::/job/step\n", "/", "cgroup2 cgroup2 rw", files)


@pytest.mark.parametrize("limit, free", [(300 * MB, 230), (50 * MB, 0), (5000 * MB, 1000), ("max", 1000)])
def test_a_version_2_limit_on_a_parent_group_counts_and_cached_files_do_not(machine, limit, free):
    slurm_job(machine, limit)
    assert memory.available_bytes() == free * MB


@pytest.mark.parametrize("root, folder", [("/", "docker/7f/"), ("/docker/7f", "")])
@pytest.mark.parametrize("limit, free", [(300 * MB, 220), (2**63 - 4096, 1000)])
def test_a_version_1_limit_counts_from_outside_and_inside_a_container(machine, root, folder, limit, free):
    files = {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": 100 * MB}
    files |= {"memory.stat": f"inactive_file {MB}\ntotal_inactive_file {20 * MB}"}
    files = {folder + name: content for name, content in files.items()}
    machine("5:cpu,cpuacct:/other\n4:memory:/docker/7f\n0::/\n", root, "cgroup cgroup rw,memory", files)
    assert memory.available_bytes() == free * MB


@pytest.mark.parametrize(
    "statistics, free",
    [
        (None, 1000),
        ({}, 1000),
        ({"bytes_limit": 500 * MB, "bytes_in_use": 100 * MB}, 400),
        ({"bytes_limit": 10**10}, 1000),
    ],
)
def test_a_device_counts_where_it_reports_its_memory(machine, statistics, free):
    assert memory.available_bytes(SimpleNamespace(memory_stats=lambda: statistics)) == free * MB


def test_the_exact_solver_refuses_what_the_job_cannot_hold(machine):
    slurm_job(machine, 75 * MB)
    with pytest.raises(jaxfa.SettingError, match="would not fit"):
        jaxfa.exact.solve(jaxfa.East(19, 0.27), 0.1)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs Linux")
@pytest.mark.parametrize("limit, use", [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_limit_of_the_process_counts(limit, use):
    code = f"""
import psutil
from jaxfa.host.memory import available_bytes
process = psutil.Process()
process.rlimit(psutil.{limit}, (process.memory_info().{use} + {100 * MB},) * 2)
print(free := available_bytes())
bytearray(free - {5 * MB})
"""
    done = wait(spawn("", program=("-c", code)))
    assert done.status == 0 and 95 * MB < int(done.out) <= 100 * MB, done.err


def test_this_machine_has_some_memory():
    assert 0 < memory.available_bytes() <= psutil.virtual_memory().total


@pytest.mark.long  # the quick tests after it would have to trace everything again
@pytest.mark.skipif(not memory.MOST_MAPPINGS.exists(), reason="needs Linux")
def test_compiled_code_is_dropped_only_when_its_mappings_near_the_limit(monkeypatch, tmp_path):
    def mappings():
        return len((memory.PROCESS / "maps").read_bytes().splitlines())

    programs = [Compiled(lambda x, n=n: jax.numpy.sin(x) + n) for n in range(40)]
    for program in programs:
        program(np.ones(3))
    before = mappings()
    monkeypatch.setattr(memory, "MOST_MAPPINGS", tmp_path / "limit")
    for limit, is_dropped in ((3 * before, False), (before + 100, True)):
        memory.MOST_MAPPINGS.write_text(f"{limit}\n")
        memory.make_room_for_code()
        assert (mappings() < before - len(programs)) == is_dropped
    assert programs[2](np.zeros(3)).tolist() == [2, 2, 2]
