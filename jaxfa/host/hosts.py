"""Keeping several hosts in step where each looks at files and memory, or learns, by itself."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from jaxfa.errors import FileError, SettingError

LONGEST_TEXT = 2048  # bytes


def from_every_host(text: str) -> list[str]:
    """The text that each host gives, in order of rank. All of them must call this."""
    if jax.process_count() == 1:
        return [text]
    padded = np.frombuffer(text.encode(errors="replace")[:LONGEST_TEXT].ljust(LONGEST_TEXT), np.uint8)
    return [row.tobytes().decode(errors="replace").rstrip() for row in multihost_utils.process_allgather(padded)]


def from_first_host(array: ArrayLike) -> np.ndarray:
    """The first host's `array`, bit for bit. All hosts must call this, with the same shape and type."""
    own = np.asarray(array)
    if jax.process_count() == 1 or own.size == 0:
        return own
    # As bytes, float64 gets through whatever JAX's precision is.
    first = multihost_utils.process_allgather(np.frombuffer(own.tobytes(), np.uint8))[0]
    return np.array(first).view(own.dtype).reshape(own.shape)


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Raise one host's `FileError` or `SettingError` on all hosts. The others would otherwise wait for it for ever."""
    try:
        yield
    except (FileError, SettingError) as error:
        from_every_host(f"{error}" if isinstance(error, SettingError) else f": {error}")
        raise
    for rank, text in enumerate(from_every_host("")):
        if text:
            setting, _, cause = text.partition(": ")
            raise SettingError(setting, f"on host {rank}, {cause}") if setting else FileError(cause)
