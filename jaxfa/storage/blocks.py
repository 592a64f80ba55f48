"""The series of formats 2 and 3, which cut each population's run into blocks. docs/files.md describes their tables."""

import json
import math
import re
from typing import Any

import numpy as np

from jaxfa.analysis.batches import Tally
from jaxfa.analysis.estimators import SCALARS, Yardsticks, estimate_from
from jaxfa.core.clock import Clock
from jaxfa.core.tally import ADDED, EXCESS, GROWTH, LAGS, MEASURED, MERGERS, STEPS, Centres
from jaxfa.host.journal import Entry

TABLES = ("log_growth", "means", "products", "squares", "own_squares", "samples", "finals")
READ_LEVELS, FEWEST_BLOCKS = 6, 8  # the tables reach back 64 blocks; from fewer than these nothing can be estimated


def labelled(series: dict[str, Any]) -> Entry:
    """A series of format 3, with the three numbers that today's verbs read in any series."""
    labels = {"best bound": series.get("shape.bound", -math.inf), "clock rate": series["shape.clock.rate"]}
    labels["birthmark"] = series["means"][0, :8, 0].sum()
    return {name: np.asarray(value) for name, value in (series | labels).items()}


def from_format_2(old: dict[str, Any], warnings: Any = (), scgf: float = 0.0) -> Entry:
    """A series of format 2, as that of one population. Only the text of a warning has the bound that it missed."""
    texts = (message for code, message in warnings if code == "below-bound")
    stated = [
        float(x) + scgf * (word == "by") for text in texts for word, x in re.findall(r"(by|≥) (-?\d[\d.e+-]*)", text)
    ]
    shape = {"clock.rate": old["shape.clock_rate"], "clock.is_random": True, "bound": max(stated, default=-math.inf)}
    shape |= {"has_excess": old["shape.integrated"], "crossing_time": old["shape.crossing"] / old["shape.clock_rate"]}
    tables = {name: old[name][None] for name in TABLES if name in old} | {"events": old["jumps"]}
    return labelled(old | tables | {f"shape.{name}": value for name, value in shape.items()})


def _tally(series: Entry, profile: tuple[int, int] | None) -> Tally:
    """The sums that today's run would have made, with a row for each block."""
    growth, steps, ages = series["log_growth"], int(series["shape.block_steps"]), series["ages"]
    samples, (populations, blocks) = series["samples"].astype(float), growth.shape
    entries = samples.shape[-1] - (has_excess := int(series["shape.has_excess"]))
    columns = np.r_[MEASURED + np.arange(entries), [EXCESS] * has_excess].astype(int)
    centres = Centres(growth.mean() / steps, np.zeros(MEASURED + entries), np.zeros(3), 0.0)
    tally = Tally.empty(populations, int(series["shape.clones"]), centres, profile).with_room(blocks)
    reached, sums = np.cumsum(np.c_[np.zeros(populations), growth - growth.mean()], axis=1), tally.sums
    for block, batch in enumerate(np.arange(blocks) // tally.batch_rows):
        sums.rows[:, batch, [STEPS, MERGERS]] += steps, series["mergers"] / growth.size
        sums.rows[:, batch, GROWTH] += growth[:, block] - growth.mean()
        for level in (n for n in range(READ_LEVELS) if 2 * LAGS[n] <= min(ages[block], block) + 1):
            lengths, terms = LAGS[level] * np.array([2, 1]), np.zeros(sums.windows[:, 0, 0].shape)
            logs = reached[:, block + 1, None] - reached[:, block + 1 - lengths]
            terms[..., 0], terms[..., 1 + ADDED] = 1, series["means"][:, block].cumsum(axis=1)[:, lengths - 1]
            terms[..., 1 + len(centres.amounts) + ADDED] = series["squares"][:, block, lengths - 1]
            terms[:, 0, 1 + columns] = LAGS[level] * samples[:, block, level]
            sums.windows[:, batch, level] += np.exp(logs)[..., None] * terms
            sums.weights[:, batch, level] += logs[:, :1] ** np.arange(3)
            if profile is not None:
                finals = series["finals"][:, block]
                weights = np.exp(logs[:, :1] + finals[:, :2] - series["finals"][..., 0].mean() * np.array([1, 2]))
                sums.finals[:, batch, level] += np.c_[weights, weights[:, :1] * finals[:, 2:]]
    return tally._replace(rows=blocks, events=int(series["events"]), total=float(series["total"]) / populations)


def summary_of(series: Entry, settings: Any) -> dict[str, Any] | None:
    """The values of these blocks, by today's lineage estimator, in the form of a point's summary."""
    if series["log_growth"].shape[1] < FEWEST_BLOCKS:
        return None
    clock = Clock(float(series["clock rate"]), bool(series["shape.clock.is_random"]))
    least = float(series.get("shape.least_relaxation", 0))
    ranges = np.broadcast_to(np.max(series.get("ranges", 0), initial=0), settings.entries)
    times = least or math.inf, float(series["shape.crossing_time"]), least
    known = Yardsticks(*times, settings.scales.amount, float(series["shape.epsilon"]), ranges)
    found = estimate_from(tally := _tally(series, settings.profile), clock, known, settings.shapes)
    summary: dict[str, Any] = {name: x[:2] for name, x in zip(SCALARS, found.lineage, strict=True)}
    summary |= {name: getattr(found, name) for name in ("scgf_raw", "mean_raw", "relaxation_time")}
    summary["averages"] = {name: np.array(x[:2]).tolist() for name, x in found.averages.items()}
    chosen = {"clones": tally.clones, "time": found.time, "interval": 0.0, "lag": 0.0}
    return json.loads(json.dumps(summary | {"jumps": tally.events, "warnings": [], "settings": chosen}, default=float))
