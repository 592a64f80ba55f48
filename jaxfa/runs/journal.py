"""The progress of a run, as named sets of arrays from which it can carry on."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

State = TypeVar("State", bound=tuple)
Entry = dict[str, np.ndarray]


def _to_entry(state: Any, prefix: str = "") -> Entry:
    entry = {}
    for field, value in state._asdict().items():
        is_nested = isinstance(value, tuple)
        entry |= _to_entry(value, f"{prefix}{field}.") if is_nested else {prefix + field: np.asarray(value)}
    return entry


def _from_entry(kind: Any, entry: Entry, prefix: str = "") -> Any:
    def field_value(field: str) -> Any:
        if prefix + field not in entry:
            return _from_entry(kind.__annotations__[field], entry, f"{prefix}{field}.")
        value = entry[prefix + field]
        return value.item() if value.ndim == 0 else value

    return kind(*map(field_value, kind._fields))


class Journal:
    """Holds the latest state of every stage. A subclass keeps `entries` on disk.

    A state is a named tuple of Python numbers, NumPy arrays and other such tuples, and is never changed in place.
    Each next state must follow from the last alone, so that a resumed run repeats the same bits.
    """

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.lock = threading.RLock()  # the points of a scan may run in several threads
        self.cancelled = False

    def changed(self) -> None:
        """Called, with the lock held, after every change to `entries`."""

    def _put(self, name: str, state: tuple) -> None:
        with self.lock:
            self.entries = {k: v for k, v in self.entries.items() if not k.startswith(f"{name}/")}
            self.entries[name] = _to_entry(state)
            self.changed()
        if self.cancelled:
            raise InterruptedError("another point of the scan has stopped")

    def once(self, name: str, kind: type[State], compute: Callable[[], State]) -> State:
        """The result of `compute`, which then replaces all the entries below `name/`."""
        if name in self.entries:
            return _from_entry(kind, self.entries[name])
        state = compute()
        self._put(name, state)
        return state

    def loop(
        self, name: str, kind: type[State], start: Callable[[], State], step: Callable[[State], State | None]
    ) -> State:
        """Apply `step` until it gives None, beginning with the last state recorded or else with `start()`."""
        state = _from_entry(kind, self.entries[name]) if name in self.entries else start()
        while (following := step(state)) is not None:
            state = following
            self._put(name, state)
        return state
