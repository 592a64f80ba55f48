"""Results as an xarray dataset, and back. Later releases must go on reading every released version of it."""

import json
import math
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfa.analysis.checks import Caution
from jaxfa.analysis.series import Series
from jaxfa.potentials import catalogue
from jaxfa.result import History, Result, Transition

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = "jaxfa results"
FORMAT_VERSION = 2
LIBRARIES = ("jaxfa", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "xarray", "h5netcdf")

POINT_VALUES = {
    "s": "biasing field",
    "scgf": "G(s), with the population bias removed",
    "scgf_error": "standard error of scgf",
    "scgf_raw": "plain growth rate of the population",
    "mean": "-G'(s), from ancestors at a fixed lag",
    "mean_error": "standard error of mean",
    "mean_raw": "-G'(s), over the final population's whole history",
    "relaxation_time": "relaxation time of the observable",
    "jumps": "jumps of all clones in the measuring run",
}
TRANSITION_VALUES = {
    "s_c": "field at the peak of G''",
    "s_c_error": "standard error of s_c",
    "kappa": "G''(s_c) / sites^2",
    "kappa_error": "standard error of kappa",
    "jump": "jump in the mean between the phases",
    "jump_error": "standard error of jump",
    "coupling": "coupling t between the phases",
    "coupling_error": "standard error of coupling",
}
HISTORY_VALUES = {
    "scgf": "rough G in each round of learning",
    "variance": "variance of K_mod per unit time in each round",
    "change": "spread over the clones of each round's change in U/2",
}
SERIES_ARRAYS = {
    "log_growth": (("block",), "log of the growth of the population's weight"),
    "ages": (("block",), "blocks for which the lineages are known"),
    "means": (("block", "lag", "entry"), "what the clones' ancestors added, lag blocks earlier"),
    "products": (("block", "lag", "entry"), "the mean of that times what they added in this block"),
    "totals": (("entry",), "the mean over the final population's whole history"),
}

Saved = Result | list[Result] | Transition


def points_of(saved: Saved) -> list[Result]:
    """The results in anything that can be saved."""
    if isinstance(saved, Transition):
        return list(saved.points)
    return [saved] if isinstance(saved, Result) else saved


def _padded(rows: Sequence[Any]) -> np.ndarray:
    """The rows as one array, filled up with NaN, or with 0 if they hold integers. A row may be None."""
    given = [np.asarray(row) for row in rows if row is not None] or [np.zeros(0)]
    dtype, shape = np.result_type(*given), np.max([row.shape for row in given], axis=0)
    table = np.full((len(rows), *shape), np.nan if dtype.kind == "f" else 0, dtype)
    for padded, row in zip(table, rows, strict=True):
        if row is not None:
            padded[tuple(map(slice, np.shape(row)))] = row
    return table


def _series_json(point: Result) -> str:
    if point.series is None or point.population is None:
        return "null"
    shapes = {name: getattr(point.series, name).shape for name in SERIES_ARRAYS}
    return json.dumps(point.series._asdict() | shapes | {"population": point.population.shape})


def _series_from(row: dict[str, Any]) -> dict[str, Any]:
    if (given := json.loads(row.get("series", "null"))) is None:
        return {}
    shape = given.pop("population")
    arrays = {name: row[f"series_{name}"][np.ix_(*map(range, given[name]))] for name in SERIES_ARRAYS}
    population = row["population"][: shape[0], : math.prod(shape[1:])].reshape(shape)
    return {"population": population, "series": Series(**given | arrays)}


def _warnings_json(warnings: Sequence[Caution]) -> str:
    return json.dumps([warning._asdict() for warning in warnings])


def _warnings_from(text: str) -> tuple[Caution, ...]:
    return tuple(Caution(warning["code"], warning["message"]) for warning in json.loads(text))


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "not installed"


