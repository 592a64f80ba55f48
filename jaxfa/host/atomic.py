"""Writing a file so that a crash or a full disk leaves either the old one or the new one."""

import contextlib
import glob
import os
import secrets
import shutil
from pathlib import Path

from jaxfa.errors import FileError, RunError


class WriteError(FileError, RunError):
    """A write failed after the path had been accepted, which makes it a failed run and not bad input."""


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")


def remove_leftovers(path: Path) -> None:
    """Remove what killed writers of `path` left behind. The caller must know that none is alive."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        leftover.unlink(missing_ok=True)


def require_writable(path: str | os.PathLike, overwrite: bool) -> None:
    """Raise unless `write_atomically` can be expected to succeed."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists():
            if not target.is_file():
                raise FileError(f"{path} is a folder or a device, not a file")
            if not overwrite:
                raise FileError(f"{path} exists already; choose another name, or ask to overwrite it")
            if not os.access(target, os.W_OK):
                raise FileError(f"{path} is write-protected")
        if not target.parent.is_dir():
            raise FileError(f"{path} cannot be written: there is no folder {target.parent}")
        # Permission bits say nothing of quotas, full disks or read-only mounts, so only a trial will do.
        trial = _scratch_beside(target)
        try:
            trial.write_bytes(b"\0")
        finally:
            trial.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"{path} cannot be written: {error.strerror}") from error


def _move_without_replacing(scratch: Path, target: Path) -> None:
    try:
        # Unlike a rename, a link fails if another job has taken the name meanwhile.
        os.link(scratch, target)
    except OSError:
        if target.exists():
            raise
        # This file system has no hard links.
        os.replace(scratch, target)


def write_atomically(path: str | os.PathLike, content: bytes | memoryview, overwrite: bool) -> None:
    """Give `path` this content all at once, and only when it has reached the disk. A file keeps its mode."""
    target = Path(os.path.realpath(path))
    scratch = _scratch_beside(target)
    try:
        with open(scratch, "xb") as file:
            # Before the content, which may be private. Some file systems, such as FAT, refuse to set a mode.
            with contextlib.suppress(FileNotFoundError, PermissionError):
                shutil.copymode(target, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if overwrite else _move_without_replacing)(scratch, target)
    except OSError as error:
        raise WriteError(f"{path} was not written: {error.strerror}. Any earlier file is intact") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
    # This makes the new name survive a power cut. Windows and some network file systems do not allow it.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
