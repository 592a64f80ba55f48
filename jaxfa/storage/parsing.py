"""Parsing NetCDF, in a process of its own where no checksum vouches for the bytes.

On a damaged file HDF5 can crash, or loop for ever where no Python signal handler runs. That process runs this file
as a script, which spares it the import of JAX.
"""

import contextlib
import faulthandler
import io
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

from jaxfa.errors import FileError, JaxfaError, RunError

FORMAT, FORMAT_VERSION = "jaxfa results", 4
# Sound files take under a tenth of this.
SECONDS, SECONDS_PER_BYTE = 3.0, 1e-6
READY = b"jaxfa is parsing\n"


@contextlib.contextmanager
def reading(name: object, advice: str = "") -> Iterator[None]:
    """Refuse the file on which a library fails. Damage surfaces as almost any error of h5py, zipfile, json or NumPy."""
    try:
        yield
    except (JaxfaError, MemoryError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise FileError(f"{name} cannot be read: {error.strerror}") from error
    except Exception as error:
        raise FileError(f"{name} is truncated or corrupt ({type(error).__name__}: {error}){advice}") from error


def require_known(name: object, version: int, newest: int) -> None:
    if version > newest:
        raise FileError(f"{name} has the newer format {version}, and this jaxfa reads up to {newest}; upgrade jaxfa")


def parse(file: BinaryIO, name: str) -> Any:
    """The xarray dataset in a result file."""
    import h5py
    import xarray

    with reading(name):
        # xarray fails on much that HDF5 allows, and a foreign file must not be called corrupt for that.
        with h5py.File(file) as plain:
            found = plain.attrs.get("format")
            if (found.decode() if isinstance(found, bytes) else str(found)) != FORMAT:
                raise FileError(f"{name} is not a jaxfa result file, or is corrupt: its format is not {FORMAT!r}")
            require_known(name, plain.attrs["format_version"].item(), FORMAT_VERSION)  # pyright: ignore
        file.seek(0)
        return xarray.load_dataset(file, engine="h5netcdf")


def parse_apart(file: BinaryIO, name: str) -> Any:
    """`parse` for a file on disk, with a crash or an endless loop turned into a `FileError`."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.run([sys.executable, "-P", __file__, name], stdin=file, capture_output=True, env=environment)
    _, ready, answer = child.stdout.partition(READY)
    if not ready:
        raise RunError(f"the process that reads {name} did not start: {child.stderr.decode(errors='replace')[-300:]}")
    if child.returncode:
        raise FileError(f"{name} is corrupt: HDF5 crashed or got stuck on it")
    # The child made this pickle out of plain arrays. None comes from the file.
    if isinstance(outcome := pickle.loads(answer), FileError):
        raise outcome
    return outcome


def _serve(name: str) -> None:
    import xarray

    # The libraries load much at their first use, which must not count against the file.
    xarray.load_dataset(io.BytesIO(xarray.Dataset({"x": ("y", [0])}).to_netcdf(engine="h5netcdf")), engine="h5netcdf")
    file = sys.stdin.buffer
    os.write(sys.stdout.fileno(), READY)
    seconds = SECONDS + SECONDS_PER_BYTE * file.seek(0, os.SEEK_END)
    # Neither way to die needs Python to be running, or the parent to be alive.
    if sys.platform == "win32":
        faulthandler.dump_traceback_later(3 * seconds, exit=True)
    else:
        # This clock counts processor time, so a busy node or a slow disk does not condemn a sound file.
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        outcome = parse(file, name).copy(deep=True)
    except FileError as error:
        outcome = error
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _serve(sys.argv[1])
