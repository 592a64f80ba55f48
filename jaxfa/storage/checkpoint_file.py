"""The file that holds a checkpoint: a zip archive of NumPy arrays under a JSON header."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfa.errors import FileError
from jaxfa.host.atomic import write_atomically
from jaxfa.host.journal import Entry
from jaxfa.storage.parsing import reading, require_known

FILE_NAME = "checkpoint.zip"
FORMAT, FORMAT_VERSION = "jaxfa checkpoint", 4


class Contents(NamedTuple):
    run_id: str  # drawn when the run first starts; its result file carries it too
    identity: dict[str, Any]
    entries: dict[str, Entry]
    version: int = FORMAT_VERSION


def write_checkpoint(directory: Path, contents: Contents) -> None:
    """Replace the folder's checkpoint atomically."""
    header = {
        "format": FORMAT,
        "format_version": contents.version,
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


def read_checkpoint(directory: Path) -> Contents | None:
    """The folder's checkpoint as it was written, or None if it has none. Every array is checked against its CRC."""
    if not os.path.lexists(path := directory / FILE_NAME):
        return None
    with reading(path, "; restore a copy, or remove it to start afresh"), zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json")) if "header.json" in archive.namelist() else {}
        if header.get("format") != FORMAT:
            raise FileError(f"{path} is not a jaxfa checkpoint; choose another folder")
        require_known(path, header["format_version"], FORMAT_VERSION)
        entries = {
            name: {field: np.load(io.BytesIO(archive.read(f"{name}/{field}.npy"))) for field in fields}
            for name, fields in header["entries"].items()
        }
        return Contents(header["run_id"], header["identity"], entries, header["format_version"])


def read_run_id(directory: Path) -> str | None:
    return None if (saved := read_checkpoint(directory)) is None else saved.run_id
