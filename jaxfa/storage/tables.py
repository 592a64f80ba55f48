"""Arrays that differ in shape from point to point, as variables of one dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def padded(rows: Sequence[Any]) -> np.ndarray:
    """The rows as one array, filled up with NaN, or with 0 if they hold integers. A row may be None."""
    given = [np.asarray(row) for row in rows if row is not None] or [np.zeros(0)]
    axes = max(row.ndim for row in given)
    shape = np.max([row.shape + (1,) * (axes - row.ndim) for row in given], axis=0).astype(int)
    dtype = np.result_type(*given)
    table = np.full((len(rows), *shape), np.nan if dtype.kind == "f" else 0, dtype)
    for number, row in enumerate(rows):
        if row is not None:
            table[(number, *map(slice, np.shape(row)), *[0] * (axes - np.ndim(row)))] = row
    return table


def trimmed(row: Any, shape: Sequence[int]) -> np.ndarray:
    """The array of this shape that `padded` was given. `row` is None if the variable was left out for being empty."""
    if row is None:
        return np.zeros(0).reshape(shape)
    return np.array(np.asarray(row)[(*map(slice, shape), *[0] * (np.ndim(row) - len(shape)))]).reshape(shape)
