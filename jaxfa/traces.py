"""Keeping traced programs on disk. JAX's cache skips compiling a program, but only after it has been traced again."""

import contextlib
import dataclasses
import functools
import gzip
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax import export
from jax.sharding import Mesh

from jaxfa.errors import FileError
from jaxfa.host.atomic import write_atomically

LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "optax", "scipy")
PACKAGES = ("builtins", "functools", "jaxfa", *LIBRARIES)


class _Describer(pickle.Pickler):
    """Pickles name a class or a function, which only describes it if its source is known."""

    def persistent_id(self, thing: Any) -> Any:
        return repr(thing) if isinstance(thing, Mesh) else None

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type | types.FunctionType) and thing.__module__.partition(".")[0] not in PACKAGES:
            raise pickle.PicklingError(f"{thing} is the user's code")
        return NotImplemented


def _source_digest() -> bytes:
    """All the code that a trace passes through. A library that is upgraded or installed again counts as other code."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    origins = [Path(spec.origin) for spec in map(find_spec, LIBRARIES) if spec and spec.origin]
    installed = repr([sys.version, *((origin, origin.stat().st_mtime_ns) for origin in origins)])
    return hashlib.sha256(b"\0".join([installed.encode(), *(file.read_bytes() for file in files)])).digest()


@dataclasses.dataclass
class Shelf:
    """Where traces are kept, if anywhere. Only a program that changes none of jaxfa's code as it runs may open it."""

    folder: Path | None = None
    source: bytes = b""

    def open(self, folder: Path) -> None:
        self.folder, self.source = folder, _source_digest()

    @property
    def is_in_use(self) -> bool:
        """A trace is made for one device, and only those for a CPU are tested."""
        return self.folder is not None and jax.device_count() == 1 and jax.default_backend() == "cpu"

    def file_for(self, *described: Any) -> Path | None:
        """The file for a trace of this description, or None if it holds the user's code, which may have changed."""
        text = io.BytesIO()
        describer = _Describer(text)
        describer.fast = True  # equal values then give equal bytes, whether or not they are one object
        try:
            describer.dump((self.source, repr(sorted(jax.config.values.items())), described))
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return None
        return Path(str(self.folder), f"{hashlib.sha256(text.getvalue()).hexdigest()}.trace")


SHELF = Shelf()


def _split(tree: Any) -> tuple[list, Any]:
    leaves, structure = jax.tree.flatten(tree)
    rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    return [leaf for leaf in leaves if eqx.is_array(leaf)], (structure, rest)


def _joined(arrays: Any, skeleton: Any) -> Any:
    given, (structure, rest) = iter(arrays), skeleton
    return jax.tree.unflatten(structure, [next(given) if leaf is None else leaf for leaf in rest])


def _traced(function: Callable, arrays: list, skeleton: Any) -> tuple[bytearray, Any]:
    skeletons = []

    def flat(*arrays: Any) -> list:
        results, rest = _split(function(*_joined(arrays, skeleton)))
        skeletons.append(rest)
        return results

    return export.export(jax.jit(flat))(*arrays).serialize(), skeletons[0]


def shelved(function: Callable) -> Callable:
    """`function`, to be called under `jit`, where it takes its trace from the shelf if that has one."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, skeleton = _split(args)
        file = SHELF.file_for(function.__module__, function.__qualname__, skeleton, repr(list(map(jax.typeof, arrays))))
        if file is None:
            return function(*args)
        try:
            program, results = pickle.loads(gzip.decompress(file.read_bytes()))
        except Exception:  # missing or damaged, which gzip's checksum shows
            program, results = _traced(function, arrays, skeleton)
            with contextlib.suppress(FileError):
                write_atomically(file, gzip.compress(pickle.dumps((program, results)), 1), overwrite=True)
        return _joined(export.deserialize(program).call(*arrays), results)

    return call
