"""Writing and reading result files. xarray is slow to import, so that waits until a file is used."""

import hashlib
import io
import os
from collections.abc import Iterable
from typing import Any, BinaryIO

from jaxfa.errors import FileError, SettingError
from jaxfa.host.atomic import require_writable, write_atomically
from jaxfa.result import Result, Transition
from jaxfa.storage.layout import Saved, from_dataset, points_of, to_dataset
from jaxfa.storage.parsing import parse, parse_apart, reading

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The checksum follows the HDF5 data, where HDF5 ignores it and is not needed to find it.
LABEL = b"\njaxfa sha256 "
LENGTH = len(LABEL) + 64
# This global attribute still tells that there was a checksum when the end of the file is lost.
NOTICE = "the last line of this file has the SHA-256 of the bytes before it"
NOTICE_WITHIN = 2**16  # bytes of the start


def _checksum(content: bytes | memoryview) -> bytes:
    return LABEL + hashlib.sha256(content).hexdigest().encode()


def write(path: str | os.PathLike, saved: Saved, overwrite: bool, attributes: dict[str, Any]) -> None:
    """Write a result file with further global attributes."""
    # HDF5 does not recover from a full disk, so it works in memory and never meets one.
    content = to_dataset(saved).assign_attrs(attributes, checksum=NOTICE).to_netcdf(engine="h5netcdf")
    write_atomically(path, b"".join([content, _checksum(content)]), overwrite)


def _dataset_in(file: BinaryIO, name: str) -> Any:
    start, size = file.read(NOTICE_WITHIN), file.seek(0, os.SEEK_END)
    file.seek(max(0, size - LENGTH))
    if (end := file.read()).startswith(LABEL):
        file.seek(0)
        if end != _checksum(content := file.read(size - LENGTH)):
            raise FileError(f"{name} is corrupt, or another program changed it: its checksum does not match")
        return parse(io.BytesIO(content), name)
    if NOTICE.encode() in start:
        raise FileError(f"{name} is truncated or corrupt, or another program rewrote it: its checksum is missing")
    if HDF5_SIGNATURE.startswith(start):
        raise FileError(f"{name} is empty or truncated")
    if not start.startswith(HDF5_SIGNATURE):
        raise FileError(f"{name} is not a jaxfa result file: it is not in the NetCDF-4 format")
    dataset = parse_apart(file, name)
    # Only format 1 had no checksum.
    if dataset.attrs["format_version"] != 1 or "checksum" in dataset.attrs:
        raise FileError(f"{name} is corrupt, or another program rewrote it: its checksum is missing")
    return dataset


def read(path: str | os.PathLike, template: Any = None) -> tuple[Saved, dict[str, Any]]:
    """What a result file holds, and its global attributes."""
    name = os.fsdecode(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileError(f"{name} is a folder or a device, not a result file")
    with reading(name), open(path, "rb") as file:
        dataset = _dataset_in(file, name)
        return from_dataset(dataset, template), dataset.attrs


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
