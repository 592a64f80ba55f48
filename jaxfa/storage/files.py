"""Writing and reading result files. xarray is slow to import, so that waits until a file is used."""

import os
from collections.abc import Iterable
from typing import Any

from jaxfa.atomic import require_writable, write_atomically
from jaxfa.errors import FileError, JaxfaError, SettingError
from jaxfa.result import Result, Transition
from jaxfa.storage.layout import FORMAT, FORMAT_VERSION, Saved, from_dataset, points_of, to_dataset

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(path: str | os.PathLike, saved: Saved, overwrite: bool, attributes: dict[str, Any]) -> None:
    """Write a result file with further global attributes."""
    # HDF5 does not recover from a full disk, so it works in memory and never meets one.
    content = to_dataset(saved).assign_attrs(attributes).to_netcdf(engine="h5netcdf")
    write_atomically(path, content, overwrite)


def _require_hdf5(path: str | os.PathLike) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileError(f"{path} is a folder or a device, not a result file")
    try:
        with open(path, "rb") as file:
            start = file.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}") from error
    if not HDF5_SIGNATURE.startswith(start):
        raise FileError(f"{path} is not a jaxfa result file: it is not in the NetCDF-4 format")
    if start != HDF5_SIGNATURE:
        raise FileError(f"{path} is empty or truncated")


def read(path: str | os.PathLike, template: Any = None) -> tuple[Saved, dict[str, Any]]:
    """What a result file holds, and its global attributes."""
    _require_hdf5(path)
    import h5py
    import xarray

    try:
        with open(path, "rb") as file:
            # xarray fails on much that HDF5 allows, and a foreign file must not be called corrupt for that.
            with h5py.File(file) as plain:
                name = plain.attrs.get("format")
                if (name.decode() if isinstance(name, bytes) else str(name)) != FORMAT:
                    raise FileError(f"{path} is not a jaxfa result file: its format is not {FORMAT!r}")
                if (version := plain.attrs["format_version"].item()) > FORMAT_VERSION:  # pyright: ignore
                    raise FileError(
                        f"{path} has the newer format {version}, and this jaxfa reads up to "
                        f"{FORMAT_VERSION}; upgrade jaxfa"
                    )
            file.seek(0)
            dataset = xarray.load_dataset(file, engine="h5netcdf")
        return from_dataset(dataset, template), dataset.attrs
    except (JaxfaError, MemoryError):
        raise
    # Damage surfaces as almost any error of h5py, xarray or json.
    except Exception as error:
        raise FileError(f"{path} is truncated or corrupt ({type(error).__name__}: {error})") from error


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

    Window and domain controls come back as they were. The file holds no code, so a control of your own needs
    a `template`, a module of the same structure whose arrays are replaced. Otherwise it is a dict of arrays.

    Raises `FileError` for a file that is missing, foreign, damaged or of a newer format.
    """
    return read(path, template)[0]
