"""The file of `--out`: whether it may be replaced, and keeping it up to date during a scan."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from jaxfa.cli.hardware import is_first_host
from jaxfa.errors import FileError, SettingError
from jaxfa.host.atomic import WriteError, require_writable
from jaxfa.host.hosts import failing_together
from jaxfa.storage.checkpoint_file import FILE_NAME, read_run_id
from jaxfa.storage.files import read, write
from jaxfa.storage.layout import Saved, points_of


@contextlib.contextmanager
def blaming(option: str) -> Iterator[None]:
    """Report a refused file as a bad value of `option`."""
    try:
        yield
    except WriteError:
        raise
    except FileError as error:
        raise SettingError(option, str(error)) from error


def require_apart(path: str | None, checkpoint: str | None) -> None:
    """The checkpoint's folder is made only when the run begins, so no other check sees that it takes the same name."""
    if path is not None and checkpoint is not None:
        file, folder = Path(path).resolve(), Path(checkpoint).resolve()
        if file in (folder, *folder.parents, folder / FILE_NAME, folder / "lock"):
            raise SettingError("out", f"{path} is taken by --checkpoint {checkpoint}; give the file another name")


class OutFile:
    """Refuses a bad path at once. A resumed run knows its own file by the `run_id` of its checkpoint."""

    def __init__(self, path: str | None, overwrite: bool, checkpoint: str | None) -> None:
        if path is None and overwrite:
            raise SettingError("overwrite", "has no meaning without --out")
        require_apart(path, checkpoint)
        self.path, self.checkpoint = path if is_first_host() else None, checkpoint
        self.points_written = 0
        with blaming("checkpoint"), failing_together():
            run_id = self._run_id()
        with blaming("out"), failing_together():
            if self.path is not None:
                self.points_written = self._points_from(self.path, run_id)
                require_writable(self.path, overwrite or self.points_written > 0)
        self.overwrite = overwrite or self.points_written > 0

    def _run_id(self) -> str | None:
        return None if self.checkpoint is None else read_run_id(Path(self.checkpoint))

    @staticmethod
    def _points_from(path: str, run_id: str | None) -> int:
        if run_id is not None:
            # Whatever cannot be read was not written by this run.
            with contextlib.suppress(FileError):
                saved, attributes = read(path)
                if attributes.get("run_id") == run_id:
                    return len(points_of(saved))
        return 0

    def write(self, saved: Saved, planned: int) -> None:
        """Write `saved`, unless it is part of a scan that the file already has more of."""
        points = len(points_of(saved))
        if self.path is None or points <= self.points_written and points < planned:
            return
        run_id = self._run_id()
        write(
            self.path,
            saved,
            self.overwrite,
            {"planned_points": planned} | ({"run_id": run_id} if run_id else {}),
        )
        self.points_written, self.overwrite = points, True
