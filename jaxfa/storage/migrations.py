"""What the checkpoints of earlier releases hold, as today's entries.

A finished point keeps its numbers. An unfinished one keeps its control, and its blocks become a finished first part, to
which the rest of the run is added.
"""

import json
import math
import re
from typing import Any

import numpy as np

from jaxfa.analysis.estimators import SCALARS
from jaxfa.analysis.step_bias import RATIO, step_bias
from jaxfa.core.control import flatten
from jaxfa.host.journal import Entry, from_entry, to_entry
from jaxfa.jumps.controls.domain import count_knots, gap_knots
from jaxfa.result import BIAS, STEP
from jaxfa.runs.learning import Learned, Learning
from jaxfa.runs.point import FIRST_PART, Outcome
from jaxfa.runs.settings import Settings
from jaxfa.runs.starts import Starts
from jaxfa.runs.state import Run
from jaxfa.runs.transitions.direct import Search
from jaxfa.runs.transitions.equilibrium import Equilibrium
from jaxfa.runs.transitions.orders import Choice
from jaxfa.storage.blocks import FEWEST_BLOCKS, from_format_2, labelled, summary_of
from jaxfa.storage.checkpoint_file import Contents

EARLIER = "earlier"  # the entry below a run's rounds that holds what an earlier release had learned


def _part(entry: Entry, prefix: str = "") -> dict[str, Any]:
    return {k.removeprefix(prefix): v if v.ndim else v.item() for k, v in entry.items() if k.startswith(prefix)}


def carried_on(entry: Entry, fresh: Run) -> Run:
    if "configs" in entry:
        return fresh._replace(learning=from_entry(Learning, entry))
    return fresh._replace(learned=from_entry(Learned, entry))


def _outcome(entry: Entry, settings: Settings) -> Outcome:
    """A finished point of format 1 or 2."""
    old, found, plan = _part(entry), _part(entry, "estimates."), _part(entry, "plan.")
    parameters = old["parameters"] if old["parameters"].size else np.asarray(flatten(settings.control)[0])
    population, series, averages, warnings = None, None, {}, json.loads(old["warnings"])
    if np.size(old.get("population", ())):
        population, series = old["population"], from_format_2(_part(entry, "series."), warnings, found["scgf"])
        # Format 2 kept the samples, and not their averages.
        averages = (summary_of(series, settings) or {"averages": {}})["averages"]
    blocks, clones = (len(series["ages"]), int(series["shape.clones"])) if series else (plan["blocks"], settings.clones)
    time = plan["time"] if blocks == plan["blocks"] else found["time"]
    chosen = {"clones": clones, "time": time, "interval": found["time"] / (blocks * plan["intervals"])}
    pairs = {x: [found.get(x, math.nan), found.get(f"{x}_error", math.nan)] for x in SCALARS}
    summary = found | pairs | {"jumps": old["jumps"], "warnings": warnings, "averages": averages}
    summary |= {"settings": chosen | {"lag": found["lag"]}, "finite_time": json.loads(old.get("finite_time", "[]"))}
    used = 0 * parameters if old.get("neutral") else parameters
    return Outcome(Learned(parameters, old["history"]), used, json.dumps(summary), population, series)


def _series(entry: Entry, settings: Settings) -> Entry:
    """That of an unfinished run of format 1 or 2. What format 1 did not record is NaN."""
    if "plan.blocks" in entry:
        return from_format_2(_part(entry, "series."))
    old, known = _part(entry) | _part(entry, "series."), _part(entry, "series.lineages.")
    old = known | old
    blocks, has_excess = len(old["log_growth"]), settings.system.has_excess
    lacking = {"squares": old["means"] * np.nan, "samples": np.full((blocks, 7, int(has_excess)), np.nan)}
    shape = {name: old[name] for name in ("clock_rate", "block_steps", "epsilon")}
    shape |= {"clones": len(old["configs"]), "integrated": has_excess, "crossing": 0.0}
    rest = {"ages": np.arange(blocks), "total": np.mean(known["totals"] - known["current"])}
    return from_format_2(old | lacking | rest | {f"shape.{name}": value for name, value in shape.items()})


