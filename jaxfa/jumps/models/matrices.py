"""Matrices and vectors over states, as users give them: lists, arrays, sparse entries or tables with labels."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxfa.errors import SettingError

Labels = list[str] | None


def _as_table(given: Any) -> Any:
    """A `DataFrame` or a `Series` from pandas, or None if this has no labels."""
    if isinstance(given, dict):
        from pandas import Series  # which is slow to import

        return Series(given)
    given = given.to_pandas() if hasattr(given, "coords") and hasattr(given, "to_pandas") else given  # xarray
    return given if hasattr(given, "iloc") else None


def _names(axis: Any) -> list[str]:
    """As text, since a CSV file gives the rows of one table as numbers and its columns as text."""
    return [str(label).strip() for label in axis]


def _numbers(count: int) -> list[str]:
    return _names(range(count))


def labels_of(*tables: Any) -> Labels:
    """The names of the states, from the first axis that has names. Numbers from 0, in any order, are no names."""
    for table in map(_as_table, tables):
        for names in map(_names, () if table is None else table.axes):
            if set(names) != set(_numbers(len(names))):
                return names
    return None


def _order(name: str, axis: Any, labels: Labels) -> Any:
    """Where each state lies along an axis of a table. One that is merely numbered is in the order of the states."""
    names = _names(axis)
    labels, places = labels or _numbers(len(names)), {label: place for place, label in enumerate(names)}
    if len(places) < len(names):
        raise SettingError(name, f"has the label {next(x for x in names if names.count(x) > 1)!r} more than once")
    if places.keys() == set(labels):
        return [places[label] for label in labels]
    if names == _numbers(len(labels)):
        return slice(None)
    causes = [f"lacks the state {x!r}" for x in labels if x not in places][:1]
    causes += [f"has the unknown label {x!r}" for x in sorted(places.keys() - labels)][:1]
    raise SettingError(name, f"{' and '.join(causes)}; every axis of every table must name the same states")


def _in_order(name: str, given: Any, labels: Labels) -> Any:
    if (table := _as_table(given)) is None:
        return given
    values = table.to_numpy()
    for number, axis in enumerate(table.axes):
        values = values[(*[slice(None)] * number, _order(name, axis, labels))]
    # Columns of different types, or of pandas's own, come as objects.
    return values.tolist() if values.dtype == object else values


def _require_finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise SettingError(name, "has an entry that is not finite")


def matrix_of(name: str, given: Any, labels: Labels = None) -> sparse.coo_array:
    """The entries in float64. Those of a sparse matrix keep their order, and are not summed if they repeat."""
    given = _in_order(name, given, labels)
    try:
        values: Any = given if sparse.issparse(given) else np.asarray(given)
        if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "biuf":
            raise ValueError(f"not {values.dtype} of shape {values.shape}")
    except ValueError as error:
        raise SettingError(name, f"must be a square matrix of real numbers, {error}") from None
    entries = sparse.coo_array(values if sparse.issparse(values) else values.astype(float))
    _require_finite(name, entries.data)
    return sparse.coo_array((entries.data.astype(float), entries.coords), entries.shape)


def vector_of(name: str, given: Any, size: int, labels: Labels) -> np.ndarray:
    """A float64 for each state."""
    if (values := np.asarray(_in_order(name, given, labels))).shape != (size,) or values.dtype.kind not in "biuf":
        raise SettingError(name, f"must hold a number for each of the {size} states")
    _require_finite(name, values)
    return values.astype(float)
