"""A journal that is kept in a folder, so that a run which was killed can carry on."""

import contextlib
import errno
import json
import logging
import os
import reprlib
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxfa.errors import FileError
from jaxfa.host.atomic import remove_leftovers, require_writable
from jaxfa.host.hosts import failing_together, from_every_host
from jaxfa.host.journal import Journal
from jaxfa.host.signals import Interrupted, on_stop_signals
from jaxfa.storage.checkpoint_file import FILE_NAME, FORMAT_VERSION, Contents, read_checkpoint, write_checkpoint
from jaxfa.storage.migrations import EARLIER, carried_on, migrated

# Seconds between saves. The pause doubles, so that even a job that is killed early and often gets ahead.
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 15.0
# As from Lustre without its flock option, or NFS without lockd. The last is the kernel's ENOTSUPP, which errno lacks.
NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524


class Checkpoint(Journal):
    """Saves its entries at the first change, and then at the first change after each pause."""

    def __init__(self, directory: Path, contents: Contents, writes: bool) -> None:
        super().__init__()
        self.directory, self.contents, self.writes = directory, contents, writes
        self.entries = contents.entries
        self.pause, self.due = FIRST_PAUSE, time.monotonic()
        self.signal: int | None = None
        self.closing = False

    def loop(self, name: str, kind: Any, start: Callable[[], Any], step: Callable[[Any], Any]) -> Any:
        earlier = self.entries.get(f"{name}/{EARLIER}")
        return super().loop(name, kind, start if earlier is None else lambda: carried_on(earlier, start()), step)

    def changed(self) -> None:
        # Python drops an exception that a handler raises during garbage collection, so it is raised again.
        if self.signal is not None:
            raise Interrupted(self.signal)
        if time.monotonic() >= self.due:
            self.save()
            self.pause, self.due = min(2 * self.pause, LONGEST_PAUSE), time.monotonic() + self.pause

    def save(self) -> None:
        """Write the entries, if they are newer than those on disk."""
        with self.lock:
            if self.writes and self.entries is not self.contents.entries:
                contents = self.contents._replace(entries=self.entries)
                write_checkpoint(self.directory, contents)
                self.contents = contents

    def stop(self, number: int) -> None:
        """Handle a signal. Only the first interrupts, and none may cut the last save short."""
        is_first, self.signal = self.signal is None, self.signal or number
        if is_first and not self.closing:
            raise Interrupted(number)


@contextlib.contextmanager
def _claimed(directory: Path) -> Iterator[None]:
    """Hold the folder's lock, which the operating system releases when the process dies."""
    # filelock brings asyncio and sqlite3 with it, which a run with no checkpoint need not wait for.
    import filelock

    if os.path.lexists(directory) and not os.path.isdir(directory):
        raise FileError(f"{directory} is not a folder")
    # The fallback is a marker file, which would outlive a killed job and lock out its successor on another node.
    lock = filelock.FileLock(directory / "lock", fallback_to_soft=False)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise FileError(f"{directory} is in use by a running job; wait for it, or use another folder") from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise FileError(f"{directory} cannot be written and locked: {error}") from error
        # Every save is whole and atomic, so a second job could waste work but not spoil the checkpoint.
        message = "warning: %s is on a file system without flock, so see to it that no other job uses it"
        logging.getLogger("jaxfa").warning(message, directory)
    try:
        require_writable(directory / FILE_NAME, overwrite=True)
        yield
    finally:
        lock.release()


def _require_same(directory: Path, saved: dict[str, Any], given: dict[str, Any], *ignored: str) -> None:
    differences = [
        f"{name} was {reprlib.repr(saved.get(name))} and is now {reprlib.repr(given.get(name))}"
        for name in saved | given
        # Formats 1 and 2 have a digest of the model here, which is now compared with the rest of its identity.
        if saved.get(name) != given.get(name) and name not in ("model arrays", *ignored)
    ]
    if differences:
        cause = f"{directory} was made with other settings: {'; '.join(differences)}"
        raise FileError(f"{cause}. Repeat the first settings, or use another folder")


@contextlib.contextmanager
def open_checkpoint(directory: str | os.PathLike | None, identity: dict, settings: Any = None) -> Iterator[Journal]:
    """The journal in `directory`, which must have been made with the same `identity`, or else a new one.

    It is saved as the run goes, and when the run ends, fails, or gets SIGINT or SIGTERM. A checkpoint that is
    refused is left as it is. With several hosts all read it, and the first alone locks and writes.
    One of an earlier format is converted, which takes the run's `settings`.
    """
    if directory is None:
        yield Journal()
        return
    directory, writes = Path(directory), jax.process_index() == 0
    identity = json.loads(json.dumps(identity))
    with contextlib.ExitStack() as stack:
        with failing_together():
            if writes:
                stack.enter_context(_claimed(directory))
            if (saved := read_checkpoint(directory)) is not None:
                if saved.version < FORMAT_VERSION:
                    # The settings are compared first, since the entries can be read only with those that made them.
                    _require_same(directory, saved.identity, identity, "starting control")
                    saved = migrated(saved, identity, settings)
                _require_same(directory, saved.identity, identity)
                saved = saved._replace(identity=identity)
        if len(set(from_every_host("" if saved is None else saved.run_id))) > 1:
            raise FileError(f"{directory} is not the same on all hosts; put it on a shared file system")
        if writes:
            remove_leftovers(directory / FILE_NAME)

        journal = Checkpoint(directory, saved or Contents(secrets.token_hex(16), identity, {}), writes)
        with on_stop_signals(journal.stop):
            try:
                yield journal
            except Interrupted as interruption:
                journal.signal = interruption.number
            finally:
                journal.closing = True
                journal.save()
        if journal.signal is not None:
            raise Interrupted(journal.signal, f"; progress is saved in {directory}, so run again to carry on")


def chosen_in(directory: str | os.PathLike | None, model: str) -> dict[str, Any]:
    """The defaults with which the checkpoint in `directory` began, if it is for this model."""
    saved = None if directory is None else read_checkpoint(Path(directory))
    if saved is None or saved.identity.get("model") != model:
        return {}
    # Which of these is the default depends on the release, and on the job.
    control = saved.identity["control"]
    kept = {name: saved.identity[name] for name in ("clones", "dtype") if name in saved.identity}
    return kept | {"control": control if control in ("off", "domain", "edge") else None}
