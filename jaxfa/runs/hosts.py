"""Keeping several hosts in step where each looks at files by itself."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxfa.errors import FileError

LONGEST_TEXT = 2048  # bytes


def from_every_host(text: str) -> list[str]:
    """The text that each host gives, in order of rank. All of them must call this."""
    if jax.process_count() == 1:
        return [text]
    padded = np.frombuffer(text.encode(errors="replace")[:LONGEST_TEXT].ljust(LONGEST_TEXT), np.uint8)
    return [row.tobytes().decode(errors="replace").rstrip() for row in multihost_utils.process_allgather(padded)]


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Raise one host's `FileError` on all hosts. The others would otherwise wait for it for ever."""
    try:
        yield
    except FileError as error:
        from_every_host(str(error))
        raise
    for message in from_every_host(""):
        if message:
            raise FileError(message)