def _least_growth(entry: Entry) -> float:
    """A population errs on the low side, so of two runs the one with the higher lower bound is the better."""
    growth = entry["series.log_growth"] / entry["series.shape.block_steps"]
    return growth.mean() - 3 * growth.std() / math.sqrt(growth.size) if growth.size >= FEWEST_BLOCKS else -math.inf


def _with_format_2_names(identity: dict[str, Any], entries: dict[str, Entry]) -> dict[str, Entry]:
    # With its first two constants the search of a transition comes back to the points that it has finished.
    new = {}
    if identity.get("s") == "transition":
        new["search"] = {"first": np.asarray(0.04 / identity["L"]), "fall": np.asarray(1 / 2.2)}
    for name, entry in entries.items():
        point, _, stage = name.partition("/")
        if stage == "learning":
            is_over = any(other.startswith(f"{point}/") and other != name for other in entries)
            new[f"{point}/control" if is_over else f"{point}/control/learning"] = entry
        elif stage == "balancing":
            # Its shift multiplies a smooth step in g, whose values lie between those of the window and of h.
            share, learned = gap_knots(identity["L"]) / (identity["L"] - 1), entries[f"{point}/learning"]
            parameters, end = learned["parameters"].copy(), -len(count_knots(identity["L"]))
            parameters[end - len(share) : end] += entry["shift"] * share**2 * (3 - 2 * share)
            new[f"{point}/control"] = learned | {"parameters": parameters}
        elif not stage or stage.endswith("measuring") and entry["series.log_growth"].size:
            burn_in = entries[name.replace("measuring", "burn-in")]
            new[name] = entry | ({"interval": burn_in["interval"]} if stage else {})
    return new


def _as_format_3(saved: Contents, settings: Settings) -> dict[str, Entry]:
    """The entries of format 1 or 2. Those of the short stages before measuring are left out."""
    entries = _with_format_2_names(saved.identity, saved.entries) if saved.version == 1 else saved.entries
    digests = {"fields": "{}", "arrays": saved.identity["model arrays"], "program": ""}
    new = {"identity": {name: np.asarray(text) for name, text in digests.items()} | entries.get("fingerprint", {})}
    for name, entry in entries.items():
        point, (above, _, stage) = name.partition("/")[0], name.rpartition("/")
        if "estimates.scgf" in entry:
            new[name] = to_entry(_outcome(entry, settings))
        elif name == "search":
            # Its goal was a share of the mean at s = 0, which was its first point.
            if unbiased := entries.get("0.0#0"):
                change = float((1 - entry["fall"]) * unbiased["estimates.mean"])
                new[name] = to_entry(Search(float(entry["first"]), change))
        elif stage in ("control", "learning", "tangents"):
            new[name] = {field: value for field, value in entry.items() if field != "tried" or value.size}
        elif stage == "balancing":
            new[above] = to_entry(Learned(entry["learning.parameters"], entry["learning.history"]))
        elif name == "scales":
            # The finished replicas of a transition were as long as this crossing time made them.
            old, kinds = _part(entry), np.array([*entry["ends"], entry["scouts"], entry["scouts"]])
            times = old["sweep_time"], old["crossing"] * old["sweep_time"]
            new["order"], new["equilibrium"] = to_entry(Choice(0)), to_entry(Equilibrium())  # and crossed both ways
            new["starts"] = to_entry(Starts(kinds, old["orders"][[0, 1, 1, 1]], old["orders"][2], *times))
        elif name == "replicas":
            new[name] = entry | {"work": np.asarray(entry["jumps"] * float(settings.work.event))}
            new[name]["events"] = entry["jumps"]
        elif stage == "replicas":
            new[above] = entry | {"starts": entry["starts"][None]}
        elif stage == "measuring" and "/finite/" not in name:
            blocks = {f"series.{field}": value for field, value in _series(entry, settings).items()}
            if "/neutral/" not in name or _least_growth(blocks) > _least_growth(new[f"{point}/measuring"]):
                new[f"{point}/measuring"] = blocks
    # An extension that had not begun a run of its own was adding to the blocks of its result.
    if "extension/measuring" in new and "extension/scales" not in entries:
        new["extension"] = new.pop("extension/measuring")
    return new


