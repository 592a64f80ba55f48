"""How much more memory this process can take before it is killed or refused."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

PROCESS, MOST_MAPPINGS = Path("/proc/self"), Path("/proc/sys/vm/max_map_count")
# For each version of cgroups: the files of the limit and of the use, and the prefix of a subtree's statistics.
CGROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


def _cgroups() -> Iterator[tuple[str, Path]]:
    """The version and the folder of this process's memory cgroup, and of each one above it."""
    try:
        memberships, mounts = ((PROCESS / name).read_text(errors="replace") for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    groups = {}
    for line in memberships.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in mounts.splitlines():
        mount, _, file_system = line.partition(" - ")
        # In a container, only the part of the tree below `root` is mounted.
        version, (root, folder) = file_system.split(" ")[0], mount.split(" ")[3:5]
        if version in groups and groups[version].is_relative_to(root):
            own = groups[version].relative_to(root)
            yield from ((version, folder / group) for group in (own, *own.parents))


def _room_in_cgroups() -> Iterator[int]:
    for version, folder in _cgroups():
        limit, use, prefix = CGROUP_FILES[version]
        # With no limit the file is missing, or says "max".
        with contextlib.suppress(OSError, ValueError):
            room = int((folder / limit).read_text()) - int((folder / use).read_text())
            # Cached files count as use, but the kernel drops them before it kills.
            with contextlib.suppress(OSError):
                statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                room += sum(int(statistics.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
            yield room


def _room_in_process() -> Iterator[int]:
    """Under `ulimit -v` and `ulimit -d`, which count what is mapped, whether or not it is in use."""
    # Linux and FreeBSD have these.
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for resource, use in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - use


def available_bytes(device: Any = None) -> int:
    """The least that is free on the machine, on a local JAX `device`, and under SLURM, a container or `ulimit`."""
    room = [psutil.virtual_memory().available, *_room_in_cgroups(), *_room_in_process()]
    statistics = {} if device is None else device.memory_stats() or {}
    if statistics.get("bytes_limit", 0) > 0:
        room.append(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    return max(0, min(room))


def make_room_for_code() -> None:
    """Have JAX forget its programs if they take half of the mappings that Linux allows. At the limit XLA crashes.

    Each small loop of a program has mappings of its own, so some tens of models or sizes would reach it.
    """
    with contextlib.suppress(OSError):
        if 2 * (PROCESS / "maps").read_bytes().count(b"\n") > int(MOST_MAPPINGS.read_text()):
            jax.clear_caches()
