"""The file that holds a checkpoint: a zip archive of NumPy arrays under a JSON header.

Later releases must go on opening every version of it that has been released.
"""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfa.errors import FileError
from jaxfa.host.atomic import write_atomically
from jaxfa.host.journal import Entry
from jaxfa.storage.migrations import migrated

FILE_NAME = "checkpoint.zip"
FORMAT = "jaxfa checkpoint"
FORMAT_VERSION = 3


class Contents(NamedTuple):
    run_id: str  # drawn when the run first starts; its result file carries it too
    identity: dict[str, Any]
    entries: dict[str, Entry]


def write_checkpoint(directory: Path, contents: Contents) -> None:
    """Replace the folder's checkpoint atomically."""
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "run_id": contents.run_id,
        "identity": contents.identity,
        "entries": {name: list(entry) for name, entry in contents.entries.items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, entry in contents.entries.items():
            for field, values in entry.items():
                with archive.open(f"{name}/{field}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)
    write_atomically(directory / FILE_NAME, buffer.getbuffer(), overwrite=True)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json")) if "header.json" in archive.namelist() else {}
            if header.get("format") != FORMAT:
                raise FileError(f"{path} is not a jaxfa checkpoint; choose another folder")
            if header["format_version"] > FORMAT_VERSION:
                raise FileError(
                    f"{path} has the newer format {header['format_version']}, and this jaxfa reads up to "
                    f"{FORMAT_VERSION}; upgrade jaxfa"
                )
            yield archive, header
    except (FileError, MemoryError):
        raise
    except PermissionError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}") from error
    # Damage surfaces as almost any error of zipfile, zlib, json or NumPy.
    except Exception as error:
        raise FileError(
            f"{path} is truncated or corrupt ({error}); restore a copy, or remove it to start afresh"
        ) from error


def read_checkpoint(directory: Path) -> Contents | None:
    """The folder's checkpoint, or None if it has none. Every array is checked against its CRC."""
    if not os.path.lexists(directory / FILE_NAME):
        return None
    with _opened(directory / FILE_NAME) as (archive, header):

        def array(name: str, field: str) -> np.ndarray:
            return np.load(io.BytesIO(archive.read(f"{name}/{field}.npy")), allow_pickle=False)

        entries = {name: {f: array(name, f) for f in fields} for name, fields in header["entries"].items()}
        return Contents(header["run_id"], header["identity"], migrated(header, entries))


def read_header(directory: Path) -> dict[str, Any] | None:
    """That of the folder's checkpoint, or None if it has none."""
    if not os.path.lexists(directory / FILE_NAME):
        return None
    with _opened(directory / FILE_NAME) as (_, header):
        return header


def read_run_id(directory: Path) -> str | None:
    return (read_header(directory) or {}).get("run_id")
