"""Turning SIGINT and SIGTERM into an exception, so that a run can keep its work before it stops."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


class Interrupted(KeyboardInterrupt):
    """The process was asked to stop. As a `KeyboardInterrupt`, this passes through `except Exception`."""

    def __init__(self, number: int, note: str = "") -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}{note}")
        self.number = number


@contextlib.contextmanager
def on_stop_signals(handle: Callable[[int], None]) -> Iterator[None]:
    """Call `handle` with the number of any SIGINT or SIGTERM. Python allows that only in the main thread."""
    earlier = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                earlier[number] = signal.signal(number, lambda number, _: handle(number))
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
