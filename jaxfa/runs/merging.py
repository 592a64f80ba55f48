"""Pooling independent runs of one model."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxfa.analysis.diagnosis import FEW, Caution
from jaxfa.analysis.estimators import SCALARS
from jaxfa.analysis.pooling import ALIKE, critical, pool
from jaxfa.errors import SettingError
from jaxfa.result import BIAS, BINS, START, STEP, Average, FiniteTime, Result

GOALS = ("target error", "max seconds")


def _united(warnings: Iterable[Sequence[Caution]]) -> dict[str, Caution]:
    return {warning.code: warning for each in warnings for warning in each}


def pooled_warnings(warnings: Iterable[Sequence[Caution]]) -> dict[str, Caution]:
    """One for each code. Each run had a goal of its own, which says nothing about the pool."""
    return {code: each for code, each in _united(warnings).items() if code != "target-missed"}


def _seeds(result: Result) -> list[int]:
    return result.settings.get("merged seeds", [result.settings["seed"]])


def _overlap(one: Result, other: Result) -> bool:
    """Whether the two are one run, or one extends the other."""
    begins = [run.series["birthmark"] if run.series else run.mean_raw for run in (one, other)]
    return one.settings["seed"] == other.settings["seed"] and begins[0] == begins[1]


def pooled(runs: Sequence[Result]) -> Result:
    """One result for independent runs at one field. It has the control and the population of the first."""
    # A run that was withheld may still have proved a bound on G, and so have shown others to be wrong.
    bound = max((run.series["best bound"] for run in runs if run.series and "scgf" in run.withheld), default=-np.inf)
    runs = [run for run in runs if not run.scgf + critical(FEW) * run.scgf_error < bound]
    first, apart, biases = runs[0], [], {}
    work = np.array([run.settings["clones"] * run.settings["time"] for run in runs], float)
    if not work.all():
        # Clones that ran away cast doubt on every other run.
        return runs[int(work.argmin())]
    epsilon = max(np.finfo(run.settings["dtype"]).eps for run in runs)

    def joined(name: str, key: str, having: dict[int, Any]) -> Average:
        """Round-off and the bias of a step are the same in every run, and do not average out."""
        (values, errors), weights = zip(*having.values(), strict=True), work[list(having)]
        own = [np.broadcast_to(runs[n].settings.get(BIAS, {}).get(key, 0), np.shape(values[0])) for n in having]
        noise = np.sqrt(np.maximum(np.square(errors) - np.square(own), 0))
        # Runs whose allowances differ widely count by their whole errors.
        noise = np.where(np.max(own, axis=0) > ALIKE * np.min(own, axis=0), errors, noise)
        (value, error, is_apart), bias = pool(values, noise, weights), pool(own, noise, weights).value
        apart.extend([name] * is_apart)
        biases[key] = bias.tolist()
        return Average(value, np.hypot(np.maximum(error, epsilon / 2 * np.abs(value)), bias))

    fields = {name: float(np.average([vars(run)[name] for run in runs], 0, work)) for name in ("scgf_raw", "mean_raw")}
    for name in SCALARS:
        found = joined(name, name, {n: (vars(run)[name], vars(run)[f"{name}_error"]) for n, run in enumerate(runs)})
        fields |= {name: float(found.value), f"{name}_error": float(found.error)}
    if all("two-phases" in _united([run.warnings]) and "variance" in run.withheld for run in runs):
        fields["mean_error"] = max(run.mean_error for run in runs)  # it covers two phases, and is no noise
    averages, finite = {}, []
    for name in dict.fromkeys(name for run in runs for name in run.averages):
        averages[name] = joined(
            name, f"average {name}", {n: run.averages[name] for n, run in enumerate(runs) if name in run.averages}
        )
    for time in dict.fromkeys(each.time for run in runs for each in run.finite_time):
        having = {n: each for n, run in enumerate(runs) for each in run.finite_time if each.time == time}
        both = joined(f"G at time {time:g}", f"time {time!r}", {n: each.table for n, each in having.items()})
        finite.append(FiniteTime.of(time, *both, (*_united(x.warnings for x in having.values()).values(),)))

    warnings = pooled_warnings(run.warnings for run in runs)
    if set(apart) - {"variance"}:
        cause = f"the runs disagree in {', '.join(apart)}, and the errors are enlarged to cover them all"
        advice = "some may be stuck in another phase, so compare them, and use more clones or more time"
        warnings["runs-disagree"] = Caution("runs-disagree", f"{cause}; {advice}")
    values = fields | {name: each.value for name, each in averages.items()}
    withheld = dict.fromkeys(name for run in runs for name in run.withheld if np.isnan(values.get(name, 0)).any())
    settings = {k: v for k, v in first.settings.items() if k not in GOALS} | {"withheld values": list(withheld)}
    settings |= {BIAS: biases} if BIAS in settings else {}
    settings["time"] = float(work.sum() / first.settings["clones"])
    settings["merged seeds"] = list(dict.fromkeys(seed for run in runs for seed in _seeds(run)))
    fields |= {"relaxation_time": max(run.relaxation_time for run in runs), "jumps": sum(run.jumps for run in runs)}
    fields |= {"warnings": tuple(warnings.values()), "averages": averages, "finite_time": tuple(finite)}
    return dataclasses.replace(first, **fields, settings=settings, series=None)


def require_one_model(runs: Sequence[Result]) -> None:
    fullest = max((run.model_identity for run in runs), key=lambda each: (bool(each.arrays), each.values is not None))
    for run in runs:
        if difference := fullest.difference(run.model_identity):
            raise SettingError("results", f"are for different models: {difference}")


def merged_results(*results: Any) -> Any:
    """`jaxfa.merge` of results, or of lists of them."""
    scans = [list(each) if isinstance(each, Iterable) else [each] for each in results]
    runs, is_one = [run for scan in scans for run in scan], all(isinstance(each, Result) for each in results)
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise SettingError("results", "must be results of cloning at given fields, or lists of them")
    if is_one and len({run.s for run in runs}) > 1:
        raise SettingError("results", "are at different fields; to merge scans, give each as a list")
    require_one_model(runs)
    for name, cause in (
        (BINS, "are not all distributions with one duration and one set of bins"),
        (START, "differ in their start"),
    ):
        if any(run.settings.get(name) != runs[0].settings.get(name) for run in runs):
            raise SettingError("results", cause)
    fields: dict[float, list[Result]] = {}
    owners: dict[tuple[float, int], int] = {}
    for number, run in ((number, run) for number, scan in enumerate(scans) for run in scan):
        # A field that is repeated within one scan gives replicas, which share a seed and are independent.
        for seed in _seeds(run):
            if owners.setdefault((run.s, seed), number) != number or any(
                _overlap(run, x) for x in fields.get(run.s, ())
            ):
                raise SettingError("results", f"two runs have the seed {seed}, so they are not independent")
        fields.setdefault(run.s, []).append(run)
    for group in fields.values():
        steps = {"a chosen one" if BIAS in run.settings else str(run.settings.get(STEP)) for run in group}
        if len(steps) > 1:
            raise SettingError("results", f"are for different time steps: {' and '.join(sorted(steps))}")
    merged = [pooled(group) if len(group) > 1 else group[0] for group in fields.values()]
    return merged[0] if is_one else merged
