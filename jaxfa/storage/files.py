"""Writing and reading result files. xarray is slow to import, so that waits until a file is used."""

import io
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxfa.errors import FileError, JaxfaError, SettingError
from jaxfa.host.atomic import require_writable, write_atomically
from jaxfa.result import Result, Transition
from jaxfa.storage.checksum import NOTICE, checked_content, with_checksum
from jaxfa.storage.layout import FORMAT, FORMAT_VERSION, Saved, from_dataset, points_of, to_dataset
from jaxfa.storage.parsing import corrupt, parse, parse_apart

if TYPE_CHECKING:
    from xarray import Dataset

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(path: str | os.PathLike, saved: Saved, overwrite: bool, attributes: dict[str, Any]) -> None:
    """Write a result file with further global attributes."""
    # HDF5 does not recover from a full disk, so it works in memory and never meets one.
    content = to_dataset(saved).assign_attrs(attributes, checksum=NOTICE).to_netcdf(engine="h5netcdf")
    write_atomically(path, with_checksum(content), overwrite)


def _dataset_in(file: BinaryIO, name: str) -> "Dataset":
    start, content = file.read(len(HDF5_SIGNATURE)), checked_content(file, name)
    if not HDF5_SIGNATURE.startswith(start):
        raise FileError(f"{name} is not a jaxfa result file: it is not in the NetCDF-4 format")
    if start != HDF5_SIGNATURE:
        raise FileError(f"{name} is empty or truncated")
    if content is not None:
        return parse(io.BytesIO(content), name, FORMAT, FORMAT_VERSION)
    dataset = parse_apart(file, name, FORMAT, FORMAT_VERSION)
    # Only format 1 had no checksum.
    if dataset.attrs["format_version"] != 1 or "checksum" in dataset.attrs:
        raise FileError(f"{name} is corrupt, or another program rewrote it: its checksum is missing")
    return dataset


def read(path: str | os.PathLike, template: Any = None) -> tuple[Saved, dict[str, Any]]:
    """What a result file holds, and its global attributes."""
    name = os.fsdecode(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileError(f"{name} is a folder or a device, not a result file")
    try:
        with open(path, "rb") as file:
            dataset = _dataset_in(file, name)
    except OSError as error:
        raise FileError(f"{name} cannot be read: {error.strerror}") from error
    try:
        return from_dataset(dataset, template), dataset.attrs
    except (JaxfaError, MemoryError):
        raise
    # Damage surfaces as almost any error of NumPy or json.
    except Exception as error:
        raise corrupt(name, error) from error


def save(path: str | os.PathLike, results: Result | Iterable[Result] | Transition, *, overwrite: bool = False) -> None:
    """Write one result, a scan or a transition to a NetCDF file, atomically.

    Raises `FileError` if the file exists and `overwrite` is false, or if it cannot be written.
    """
    saved = list(results) if isinstance(results, Iterable) else results
    points = points_of(saved)
    if not isinstance(points, list) or not points or not all(isinstance(p, Result) for p in points):
        raise SettingError("results", "must be a Result, a non-empty list of them, or a Transition by cloning")
    require_writable(path, overwrite)
    write(path, saved, overwrite, {})


def load(path: str | os.PathLike, *, template: Any = None) -> Any:
    """What was saved: a `Result`, a list of them (as from `jaxfa run`), or a `Transition`.

    Built-in controls come back as they were. The file holds no code, so a control of your own needs
    a `template`, a module of the same structure whose arrays are replaced. Otherwise it is a dict of arrays.

    Raises `FileError` for a file that is missing, foreign, damaged or of a newer format.
    """
    return read(path, template)[0]
