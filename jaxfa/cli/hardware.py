"""What must be told to JAX before it first uses a device: its platforms, the other hosts and the CPU devices."""

import contextlib
import os
import sys
import threading
from argparse import Namespace

import jax

from jaxfa.cli.options import Host
from jaxfa.errors import SettingError, require_integer
from jaxfa.host.devices import MAX_DEVICES, start_backends

SLURM_VARIABLES = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
SLURM_VARIABLES += ("SLURMD_NODENAME",)
FIRST_PORT, PORTS = 2**16 - 2**12, 2**12
# Each CPU device is a thread. A few more than there are cores do no harm, but thousands would hang.
MOST_DEVICES_PER_HOST = max(16, os.cpu_count() or 1)
PATIENCE = 5.0  # seconds for which a host that refuses waits for the others to do the same


def choose_platforms(args: Namespace) -> None:
    """Keep JAX off the accelerators unless the command clones on them. Opening a GPU takes most of its memory."""
    if getattr(args, "backend", "cpu") == "cpu" or getattr(args, "method", None) == "exact":
        jax.config.update("jax_platforms", "cpu")


def _host_count(distributed: Host | str | None) -> int:
    if isinstance(distributed, str):
        if missing := [name for name in SLURM_VARIABLES if name not in os.environ]:
            raise SettingError("distributed", f"{missing[0]} is not set; start the command with srun")
        return int(os.environ["SLURM_NTASKS"])
    return 1 if distributed is None else distributed.hosts


def _reserve_stdout() -> None:
    """Send what native code prints to standard error. Gloo's greetings would spoil the JSON."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)


def _bound(address: str) -> str:
    return os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", address)


def _connect(distributed: Host | str) -> None:
    _reserve_stdout()
    # That service would take over SIGTERM, on which the run must save and stop.
    jax.config.update("jax_enable_preemption_service", False)
    # The method is always named, because JAX's own search queries the metadata servers of cloud providers.
    if isinstance(distributed, str):
        # JAX would listen on every interface. It calls the first node at this port, which is its own default.
        port = os.environ.setdefault("JAX_COORDINATOR_PORT", str(FIRST_PORT + int(os.environ["SLURM_JOB_ID"]) % PORTS))
        address = os.environ.get("JAX_COORDINATOR_ADDRESS") or f"{os.environ['SLURMD_NODENAME']}:{port}"
        jax.distributed.initialize(coordinator_bind_address=_bound(address), cluster_detection_method="slurm")
    else:
        jax.distributed.initialize(
            distributed.coordinator,
            distributed.hosts,
            distributed.rank,
            coordinator_bind_address=_bound(distributed.coordinator),
            cluster_detection_method="deactivate",
        )


def prepare_devices(devices: int | None, distributed: Host | str | None) -> None:
    """Make `devices` CPU devices over all hosts, and join the hosts."""
    hosts = _host_count(distributed)
    if devices is not None:
        require_integer("devices", devices, 1, min(MAX_DEVICES, hosts * MOST_DEVICES_PER_HOST))
        # JAX refuses once it has started, as under a caller of `main`. The run then reports any shortage.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", -(-devices // hosts))
    if distributed is not None:
        _connect(distributed)
    start_backends()


def is_first_host() -> bool:
    """Whether this process prints and writes. This starts no backend unless hosts have been joined."""
    try:
        return not jax.distributed.is_initialized() or jax.process_index() == 0
    except (AssertionError, RuntimeError):
        # A host whose backend cannot start does not know its rank, and must speak for itself.
        return True


def all_hosts_stop() -> bool:
    """Take leave of the other hosts, and tell whether all of them soon did the same."""
    if not jax.distributed.is_initialized():
        return True
    leaving = threading.Thread(target=jax.distributed.shutdown, daemon=True)
    leaving.start()
    leaving.join(PATIENCE)
    return not jax.distributed.is_initialized()


def abandon_hosts(status: int) -> None:
    """Exit at once if there are other hosts.

    JAX would wait for them at exit, while they wait for this one's clones. A closed connection stops them.
    """
    if jax.distributed.is_initialized():
        sys.stderr.flush()
        os._exit(status)
