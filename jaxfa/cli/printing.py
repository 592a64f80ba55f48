"""Results as tables or JSON lines on standard output, and remarks on standard error."""

import json
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.rate_function import RateFunction
from jaxfa.result import Distribution, FiniteTime, GroundState, Result, Transition, with_error

Row = dict[str, Any]


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray):
        return _finite(value.tolist())
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_table(rows: Sequence[Row]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[f"{v:.10g}" if isinstance(v := row.get(name, ""), float) else str(v) for name in names] for row in rows]
    widths = [max(map(len, column)) for column in zip(names, *cells, strict=True)]
    for line in (names, *cells):
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def print_rows(rows: Sequence[Row], as_json: bool) -> None:
    """One line per row. In a table they have a heading, and each row's arrays follow with a line per entry."""
    if as_json:
        for row in rows:
            print(json.dumps(_finite(row), allow_nan=False))
    elif rows:
        _print_table([{name: v for name, v in row.items() if not np.ndim(v)} for row in rows])
        for row in rows:
            for shape in dict.fromkeys(np.shape(v) for v in row.values() if np.ndim(v)):
                arrays = {name: v for name, v in row.items() if np.shape(v) == shape}
                print(f"\ns = {row['s']}" if "s" in row else "")
                places = {",".join(map(str, at)): at for at in np.ndindex(shape)}
                _print_table([{"index": i} | {k: v[at] for k, v in arrays.items()} for i, at in places.items()])
    sys.stdout.flush()


def _codes(warnings: Sequence[Caution]) -> str:
    return ",".join(warning.code for warning in warnings) or "none"


def _json_row(source: Result | Transition | FiniteTime, names: Sequence[str]) -> Row:
    row = {name: getattr(source, name) for name in names}
    return row | {"warnings": [warning._asdict() for warning in source.warnings]}


def _json_result(result: Result) -> Row:
    names = ("s", "scgf", "scgf_error", "scgf_raw", "mean", "mean_error", "variance", "variance_error")
    row = _json_row(result, (*(("energy", "energy_error") if isinstance(result, GroundState) else names), "jumps"))
    for name, (value, error) in result.averages.items():
        label = f"average_{name}" if name in (*row, "settings") else name
        row |= {label: value, f"{label}_error": error}
    return row | {"settings": result.settings}


def _field_columns(result: Result) -> Row:
    shape = result.settings.get("shape")
    sites = math.prod(shape) if isinstance(shape, list) else result.settings.get("L")
    return {"s": f"{result.s:.6g}"} | ({"sL": f"{result.s * sites:.6g}"} if isinstance(sites, int | float) else {})


def _table_row(result: Result) -> Row:
    if isinstance(result, GroundState):
        row = {"energy": with_error(result.energy, result.energy_error)}
    else:
        row = _field_columns(result) | {"scgf": with_error(result.scgf, result.scgf_error)}
        row |= {"scgf_raw": f"{result.scgf_raw:.7g}", "mean": with_error(result.mean, result.mean_error)}
        if math.isfinite(result.variance) or "variance" in result.withheld:
            row["variance"] = with_error(result.variance, result.variance_error)
    row |= {"for step": f"{result.fixed_step:g}"} if result.fixed_step else {}
    row |= {"time": f"{result.settings['time']:g}", "jumps": f"{result.jumps:.2e}", "warnings": _codes(result.warnings)}
    for name, average in result.averages.items():
        row[f"average_{name}" if name in row else name] = np.vectorize(with_error)(*average)
    return row


def finite_time_row(each: FiniteTime, start: str, as_json: bool) -> Row:
    if as_json:
        return {"start": start} | _json_row(each, [name for name in each._fields if name != "warnings"])
    values = dict(zip(("scgf", "mean", "variance"), map(with_error, *each.table), strict=True))
    known = {name: x for name, x in values.items() if x != "withheld" or math.isnan(each.scgf)}
    return {"time": each.time, "start": start} | known | {"warnings": _codes(each.warnings)}


def _finite_time_rows(result: Result, as_json: bool) -> list[Row]:
    field = {"s": result.s} if as_json else _field_columns(result)
    return [field | finite_time_row(each, result.start, as_json) for each in result.finite_time]


def _distribution_rows(found: Distribution, as_json: bool) -> list[Row]:
    """A warning goes with the values that are withheld for it. If none is, it goes with all."""
    rows, shared = [], {"start": found.start} | ({"width": found.width} if found.width else {})
    for amount, value, error in zip(
        found.amount.tolist(), *np.array(found.averages["log_probability"]).tolist(), strict=True
    ):
        warnings = [
            x for x in found.warnings if math.isnan(value) or not found.withheld or "merged seeds" in found.settings
        ]
        if as_json:
            row = {
                "log_probability": value,
                "log_probability_error": error,
                "warnings": [x._asdict() for x in warnings],
            }
        else:
            row = {
                "log_density" if found.width else "log_probability": with_error(value, error),
                "warnings": _codes(warnings),
            }
        rows.append({"amount": amount} | shared | row)
    return rows


def print_rate_function(found: RateFunction, as_json: bool) -> None:
    """A point is `resolved` if the stretches on both of its sides are."""
    sides = np.r_[len(found.s) > 1, found.resolved, True]
    columns = {name: getattr(found, name).tolist() for name in ("s", "mean", "rate", "rate_error")}
    columns["resolved"] = (sides[1:] & sides[:-1]).astype(bool).tolist()
    if not as_json:
        columns["rate"] = list(map(with_error, columns["rate"], columns.pop("rate_error")))
    print_rows([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], as_json)


def print_results(results: Sequence[Result], as_json: bool) -> None:
    """What `run`, `finite-time`, `distribution` or `ground-state` prints."""
    rows = []
    for result in results:
        if isinstance(result, Distribution):
            rows += _distribution_rows(result, as_json)
        else:
            rows += _finite_time_rows(result, as_json) or [_json_result(result) if as_json else _table_row(result)]
    print_rows(rows, as_json)
    for result in results:
        place = "" if isinstance(result, GroundState | Distribution) else f" at s = {result.s:.6g}"
        for code, message in () if result.finite_time else result.warnings:
            remark(f"warning [{code}]{place}: {message}")
        if result.fixed_step and (as_json or result.finite_time or isinstance(result, Distribution)):
            remark(f"notice{place}: the values are for a time step of {result.fixed_step:g}")
        for each in result.finite_time:
            for code, message in each.warnings:
                remark(f"warning [{code}]{place}, time {each.time:g}: {message}")


def print_transition(found: Transition, as_json: bool) -> None:
    """What `transition --method cloning` prints."""
    if as_json:
        row = _json_row(
            found, ("s_c", "kappa", "s_c_error", "kappa_error", "jump", "jump_error", "coupling", "coupling_error")
        )
    else:
        print_rows([_table_row(point) for point in found.points], as_json)
        print()
        # A transition from an old file lacks the last two.
        names = ["s_c", "kappa", *(name for name in ("jump", "coupling") if not math.isnan(getattr(found, name)))]
        row = {name: with_error(getattr(found, name), getattr(found, f"{name}_error")) for name in names}
        row["warnings"] = _codes(found.warnings)
    print_rows([row], as_json)
    for code, message in found.warnings:
        remark(f"warning [{code}]: {message}")