def _summary(entry: Entry, settings: Settings) -> dict[str, Any] | None:
    if "summary" in entry:
        return json.loads(str(entry["summary"]))
    return summary_of(labelled(_part(entry, "series.")), settings) if "series.means" in entry else None


def _with_allowances(fine: dict[str, Any], coarse: dict[str, Any], step: float, order: float) -> bool:
    """Widen the errors of the first summary for the bias of its step, if the second has all its quantities."""

    def pairs(summary: dict[str, Any]) -> dict[str, list]:
        found = {name: summary[name] for name in SCALARS} | {f"average {k}": x for k, x in summary["averages"].items()}
        return found | {f"time {each[0]!r}": each for each in summary.get("finite_time", ())}

    if pairs(fine).keys() - pairs(coarse).keys():
        return False
    fine["settings"] |= {STEP: step, BIAS: {}}
    for name, pair in pairs(fine).items():
        at = int(name.startswith("time "))
        bias = step_bias(np.array(pair[at : at + 2]), np.array(pairs(coarse)[name][at : at + 2]), order).allowance
        fine["settings"][BIAS][name] = (bias := np.nan_to_num(bias, nan=np.inf)).tolist()
        pair[at + 1] = np.hypot(pair[at + 1], bias).tolist()
    return True


def _without_ladders(entries: dict[str, Entry], settings: Settings) -> dict[str, Entry]:
    """Format 3 chose a diffusion's step by a ladder of runs. The longest is kept, with the bias that another shows."""
    new, ladders = {}, {}
    for name, entry in entries.items():
        if not (match := re.fullmatch(r"(\S+) run \d+ at ([^/]+)(/.*)?", name)):
            new[name] = entry
        elif match[3] in (None, "/measuring") and (summary := _summary(entry, settings)):
            ladders.setdefault(match[1], []).append((float(match[2]), summary, entry))
    for point, runs in ladders.items():
        finished = [entry for *_, entry in runs if "summary" in entry]
        history = np.concatenate([np.zeros((0, 3)), *(entry["learned.history"] for entry in finished)])
        new |= {f"{point}/control": {"parameters": entry["parameters"], "history": history} for entry in finished}
        number = max(range(len(runs)), key=lambda n: runs[n][1]["jumps"])
        step, summary, entry = runs[number]
        twins = [n for n, run in enumerate(runs) if run[0] == RATIO * step and "summary" in run[2]]
        if twins and _with_allowances(summary, runs[twins[-1]][1], step, min(settings.system.least_order, 1)):
            entry = entry | {"summary": np.asarray(json.dumps(summary)), "learned.history": history}
            new[point if twins[-1] > number else f"{point}/measuring"] = entry
    return new


def migrated(saved: Contents, identity: dict[str, Any], settings: Settings) -> Contents:
    """A checkpoint of format 1, 2 or 3, for a run with this identity.

    Those formats did not record the shape of the default control of a diffusion or a plain model. If today's walks
    give another, all numbers are kept and the controls are learned again.
    """
    entries = _without_ladders(_as_format_3(saved, settings) if saved.version < 3 else saved.entries, settings)
    first, name = np.asarray(flatten(settings.control)[0]), "starting control"
    is_reshaped = saved.identity.get("control") in ("series", "counts", "array") and not first.any()
    is_reshaped = is_reshaped and saved.identity[name] != identity[name]
    new, kept = {}, saved.identity | ({name: identity[name]} if is_reshaped else {})
    for name, entry in entries.items():
        point, _, stage = name.partition("/")
        if "#" not in point and point != "extension" or stage.endswith(("starts", "finite")):
            new[name] = entry
        elif stage in ("control", "control/learning") and not is_reshaped:
            new[f"{point}/rounds/{EARLIER}"] = entry
        elif not stage and "summary" in entry:
            series = labelled(_part(entry, "series.")) if "series.means" in entry else {}
            new[name] = entry | {f"series.{field}": value for field, value in series.items()}
            new[name] |= dict.fromkeys(("parameters", "learned.parameters"), first) if is_reshaped else {}
        elif stage.removeprefix("wider/") in ("", "measuring") and (summary := _summary(entry, settings)):
            new[f"{FIRST_PART} {point if stage else 'result'}"] = to_entry(
                Outcome(Learned(first), first, json.dumps(summary))
            )
    return Contents(saved.run_id, kept, new)
