"""Results as an xarray dataset, and back. Later releases must go on reading every released version of it."""

import json
import math
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.identity import Identity, model_fields
from jaxfa.core.measures import FINAL
from jaxfa.host.journal import Entry
from jaxfa.result import Average, Distribution, FiniteTime, GroundState, History, Result, Transition, result_type
from jaxfa.storage import controls
from jaxfa.storage.blocks import TABLES, from_format_2, labelled
from jaxfa.storage.parsing import FORMAT, FORMAT_VERSION

SMALL = 512  # entries, up to which the index of a compressed variable takes more room than it saves
LIBRARIES = ("jaxfa", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "xarray", "h5netcdf")

POINT_VALUES = {
    "s": "biasing field",
    "scgf": "G(s), with the population bias removed",
    "scgf_raw": "plain growth rate of the population",
    "mean": "-G'(s), from ancestors at a fixed lag",
    "variance": "G''(s)",
    "mean_raw": "-G'(s), over the final population's whole history",
    "relaxation_time": "relaxation time of the observable",
    "jumps": "jumps of all clones in the measuring run",
}
POINT_VALUES |= {f"{name}_error": f"standard error of {name}" for name in ("scgf", "mean", "variance")}
TRANSITION_VALUES = {
    "s_c": "field at the peak of G''",
    "kappa": "G''(s_c) / sites^2",
    "jump": "jump in the mean between the phases",
    "coupling": "coupling t between the phases",
}
TRANSITION_VALUES |= {f"{name}_error": f"standard error of {name}" for name in TRANSITION_VALUES}
HISTORY_VALUES = {
    "scgf": "rough G in each round of learning",
    "variance": "variance of K_mod per unit time in each round",
    "change": "spread over the clones of each round's change in U/2",
}
IDENTITY_ARRAYS = {
    "configs": "configurations on which the user's code is checked",
    "values": "what that code computes on them",
    "graph": "the table of neighbours",
}
FINITE_VALUES = {
    "time": "observation time t",
    "scgf": "(1/t) log <exp(-sA)>",
    "scgf_error": "standard error of finite_scgf",
    "mean": "mean of A over t",
    "mean_error": "standard error of finite_mean",
    "variance": "variance of A over t",
    "variance_error": "standard error of finite_variance",
}
AXES = {"profile": "x", FINAL: "x", "structure_factor": "q", "log_probability": "bin"}  # each is followed by its number

Saved = Result | list[Result] | Transition


def points_of(saved: Saved) -> list[Result]:
    """The results in anything that can be saved."""
    return list(saved.points) if isinstance(saved, Transition) else [saved] if isinstance(saved, Result) else saved


def _padded(rows: Sequence[Any]) -> np.ndarray:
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


def _trimmed(row: Any, shape: Sequence[int]) -> np.ndarray:
    """The array of this shape that `_padded` was given. `row` is None if the variable was left out for being empty."""
    if row is None:
        return np.zeros(0).reshape(shape)
    return np.array(np.asarray(row)[(*map(slice, shape), *[0] * (np.ndim(row) - len(shape)))]).reshape(shape)


def _series_json(series: Entry | None) -> str:
    """Its single values, and the type and the shape of each array."""
    return json.dumps(series and {name: [x.dtype.name, x.shape] if x.ndim else x.item() for name, x in series.items()})


def _kept_arrays(point: Result) -> dict[str, np.ndarray]:
    arrays = {"population": point.population} | {name: getattr(point.identity, name, None) for name in IDENTITY_ARRAYS}
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def _shapes_json(point: Result) -> str:
    arrays, averages = _kept_arrays(point), {name: np.shape(each.value) for name, each in point.averages.items()}
    shapes, dtypes = {name: x.shape for name, x in arrays.items()}, {name: x.dtype.name for name, x in arrays.items()}
    return json.dumps(shapes | {"averages": averages, "dtypes": dtypes})


def _average_names(name: str) -> tuple[str, str]:
    return (name, f"{name}_error") if name in AXES else (f"average_{name}", f"error_{name}")


def _average_row(point: Result, name: str, part: int) -> np.ndarray | None:
    if name in point.averages:
        return point.averages[name][part]
    # The two profiles share their axes, so a ground state needs room for the one that it lacks.
    return point.averages["profile"].value * np.nan if name == FINAL and "profile" in point.averages else None