def to_dataset(saved: Saved) -> "Dataset":
    """The dataset of the current format."""
    import xarray

    points, variables = points_of(saved), {}

    def add(name: str, dimensions: tuple[str, ...], values: Any, meaning: str) -> None:
        # NetCDF takes a dimension of length 0 to be unlimited, so what no point has is left out.
        if np.size(values):
            variables[name] = dimensions, np.asarray(values), {"long_name": meaning}

    for name, meaning in POINT_VALUES.items():
        values = np.array([getattr(point, name) for point in points], np.int64 if name == "jumps" else float)
        add(name, ("point",), values, meaning)
    add("seed", ("point",), np.array([p.settings["seed"] for p in points], np.uint64), "the key's 64 bits")
    add("settings", ("point",), [json.dumps(p.settings) for p in points], "model and settings, as JSON")
    add("warnings", ("point",), [_warnings_json(p.warnings) for p in points], "warnings, as JSON")

    add("rounds", ("point",), [len(point.history.scgf) for point in points], "rounds of learning")
    for name, meaning in HISTORY_VALUES.items():
        add(f"history_{name}", ("point", "round"), _padded([getattr(p.history, name) for p in points]), meaning)

    encoded = [catalogue.encode(point.control) for point in points]
    add("control", ("point",), [json.dumps(kind) for kind, _ in encoded], "the kind of control, as JSON")
    for name, (dimension, meaning) in catalogue.LAYOUT.items():
        rows = [vectors.get(name) for _, vectors in encoded]
        add(f"control_{name}", ("point", dimension), _padded(rows), meaning)

    add("series", ("point",), list(map(_series_json, points)), "the series' numbers and shapes, as JSON")
    for name, (dimensions, meaning) in SERIES_ARRAYS.items():
        rows = [getattr(point.series, name, None) for point in points]
        add(f"series_{name}", ("point", *dimensions), _padded(rows), meaning)
    rows = [None if p.population is None else p.population.reshape(len(p.population), -1) for p in points]
    add("population", ("point", "clone", "site"), _padded(rows), "the final configurations, flattened")

    kind = "result" if isinstance(saved, Result) else "scan"
    if isinstance(saved, Transition):
        kind = "transition"
        for name, meaning in TRANSITION_VALUES.items():
            add(name, (), float(getattr(saved, name)), meaning)
        add("transition_warnings", (), _warnings_json(saved.warnings), "warnings on s_c and kappa, as JSON")

    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind}
    attributes |= {f"{library}_version": _version(library) for library in LIBRARIES}
    attributes["python_version"] = platform.python_version()
    return xarray.Dataset(variables, attrs=attributes).set_coords("s")


def _point_from(row: dict[str, Any], template: Any) -> Result:
    def vector(name: str) -> np.ndarray:
        return row.get(name, np.zeros(0))

    rounds = np.arange(row["rounds"])
    vectors = {name: vector(f"control_{name}") for name in catalogue.LAYOUT}
    return Result(
        **{name: row[name].item() for name in POINT_VALUES},
        warnings=_warnings_from(row["warnings"]),
        control=catalogue.decode(json.loads(row["control"]), vectors, template),
        history=History(**{name: vector(f"history_{name}")[rounds] for name in HISTORY_VALUES}),
        settings=json.loads(row["settings"]),
        **_series_from(row),
    )


def from_dataset(dataset: "Dataset", template: Any) -> Saved:
    """What `to_dataset` was given."""
    columns = {str(name): v.values for name, v in dataset.variables.items() if "point" in v.dims}
    rows = ({name: column[i] for name, column in columns.items()} for i in range(dataset.sizes["point"]))
    points = [_point_from(row, template) for row in rows]
    if dataset.attrs["kind"] == "transition":
        return Transition(
            **{name: dataset[name].item() for name in TRANSITION_VALUES if name in dataset},
            warnings=_warnings_from(dataset["transition_warnings"].item()),
            points=tuple(points),
        )
    return points[0] if dataset.attrs["kind"] == "result" else points
