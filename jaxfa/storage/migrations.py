"""The entries of a checkpoint of format 1, as those of the current format.

A result file of format 1 needs none of this: it only lacks variables that the current format may leave out.
"""

import math
from typing import Any

import numpy as np

from jaxfa.analysis.series import LADDER, LAGS, Lineages, Series, Shape
from jaxfa.core.control import flatten
from jaxfa.host.journal import Entry, to_entry
from jaxfa.jumps.controls.domain import DomainPotential
from jaxfa.runs.measuring import Measuring
from jaxfa.runs.transitions.direct import Search

BLOCKS = 256  # in every measuring run


def _control(identity: dict[str, Any], learning: Entry, balancing: Entry | None) -> Entry:
    parameters = learning["parameters"]
    if balancing is not None:
        order = DomainPotential.zero(identity["L"], identity["d"]).phase_order()
        parameters = parameters + balancing["shift"].item() * np.asarray(flatten(order)[0])
    return {"parameters": parameters, "history": learning["history"]}


def _measuring(time: float | None, burn_in: Entry, old: Entry) -> Measuring:
    """The finished blocks are kept. The unfinished one is begun again, from the clones as they are."""
    saved: dict[str, Any] = {
        name.rpartition(".")[2]: value if value.ndim else value.item() for name, value in old.items()
    }
    block_steps, closed, clones = saved["block_steps"], len(saved["log_growth"]), len(saved["configs"])
    # Format 1 did not keep its plan, so this is a new one with the same blocks.
    steps = next(n for n in range(max(1, min(block_steps, int(burn_in["interval"]))), 0, -1) if block_steps % n == 0)
    elapsed, growth, jumps = burn_in["recent"].tolist()
    block_time = block_steps / (saved["clock_rate"] * math.exp(growth / elapsed))
    blocks = BLOCKS if time is None else max(32, round(time / block_time))
    per_call = min(3e9 / (saved["configs"].size + 36 * clones) / max(jumps / elapsed, 2**-24), 2**24) // steps
    time = time or float(f"{blocks * block_time:.2g}")
    plan = Plan(time, steps, block_steps // steps, max(blocks, closed), int(np.clip(per_call, 1, 2**14)))

    totals, origins = saved["totals"] - saved["current"], saved["origins"].astype(np.int32)
    added = saved["recent"].T[LAGS - 2 :: -1]
    lineages = Lineages.start(clones)._replace(added=added, origins=origins, totals=totals, age=closed)
    # G'' comes from the blocks that are still to be made.
    series = Series.empty(Shape(clones, steps, block_steps, saved["clock_rate"], saved["epsilon"], False))._replace(
        **{name: saved[name] for name in ("log_growth", "means", "products", "jumps", "mergers")},
        ages=np.arange(closed),
        squares=np.full((closed, LAGS), np.nan),
        samples=np.zeros((closed, len(LADDER), 0), np.float32),
        finals=np.zeros((closed, 0)),
        total=totals.mean(),
    )
    return Measuring(saved["configs"], plan, closed * plan.intervals, 0.0, lineages, series)


def migrated(header: dict[str, Any], entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries of the checkpoint that has this header."""
    if header["format_version"] > 1:
        return entries
    identity, new = header["identity"], {}
    if identity.get("s") == "transition":
        # With its first two constants the search comes back to the points that it has finished.
        new["search"] = to_entry(Search(0.04 / identity["L"], 1 / 2.2))
    for name, entry in entries.items():
        point, _, stage = name.partition("/")
        if not stage:
            lacking = dict.fromkeys(("variance", "variance_error", "skewness"), math.nan) | {"corrected": True}
            new[name] = entry | {f"estimates.{field}": np.asarray(value) for field, value in lacking.items()}
            new[name] |= to_entry(Series.empty(Shape(0, 0, 0, 0, 0, False)), "series.")
            new[name] |= {"population": np.zeros(0), "finite_time": np.asarray("[]"), "neutral": np.asarray(False)}
        elif stage == "learning" and any(other.startswith(f"{point}/") and other != name for other in entries):
            new[f"{point}/control"] = _control(identity, entry, entries.get(f"{point}/balancing"))
        elif stage == "learning":
            new[f"{point}/control/learning"] = entry | {"tried": np.zeros(0)}
        elif stage.endswith("burn-in"):
            new[name] = entry | {"recent": np.append(entry["recent"], 0)}
        elif stage.endswith("measuring"):
            new[name] = to_entry(_measuring(identity["time"], entries[name.replace("measuring", "burn-in")], entry))
        # The stratified populations that take the place of the probes start afresh.
    return new
