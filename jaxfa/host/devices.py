"""Finding the devices that a run was asked to use."""

import os
from typing import Any

import jax

from jaxfa.errors import SettingError, require_integer

MAX_DEVICES = 4096
INSTALL = {
    "cpu": "add cpu to JAX_PLATFORMS",
    "gpu": "install JAX for CUDA with `pip install '.[cuda13]'` in jaxfa's folder, or '.[cuda12]' for an older driver",
    "tpu": "install JAX for TPU with `pip install '.[tpu]'` in jaxfa's folder",
}


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_backends() -> None:
    """Let JAX open its platforms, and refuse to go on if it cannot."""
    try:
        jax.devices()
    # JAX skips cuda where it sees no GPU, and then asserts that some platform is left.
    except (AssertionError, RuntimeError) as error:
        cause = str(error) or f"there is no device for JAX_PLATFORMS={jax.config.values['jax_platforms']}"
        raise SettingError("backend", f"JAX cannot start: {cause}; set JAX_PLATFORMS=cpu to use the CPU") from None


def find_devices(backend: str | None, count: int | None) -> list[Any]:
    """`count` devices of `backend`, and never any others. The default is JAX's own, or one device per host."""
    if backend is not None and backend not in INSTALL:
        raise SettingError("backend", f"must be cpu, gpu or tpu, not {backend!r}")
    start_backends()
    try:
        found = jax.devices(backend)
    except RuntimeError:
        raise SettingError("backend", f"JAX finds no {backend} here; {INSTALL[backend or 'cpu']}") from None
    if (hosts := jax.process_count()) == 1 and backend is None and (chosen := jax.default_device.value) is not None:
        found = sorted(jax.devices(getattr(chosen, "platform", chosen)), key=lambda device: device != chosen)
    count = hosts if count is None else require_integer("devices", count, 1, MAX_DEVICES)
    if count > len(found):
        remedy = ""
        if found[0].platform == "cpu":
            remedy = f"; call jax.config.update('jax_num_cpu_devices', {count}) before JAX's first use"
        raise SettingError("devices", f"{count} were asked for, and JAX has {len(found)}{remedy}")
    if count % hosts:
        raise SettingError("devices", f"{count} devices cannot be shared equally among {hosts} hosts")
    return [d for host in range(hosts) for d in [d for d in found if d.process_index == host][: count // hosts]]
