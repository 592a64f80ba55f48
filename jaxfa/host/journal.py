"""The progress of a run, as named sets of arrays from which it can carry on."""

import threading
from collections.abc import Callable, Sequence
from types import NoneType
from typing import Any, TypeVar, get_args

import jax
import numpy as np

from jaxfa.errors import FileError

State = TypeVar("State", bound=tuple)
Entry = dict[str, np.ndarray]


def stacked(states: Sequence[Any]) -> Any:
    """The states of several populations as one, whose arrays have them on their first axis."""
    return jax.tree.map(lambda *parts: np.array(parts), *states)


def unstacked(state: Any, place: Any) -> Any:
    return jax.tree.map(lambda part: part[place], state)


def to_entry(state: Any, prefix: str = "") -> Entry:
    """A field that is None is left out."""
    entry = {}
    for field, value in (state if isinstance(state, dict) else state._asdict()).items():
        if isinstance(value, tuple | dict):
            entry |= to_entry(value, f"{prefix}{field}.")
        elif value is not None:
            entry[prefix + field] = np.asarray(value, order="C")
    return entry


def from_entry(kind: Any, entry: Entry, prefix: str = "") -> Any:
    if kind == Entry:
        return {name.removeprefix(prefix): value for name, value in entry.items() if name.startswith(prefix)}

    def field_value(field: str) -> Any:
        name, annotation = prefix + field, kind.__annotations__[field]
        if name in entry:
            return entry[name].item() if entry[name].ndim == 0 else entry[name]
        if any(other.startswith(f"{name}.") for other in entry):
            return from_entry(next(iter(get_args(annotation)), annotation), entry, f"{name}.")
        if NoneType not in get_args(annotation):
            raise FileError(
                f"the checkpoint has no {name}, so another version of jaxfa made it; "
                "finish the run with that version, or use another folder"
            )

    return kind(*map(field_value, kind._fields))


class Journal:
    """Holds the latest state of every stage. A subclass keeps `entries` on disk.

    A state is a named tuple of Python numbers, NumPy arrays and such tuples, and is never changed in place.
    Each next state must follow from the last alone, so that a resumed run repeats the same bits.
    """

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.lock = threading.RLock()  # the points of a scan may run in several threads
        self.cancelled = False

    def cancel(self) -> None:
        """Make every thread stop at its next step."""
        self.cancelled = True

    def changed(self) -> None:
        """Called, with the lock held, whenever `entries` has been replaced."""

    def _put(self, name: str, state: State) -> State:
        entry = to_entry(state)
        with self.lock:
            # With one assignment, a signal cannot find the entries half changed.
            kept = {k: v for k, v in self.entries.items() if not k.startswith(f"{name}/")}
            self.entries = kept | {name: entry}
            self.changed()
        if self.cancelled:
            raise InterruptedError("another point of the scan has stopped")
        # Scalar types and memory layout affect rounding, so go on from just what a resumed run would read.
        return from_entry(type(state), entry)

    def once(self, name: str, kind: type[State], compute: Callable[[], State]) -> State:
        """The result of `compute`, which then replaces all the entries below `name/`."""
        if name in self.entries:
            return from_entry(kind, self.entries[name])
        return self._put(name, compute())

    def loop(
        self, name: str, kind: type[State], start: Callable[[], State], step: Callable[[State], State | None]
    ) -> State:
        """Apply `step` until it gives None, beginning with the last state recorded or else with `start()`."""
        state = from_entry(kind, self.entries[name]) if name in self.entries else start()
        while (following := step(state)) is not None:
            state = self._put(name, following)
        return state
