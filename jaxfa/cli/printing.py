"""Results as tables or JSON lines on standard output, and remarks on standard error."""

import json
import math
import sys
from collections.abc import Sequence
from typing import Any

from jaxfa.analysis.checks import Caution
from jaxfa.result import Result, Transition, with_error

Row = dict[str, Any]


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_rows(rows: Sequence[Row], as_json: bool) -> None:
    """One line per row, under a heading if it is a table."""
    if as_json:
        for row in rows:
            print(json.dumps(_finite(row), allow_nan=False))
    elif rows:
        cells = [[f"{v:.10g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
        lines = [list(rows[0]), *cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
    sys.stdout.flush()


def _codes(warnings: Sequence[Caution]) -> str:
    return ",".join(warning.code for warning in warnings) or "none"


def _json_row(source: Result | Transition, names: Sequence[str]) -> Row:
    row = {name: getattr(source, name) for name in names}
    return row | {"warnings": [warning._asdict() for warning in source.warnings]}


def _table_row(result: Result) -> Row:
    shape = result.settings.get("shape")
    sites = math.prod(shape) if isinstance(shape, list) else result.settings.get("L")
    scaled = {"sL": f"{result.s * sites:.6g}"} if isinstance(sites, int | float) else {}
    return {
        "s": f"{result.s:.6g}",
        **scaled,
        "scgf": with_error(result.scgf, result.scgf_error),
        "scgf_raw": f"{result.scgf_raw:.7g}",
        "mean": with_error(result.mean, result.mean_error),
        "time": f"{result.settings['time']:g}",
        "jumps": f"{result.jumps:.2e}",
        "warnings": _codes(result.warnings),
    }


def print_results(results: Sequence[Result], as_json: bool) -> None:
    """What `run` prints."""
    names = ("s", "scgf", "scgf_error", "scgf_raw", "mean", "mean_error", "jumps")
    rows = [_json_row(r, names) | {"settings": r.settings} if as_json else _table_row(r) for r in results]
    print_rows(rows, as_json)
    for result in results:
        for code, message in result.warnings:
            remark(f"warning [{code}] at s = {result.s:.6g}: {message}")


def print_transition(found: Transition, as_json: bool) -> None:
    """What `transition --method cloning` prints."""
    if as_json:
        row = _json_row(
            found, ("s_c", "kappa", "s_c_error", "kappa_error", "jump", "jump_error", "coupling", "coupling_error")
        )
    else:
        print_rows([_table_row(point) for point in found.points], as_json)
        print()
        row = {
            "s_c": with_error(found.s_c, found.s_c_error),
            "kappa": with_error(found.kappa, found.kappa_error),
            "jump": with_error(found.jump, found.jump_error),
            "coupling": with_error(found.coupling, found.coupling_error),
            "warnings": _codes(found.warnings),
        }
    print_rows([row], as_json)
    for code, message in found.warnings:
        remark(f"warning [{code}]: {message}")
