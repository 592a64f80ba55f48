"""What the files of earlier releases hold, as today's values."""

import json
import math
import re
from typing import Any

import numpy as np

from jaxfa.analysis.diagnosis import FEW
from jaxfa.analysis.estimators import estimate_from
from jaxfa.analysis.pooling import critical
from jaxfa.analysis.series import LADDER, LAGS, Lineages, Series, Shape
from jaxfa.core.clock import Clock
from jaxfa.core.control import flatten
from jaxfa.core.population import Population
from jaxfa.core.strata import Strata
from jaxfa.errors import FileError
from jaxfa.host.journal import Entry, stacked, to_entry
from jaxfa.jumps.controls.domain import count_knots, gap_knots
from jaxfa.jumps.plain import PlainSystem
from jaxfa.runs.engine import clock_at
from jaxfa.runs.learning import Learned
from jaxfa.runs.measuring import FEWEST_BLOCKS, Measuring
from jaxfa.runs.point import Outcome
from jaxfa.runs.settings import Settings
from jaxfa.runs.starts import Starts
from jaxfa.runs.transitions.direct import Search
from jaxfa.runs.transitions.equilibrium import Equilibrium
from jaxfa.runs.transitions.orders import Choice
from jaxfa.storage.checkpoint_file import Contents

EARLIER = "earlier"  # the entry below a measuring run that holds its blocks from an earlier release


def series_from(old: dict[str, Any], shape: dict[str, Any]) -> Series:
    """A series of format 2, as that of one population."""
    clock, lengths = Clock(shape["clock_rate"], True), (shape["clones"], shape["interval"], shape["block_steps"])
    new = Shape(*lengths, clock, shape["epsilon"], shape["integrated"], crossing_time=shape["crossing"] / clock.rate)
    old = old | {"own_squares": np.full((len(old["ages"]), len(LADDER)), np.nan)}
    tables = {name: old[name][None] for name in Series._fields[:7]}
    return Series(**tables, **{k: old[k] for k in ("ages", "total", "mergers")}, events=old["jumps"], shape=new)


def doubted(series: Series, warnings: Any, scgf: float, error: float, time: float) -> Series:
    """The series with the evidence for those warnings of format 2 that its blocks alone would not raise again."""
    shape = series.shape._replace(coexisting=time * any(code == "wrong-phase" for code, _ in warnings))
    for text in (message for code, message in warnings if code == "below-bound"):
        # Only the message has the bound. One that was barely missed must still count under today's wider margin.
        stated = [float(x) + scgf * (word == "by") for word, x in re.findall(r"(by|≥) (-?\d[\d.e+-]*)", text)]
        shape = shape._replace(bound=max(shape.bound, *stated, scgf + (critical(FEW) + 2) * error))
    return series._replace(shape=shape)


def _part(entry: Entry, prefix: str = "") -> dict[str, Any]:
    return {k.removeprefix(prefix): v if v.ndim else v.item() for k, v in entry.items() if k.startswith(prefix)}


def _outcome(entry: Entry, settings: Settings) -> Outcome:
    old, found, plan = _part(entry), _part(entry, "estimates."), _part(entry, "plan.")
    parameters = old["parameters"] if old["parameters"].size else np.asarray(flatten(settings.control)[0])
    population, series, averages, warnings = None, None, {}, json.loads(old["warnings"])
    if np.size(old.get("population", ())):
        population, series = old["population"], series_from(_part(entry, "series."), _part(entry, "series.shape."))
        series = doubted(series, warnings, found["scgf"], found["scgf_error"], found["time"])
        # Format 2 kept the samples, and not their averages.
        averages = {k: np.array(v[:2]).tolist() for k, v in estimate_from(series, settings.shapes).averages.items()}
    blocks, clones = (len(series.ages), series.shape.clones) if series else (plan["blocks"], settings.clones)
    time = plan["time"] if blocks == plan["blocks"] else found["time"]
    chosen = {"clones": clones, "time": time, "interval": found["time"] / (blocks * plan["intervals"])}
    pairs = {x: [found.get(x, math.nan), found.get(f"{x}_error", math.nan)] for x in ("scgf", "mean", "variance")}
    summary = found | pairs | {"jumps": old["jumps"], "warnings": warnings, "averages": averages}
    summary |= {"settings": chosen | {"lag": found["lag"]}, "finite_time": json.loads(old.get("finite_time", "[]"))}
    used = 0 * parameters if old.get("neutral") else parameters
    return Outcome(Learned(parameters, old["history"]), used, json.dumps(summary), population, series)


