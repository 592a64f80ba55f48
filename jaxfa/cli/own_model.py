"""The model of `--model FILE.py:Name`. Only this option ever runs a user's code."""

import argparse
import ast
import contextlib
import inspect
import numbers
import re
import sys
import traceback
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfa.cli.printing import remark
from jaxfa.cli.values import DASHES, doubt
from jaxfa.compilation import Compiled
from jaxfa.core.varying import Varying
from jaxfa.diffusions.model import Diffusion
from jaxfa.diffusions.particles.model import Particles
from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.lattice import Lattice

KEYWORDS = {"true": "True", "false": "False", "none": "None"}


@contextlib.contextmanager
def _running(file: str) -> Iterator[None]:
    """Report any failure by its line in `file`, and keep what the file prints out of the JSON."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        cause = str(error).partition("\n")[0]
        if isinstance(error, SyntaxError) and error.filename == file:
            lines, cause = [error.lineno], error.msg
        place = f"{file}, line {lines[-1]}" if lines else file
        raise SettingError("model", f"{place}: {type(error).__name__}: {cause}") from error


def _load(file: str, name: str) -> type:
    try:
        source = Path(file).read_bytes()
    except OSError as error:
        raise SettingError("model", f"{file} cannot be read: {error.strerror}") from None
    Compiled.shelf = None  # it knows only jaxfa's own code
    # Dataclasses look their module up by name.
    module = sys.modules["_jaxfa_own_model"] = types.ModuleType("_jaxfa_own_model")
    module.__file__ = file
    # As for a script, the file's neighbours come first. Afterwards they must not hide a module that jaxfa imports.
    sys.path.insert(0, folder := str(Path(file).resolve().parent))
    try:
        with _running(file):
            exec(compile(source, file, "exec"), vars(module))
    finally:
        sys.path.remove(folder)
        sys.path.append(folder)
    classes = {key: kind for key, kind in vars(module).items() if isinstance(kind, type)}
    kinds = {key: kind for key, kind in classes.items() if issubclass(kind, Model | Diffusion | Particles | Varying)}
    if name not in kinds and len(alike := [key for key in kinds if key.lower() == name.lower()]) == 1:
        name = alike[0]
    if name not in kinds:
        own = ", ".join(key for key, kind in kinds.items() if kind.__module__ == module.__name__) or "none"
        raise SettingError("model", f"{file} has no model called {name}; it defines {own}")
    return kinds[name]


def _array(literal: Any) -> np.ndarray:
    """In NumPy, which keeps float64 for the exact solver."""
    with contextlib.suppress(ValueError):
        if (array := np.asarray(literal)).dtype.kind in "biuf":
            return array * 1
    raise argparse.ArgumentTypeError(f"must be numbers, as in 0.1,0.2, not {literal!r}")


def _value(text: str, annotation: Any, module: str) -> Any:
    """`text` as the type of its field: as a Python literal if that fits, or else as text, or as a tuple of one."""
    # No other option needs this library, which is slow to import.
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    try:
        literal = ast.literal_eval(KEYWORDS.get(text.lower(), text.translate(DASHES)))
        readings = [tuple(literal) if isinstance(literal, list) else literal, text, (literal,)]
    except (ValueError, SyntaxError, TypeError):
        readings = [text, text.translate(DASHES)]
    if re.search("Array|ndarray", str(annotation)) and readings[0] is not None:
        return _array(readings[0])
    try:
        # Under `from __future__ import annotations` it is text.
        kind = eval(annotation, vars(sys.modules[module])) if isinstance(annotation, str) else annotation
    except NameError as error:
        raise argparse.ArgumentTypeError(f"has a type that its file does not define: {error}") from None
    if isinstance(kind, type) and issubclass(kind, np.number | np.bool_):
        value = _value(text, type(kind().item()), module)
        with contextlib.suppress(OverflowError, FloatingPointError), np.errstate(over="raise", under="raise"):
            return kind(value)
        raise argparse.ArgumentTypeError(f"must fit in {kind.__name__}, and {text} does not")
    # In a tuple, because Pydantic takes no settings for a type that is a dataclass.
    wrapped: Any = types.GenericAlias(tuple, kind)
    adapter = TypeAdapter(wrapped, config=ConfigDict(arbitrary_types_allowed=True))
    for reading in readings:
        with contextlib.suppress(ValidationError):
            return adapter.validate_python((reading,))[0]
    raise argparse.ArgumentTypeError(f"must be of type {inspect.formatannotation(kind)}, not {text!r}")


def _annotation(field: inspect.Parameter) -> Any:
    """A field with none takes what its default is: a flag, text or one number."""
    if field.annotation is not field.empty:
        return field.annotation
    if isinstance(field.default, bool | str):
        return type(field.default)
    return int | float | None if isinstance(field.default, numbers.Real) else Any


def _declarer(kind: type, field: str) -> type:
    return next((base for base in kind.__mro__ if field in inspect.get_annotations(base)), kind)


def _size(name: str, fields: Sequence[str], shape: Sequence[int] | None, open: bool) -> dict[str, Any]:
    """The fields that `--shape`, `--L` and `--open` fill."""
    if shape is not None and "lattice" in fields:
        return {"lattice": Lattice(shape, open)}
    if open:
        raise SettingError("open", "needs --shape" if "lattice" in fields else f"{name} has no field called lattice")
    if shape is not None and ("L" not in fields or len(shape) > 1):
        raise SettingError("shape", f"{name} has no field called lattice{' or L' * ('L' not in fields)}; use --set")
    return {} if shape is None else {"L": shape[0]}


def _fields(kind: type) -> dict[str, inspect.Parameter]:
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def arguments_for(
    kind: type, name: str, assignments: Sequence[tuple[str, str]], size: dict[str, Any]
) -> dict[str, Any]:
    """The fields from `--set`, with those that other options gave."""
    fields, values = _fields(kind), {}
    for field, text in assignments:
        if field not in fields:
            raise SettingError("set", f"{name} has no field {field}; it has {', '.join(fields) or 'none'}")
        if field in size or field == "lattice":
            raise SettingError(
                "set", f"{field} is given by {'--observable' if field == 'observable' else '--shape or --L'}"
            )
        try:
            value = _value(text, _annotation(fields[field]), _declarer(kind, field).__module__)
        except argparse.ArgumentTypeError as error:
            raise SettingError("set", f"{field} {error}") from None
        if notice := f"is given more than once, and {text} is used" if field in values else doubt(text, value):
            remark(f"notice: --set {field}: {notice}")
        values[field] = value
    for field, parameter in fields.items():
        if parameter.default is parameter.empty and field not in size | values:
            if field in ("lattice", "L"):
                raise SettingError("model", f"{name} needs its {field} from {'--L' if field == 'L' else '--shape'}")
            raise SettingError("set", f"{name} needs {field}=VALUE")
    return size | values


def own_model(where: str, assignments: Sequence[tuple[str, str]], shape: Sequence[int] | None, open: bool) -> Any:
    """The class FILE.py:Name, with its fields from `--set` and its size from the other options."""
    file, _, name = where.rpartition(":")
    kind = _load(file, name)
    arguments = arguments_for(kind, name, assignments, _size(name, list(_fields(kind)), shape, open))
    with _running(file):
        return kind(**arguments)