def _dotted(given: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one."""
    parts = (_dotted(x, f"{prefix}{name}.") if isinstance(x, dict) else {prefix + name: x} for name, x in given.items())
    return {name: value for part in parts for name, value in part.items()}


def _series_from(row: dict[str, Any], version: int) -> Entry | None:
    if (given := json.loads(row["series"])) is None:
        return None
    if version < 4:
        given |= {name: _trimmed(row.get(f"series_{name}"), given[name]) for name in (*TABLES, "ages") if name in given}
        old = _dotted(given)
        return (
            labelled(old) if version == 3 else from_format_2(old, _warnings_from(row["warnings"]), row["scgf"].item())
        )
    series, start = {}, 0
    for name, value in given.items():
        if isinstance(value, list):
            value = (
                row["series_values"][start : (start := start + math.prod(value[1]))].reshape(value[1]).astype(value[0])
            )
        series[name] = np.asarray(value)
    return series


def _later_fields(row: dict[str, Any], version: int) -> dict[str, Any]:
    """Those that format 1 lacks."""
    shapes, arrays = json.loads(row["shapes"]), {}
    for name in {"population", *IDENTITY_ARRAYS} & set(shapes):
        shape, values = shapes[name], row[name if name == "population" else f"fingerprint_{name}"]
        values = _trimmed(values, (shape[0], math.prod(shape[1:])) if name == "population" else (math.prod(shape),))
        arrays[name] = values.reshape(shape).astype(shapes.get("dtypes", {}).get(name, values.dtype))
    fields: dict[str, Any] = {"series": _series_from(row, version), "population": arrays.pop("population", None)}
    if version == 2:
        # Only a pair control held the table of a graph.
        table = json.loads(row["control"]).get("neighbours")
        graph = None if table is None else np.array(table, np.int32)
        fields["identity"] = Identity(model_fields(json.loads(row["settings"])), **arrays, graph=graph)
    elif given := json.loads(row["identity"]):
        fields["identity"] = Identity(*given, **arrays)
    fields["averages"] = {
        name: Average(*(_trimmed(row[variable], shape) for variable in _average_names(name)))
        for name, shape in shapes["averages"].items()
    }
    columns = [row[f"finite_{name}"].tolist() for name in FINITE_VALUES if f"finite_{name}" in row]
    fields["finite_time"] = tuple(
        FiniteTime.from_json([*values[:3], warnings, *values[3:]])
        for warnings, *values in zip(json.loads(row["finite_warnings"]), *columns, strict=False)
    )
    return fields


def _warnings_json(warnings: Sequence[Caution]) -> str:
    return json.dumps([warning._asdict() for warning in warnings])


def _warnings_from(text: str) -> tuple[Caution, ...]:
    return tuple(Caution(**warning) for warning in json.loads(text))


def to_dataset(saved: Saved) -> Any:
    """The xarray dataset of the current format."""
    import xarray

    points, variables = points_of(saved), {}

    def add(name: str, dimensions: tuple[str, ...], values: Any, meaning: str) -> None:
        # NetCDF takes a dimension of length 0 to be unlimited, so what no point has is left out.
        if np.size(values):
            encoding = {"zlib": True, "shuffle": True} if np.size(values) > SMALL else {}
            variables[name] = dimensions, np.asarray(values), {"long_name": meaning}, encoding

    for name, meaning in POINT_VALUES.items():
        add(name, ("point",), np.array([vars(p)[name] for p in points], int if name == "jumps" else float), meaning)
    add("seed", ("point",), np.array([p.settings["seed"] for p in points], np.uint64), "the key's 64 bits")
    add("settings", ("point",), [json.dumps(p.settings) for p in points], "model and settings, as JSON")
    add("warnings", ("point",), [_warnings_json(p.warnings) for p in points], "warnings, as JSON")

    add("rounds", ("point",), [len(point.history.scgf) for point in points], "rounds of learning")
    for name, meaning in HISTORY_VALUES.items():
        add(f"history_{name}", ("point", "round"), _padded([getattr(p.history, name) for p in points]), meaning)

    encoded = [controls.encode(point.control) for point in points]
    add("control", ("point",), [json.dumps(kind) for kind, _ in encoded], "the kind of control, as JSON")
    for name, (dimension, meaning) in controls.LAYOUT.items():
        rows = [vectors.get(name) for _, vectors in encoded]
        add(f"control_{name}", ("point", dimension), _padded(rows), meaning)

    add("series", ("point",), [_series_json(p.series) for p in points], "the names in the record of the run, as JSON")
    rows = [p.series and np.concatenate([x.ravel() for x in p.series.values() if x.ndim], dtype=float) for p in points]
    add("series_values", ("point", "series_entry"), _padded(rows), "the arrays of that record, end to end")
    rows = [None if p.population is None else p.population.reshape(len(p.population), -1) for p in points]
    add("population", ("point", "clone", "site"), _padded(rows), "the final configurations, flattened")
    add("shapes", ("point",), list(map(_shapes_json, points)), "the shapes of padded arrays, as JSON")
    rows = [json.dumps(point.identity and point.identity[:3]) for point in points]
    add("identity", ("point",), rows, "the model's fields, and the digests of its arrays and its code, as JSON")
    for name, meaning in IDENTITY_ARRAYS.items():
        rows = [arrays[name].ravel() if name in arrays else None for arrays in map(_kept_arrays, points)]
        add(f"fingerprint_{name}", ("point", f"fingerprint_{name}_entry"), _padded(rows), meaning)

    for name in dict.fromkeys(name for point in points for name in point.averages):
        for part, variable in enumerate(_average_names(name)):
            table = _padded([_average_row(point, name, part) for point in points])
            axes = (f"{AXES.get(name, name + '_axis')}{axis}" for axis in range(table.ndim - 1))
            add(variable, ("point", *axes), table, f"{('average', 'standard error')[part]} of {name}")
    for name, meaning in FINITE_VALUES.items():
        rows = [[float(getattr(each, name)) for each in point.finite_time] for point in points]
        add(f"finite_{name}", ("point", "time"), _padded(rows), meaning)
    rows = [json.dumps([each.warnings for each in point.finite_time]) for point in points]
    add("finite_warnings", ("point",), rows, "for each time, its warnings' codes and messages, as JSON")
    if all(isinstance(point, Distribution) for point in points):
        add("amount", ("point", "bin0"), _padded([p.amount for p in points]), "A, or the centre of its bin")  # type: ignore
    if all(isinstance(point, GroundState) for point in points):
        add("energy", ("point",), [-point.scgf for point in points], "energy of the ground state")
        add("energy_error", ("point",), [point.scgf_error for point in points], "standard error of energy")

    kind = "result" if isinstance(saved, Result) else "scan"
    if isinstance(saved, Transition):
        kind = "transition"
        for name, meaning in TRANSITION_VALUES.items():
            add(name, (), float(getattr(saved, name)), meaning)
        add("transition_warnings", (), _warnings_json(saved.warnings), "warnings on s_c and kappa, as JSON")

    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind}
    attributes["python_version"] = platform.python_version()
    for library in LIBRARIES:
        installed = next(iter(metadata.distributions(name=library)), None)
        attributes[f"{library}_version"] = "not installed" if installed is None else installed.version
    return xarray.Dataset(variables, attrs=attributes).set_coords("s")


def _point_from(row: dict[str, Any], version: int, template: Any) -> Result:
    vectors = {name: row.get(f"control_{name}", np.zeros(0)) for name in controls.LAYOUT}
    return result_type(json.loads(row["settings"]))(
        **{name: row[name].item() for name in POINT_VALUES if name in row},
        warnings=_warnings_from(row["warnings"]),
        control=controls.decode(json.loads(row["control"]), vectors, template),
        history=History(**{name: _trimmed(row.get(f"history_{name}"), [row["rounds"]]) for name in HISTORY_VALUES}),
        settings=json.loads(row["settings"]),
        **(_later_fields(row, version) if version > 1 else {}),
    )


def from_dataset(dataset: Any, template: Any) -> Saved:
    """What `to_dataset` was given."""
    columns = {str(name): v.values for name, v in dataset.variables.items() if "point" in v.dims}
    rows = ({name: column[i] for name, column in columns.items()} for i in range(dataset.sizes["point"]))
    points = [_point_from(row, dataset.attrs["format_version"], template) for row in rows]
    if dataset.attrs["kind"] == "transition":
        return Transition(
            **{name: dataset[name].item() for name in TRANSITION_VALUES if name in dataset},
            warnings=_warnings_from(dataset["transition_warnings"].item()),
            points=tuple(points),
        )
    return points[0] if dataset.attrs["kind"] == "result" else points