def _from_format_1(entry: Entry, fresh: Measuring) -> Measuring:
    """The unfinished block is begun again. What was not recorded is NaN, and comes from the blocks still to be made."""
    old, known = _part(entry) | _part(entry, "series."), _part(entry, "series.lineages.")
    steps, closed, clones, empty = old["block_steps"], len(old["log_growth"]), len(old["configs"]), fresh.series
    # The plan was not kept, so this is a new one with the same blocks.
    interval = next(n for n in range(max(1, min(steps, int(old["interval"]))), 0, -1) if steps % n == 0)
    block_time = steps / (old["clock_rate"] * math.exp(old["log_growth"].mean() / steps))
    blocks = max(FEWEST_BLOCKS, closed, round(fresh.time / block_time))
    totals, origins = known["totals"] - known["current"], known["origins"].astype(np.int32)
    lineages = Lineages.start(clones, empty.samples.shape[-1])._replace(origins=origins, totals=totals, age=closed)
    lineages = lineages._replace(added=known["recent"].T[LAGS - 2 :: -1], values=np.nan * lineages.values)
    lacking = {k: np.full((closed, *getattr(empty, k).shape[2:]), np.nan, np.float32) for k in Series._fields[3:7]}
    rest = {"ages": np.arange(closed), "total": totals.mean()}
    shape = old | {"clones": clones, "interval": interval, "integrated": empty.shape.has_excess, "crossing": 0.0}
    series = series_from(old | known | lacking | rest, shape)
    plan = fresh.attempt.time or blocks * block_time, blocks, max(1, fresh.per_call * empty.shape.interval // interval)
    done = closed * steps // interval
    return Measuring(fresh.attempt, *plan, done, fresh.population, np.zeros(1), stacked([lineages]), series)


def carried_on(entry: Entry, fresh: Measuring) -> Measuring:
    """An earlier release's measuring run as one population, with what today's comparison of the starts has found."""
    if plan := _part(entry, "plan."):
        series = series_from(_part(entry, "series."), _part(entry, "series.shape."))
        rest = fresh.population, entry["open_growth"][None], stacked([Lineages(**_part(entry, "lineages."))]), series
        state = Measuring(fresh.attempt, plan["time"], plan["blocks"], plan["per_call"], int(entry["done"]), *rest)
    else:
        state = _from_format_1(entry, fresh)
    shape, configs = state.series.shape, entry["configs"][None]
    if not math.isclose(shape.clock.rate, fresh.series.shape.clock.rate, rel_tol=1e-5):
        raise FileError("the checkpoint was measured with another max_rate. Undo the change, or use another folder")
    shape = Shape._make((*shape[:3], *fresh.series.shape[3:]))._replace(strata=Strata())
    parameters = entry.get("parameters", fresh.attempt.parameters)
    attempt = fresh.attempt._replace(clones=shape.clones, parameters=parameters, strata=Strata())
    population = Population(configs, np.zeros(configs.shape[:2]))
    return state._replace(attempt=attempt, population=population, series=state.series._replace(shape=shape))


def _least_growth(entry: Entry) -> float:
    """A population errs on the low side, so of two runs the one with the higher lower bound is the better."""
    growth = entry["series.log_growth"] / entry["series.shape.block_steps"]
    return growth.mean() - 3 * growth.std() / math.sqrt(len(growth)) if len(growth) >= FEWEST_BLOCKS else -math.inf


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


def migrated(saved: Contents, settings: Settings) -> dict[str, Entry]:
    """The entries of a checkpoint of format 1 or 2. Those of the short stages before measuring are left out."""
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
        elif stage == "measuring" and "/finite/" in name:
            new[f"{point}/stationary/{EARLIER}"] = entry
        elif stage == "measuring":
            target, is_neutral = f"{point}/measuring/{EARLIER}", "/neutral/" in name
            if learned := entries.get(f"{point}/control"):
                entry = entry | {"parameters": 0 * learned["parameters"] if is_neutral else learned["parameters"]}
            if not is_neutral or _least_growth(entry) > _least_growth(new[target]):
                new[target] = entry
    # An extension that had begun a run of its own may be carried on either way today. One that had not is no new run.
    if earlier := new.get(name := f"extension/measuring/{EARLIER}"):
        new[f"extension/{EARLIER}"] = earlier if "extension/scales" in entries else new.pop(name)
    return new


def _has_its_clock(saved: Contents, settings: Settings) -> bool:
    """Whether its steps were those of today. The bounds on unbounded counts could differ in format 3."""
    system = settings.system
    if not (isinstance(system, PlainSystem) and system.enlarged() and (system.found.is_open or system.has_excess)):
        return True
    rates = {name: entry.get("series.shape.clock.rate") for name, entry in saved.entries.items() if "#" in name}
    pairs = [(rate, clock_at(system, float(name.partition("#")[0])).rate) for name, rate in rates.items() if rate]
    return bool(pairs) and all(math.isclose(*pair, rel_tol=1e-5) for pair in pairs)


def explored_anew(saved: Contents, identity: dict[str, Any], settings: Settings) -> Contents:
    """A checkpoint of format 3, for what today's walks have found out about a diffusion or a plain model.

    That format did not record the shape of the default control, nor the bounds. If they have changed, the finished
    points keep their numbers and the others begin again.
    """
    name = "starting control"
    is_reshaped = (
        saved.identity.get("control") in ("series", "counts", "array") and saved.identity[name] != identity[name]
    )
    is_reshaped = is_reshaped and not np.any(flatten(settings.control)[0])
    if not is_reshaped and _has_its_clock(saved, settings):
        return saved
    entries = {name: entry for name, entry in saved.entries.items() if name == "identity" or "summary" in entry}
    for entry in (point for point in entries if is_reshaped and point != "identity"):
        zeros = dict.fromkeys(("parameters", "learned.parameters"), np.asarray(flatten(settings.control)[0]))
        entries[entry] = {k: v for k, v in entries[entry].items() if not k.startswith("series.")} | zeros
    return saved._replace(identity=saved.identity | ({name: identity[name]} if is_reshaped else {}), entries=entries)
