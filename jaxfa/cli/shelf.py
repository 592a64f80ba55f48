"""Compiled programs that a later command finds again without tracing them.

JAX's own cache knows a program by its trace, which takes half of a short command. The shelf knows it by jaxfa's source
and the arguments. A user's code could read anything, so loading any closes the shelf.
"""

import contextlib
import functools
import hashlib
import inspect
import io
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
import scipy
from jax.experimental import serialize_executable
from jax.sharding import Mesh

import jaxfa
from jaxfa.compilation import Compiled
from jaxfa.errors import FileError
from jaxfa.host.atomic import write_atomically

CACHE_MISS = "/jax/compilation_cache/cache_misses"
_latest = threading.local()
jax.monitoring.register_event_listener(lambda event, **_: getattr(_latest, "events", []).append(event))


@functools.cache
def processor() -> str:
    """A name for what this processor can do. The nodes of a cluster share a home folder, and may differ in that."""
    features = platform.machine() + platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


@functools.cache
def _installed() -> str:
    libraries = eqx, jax, jaxlib.version, np, scipy
    found = hashlib.sha256(repr([sys.version, os.getenv("XLA_FLAGS"), *(x.__version__ for x in libraries)]).encode())
    for path in sorted(Path(jaxfa.__file__).parent.rglob("*.py")):
        found.update(path.read_bytes())
    return found.hexdigest()


@functools.cache
def _load_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers one. A program that calls any before then crashes."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


def _file_name(compiled: Compiled, signature: tuple) -> str:
    class Describer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> Any:
            return repr(obj) if isinstance(obj, Mesh) else None

    function, describer = inspect.unwrap(compiled.function), Describer(description := io.BytesIO())
    describer.fast = True  # equal values give equal bytes, whether or not they are one object
    describer.dump((_installed(), function.__module__, function.__code__.co_firstlineno, compiled.options, signature))
    describer.dump((processor(), repr(sorted(jax.config.values.items()))))
    return f"shelf_{hashlib.sha256(description.getvalue()).hexdigest()}"


def _split(tree: Any) -> tuple[list, tuple]:
    """The arrays of a pytree, and all the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    return [x for x in leaves if eqx.is_array(x)], (structure, *(None if eqx.is_array(x) else x for x in leaves))


def _joined(arrays: list, rest: tuple) -> Any:
    remaining = iter(arrays)
    return jax.tree.unflatten(rest[0], [next(remaining) if x is None else x for x in rest[1:]])


class Program:
    """One function for one kind of arguments. It is loaded at once, or else traced at once and compiled on demand."""

    def __init__(self, path: Path, compiled: Compiled, arrays: list, rest: tuple) -> None:
        self.path, self.lock = path, threading.Lock()
        self.executable: Any = None
        # An entry that is missing or damaged is made again.
        with contextlib.suppress(Exception):
            *serialised, self.results = pickle.loads(path.read_bytes())
            _load_lapack()
            self.executable = serialize_executable.deserialize_and_load(*serialised)
            return

        def on_arrays(arrays: list) -> list:
            found, self.results = _split(compiled.function(*_joined(arrays, rest)))
            return found

        # With a name of its own, JAX's cache holds it only if the shelf has held it.
        on_arrays.__name__ = path.name[:24]
        self.lowered = jax.jit(on_arrays, compiler_options=compiled.accepted).lower(arrays)

    def _keep(self) -> None:
        with contextlib.suppress(FileError, NotImplementedError):
            entry = *serialize_executable.serialize(self.executable), self.results
            write_atomically(self.path, pickle.dumps(entry), overwrite=True)

    def compile(self) -> Callable:
        with self.lock:
            if self.executable is None:
                _latest.events = []
                self.executable = self.lowered.compile()
                # XLA leaves out the machine code if it is asked to serialise a program that it has loaded.
                if CACHE_MISS in _latest.events:
                    self._keep()
        return lambda *args: _joined(self.executable(_split(args)[0]), self.results)


class Shelf:
    """Serves as `Compiled.shelf`, for a command that has one CPU device."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.lock = folder, threading.RLock()
        self.programs: dict[Any, Program | None] = {}

    def __call__(self, compiled: Compiled, args: tuple) -> Program | None:
        arrays, rest = _split(args)
        if any(isinstance(x, jax.core.Tracer) for x in arrays):  # type: ignore
            return None
        signature = rest, *(repr(jax.typeof(x)) for x in arrays)
        with self.lock:
            if (key := (compiled, signature, jax.enable_x64.value)) not in self.programs:
                self.programs[key] = None
                if [device.platform for device in jax.devices()] != ["cpu"]:
                    return None
                try:
                    name = _file_name(compiled, signature)
                except (AttributeError, TypeError, pickle.PicklingError):  # as for a function that has no name
                    return None
                self.programs[key] = Program(self.folder / name, compiled, arrays, rest)
            return self.programs[key]
