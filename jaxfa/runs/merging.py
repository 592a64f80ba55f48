"""Pooling independent runs of one model."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jaxfa.analysis.checks import Caution
from jaxfa.analysis.estimators import Average
from jaxfa.errors import SettingError
from jaxfa.result import FiniteTime, Result
from jaxfa.runs.identity import model_settings

GOALS = ("target error", "max seconds")
ALIKE = 3.0  # ratio of the runs' errors for equal work, up to which it is put down to noise
DISAGREEMENT = 1e-3  # the chance of as much scatter, below which runs disagree


def _pool(values: Any, errors: Any, work: np.ndarray) -> tuple[Average, np.ndarray]:
    """The pooled value, and the χ² of the runs about it. The runs lie along axis 0, and NaN marks one with no value.

    An error bar is noisy, and often smallest where a run has missed something. So runs count by their work, unless
    their errors show that they differ in kind.
    """
    values, errors = np.array(values, float), np.array(errors, float)
    known, work = np.isfinite(values), np.expand_dims(work, tuple(range(1, values.ndim)))
    values, errors = np.where(known, values, 0), np.maximum(np.where(known, errors, 1), 1e-100)
    scaled = errors * np.sqrt(work)
    alike = np.where(known, scaled, 0).max(axis=0) <= ALIKE * np.where(known, scaled, np.inf).min(axis=0)
    with np.errstate(invalid="ignore"):
        weights = known * np.where(alike, work, errors**-2)
        weights /= weights.sum(axis=0)
    value = np.sum(weights * values, axis=0)
    misfit = np.sum(known * ((values - value) / errors) ** 2, axis=0)
    return Average(value, np.sqrt(np.sum((weights * errors) ** 2, axis=0))), misfit


def _united(warnings: Iterable[Sequence[Caution]]) -> dict[str, Caution]:
    return {warning.code: warning for each in warnings for warning in each}


def pooled(runs: Sequence[Result]) -> Result:
    """One result for independent runs at one field. It has the control and the population of the first."""
    first, fields = runs[0], {}
    work = np.array([run.settings["clones"] * run.settings["time"] for run in runs], float)
    warnings = _united(run.warnings for run in runs)
    for name in ("scgf", "mean", "variance"):
        values, errors = ([vars(run)[field] for run in runs] for field in (name, f"{name}_error"))
        (value, error), misfit = _pool(values, errors, work)
        if name != "variance" and chdtrc(len(runs) - 1, misfit) < DISAGREEMENT:
            error *= (excess := np.sqrt(misfit / (len(runs) - 1)))
            warnings["runs-disagree"] = Caution(
                "runs-disagree",
                f"the runs scatter {excess:.2g} times more than their error bars allow, and the errors are enlarged "
                "to match; some may be stuck in another phase, so compare them, and use more clones or more time",
            )
        fields |= {name: float(value), f"{name}_error": float(error)}
    for name in ("scgf_raw", "mean_raw"):
        fields[name] = float(np.average([vars(run)[name] for run in runs], weights=work))
    averages, finite = {}, []
    for name in dict.fromkeys(name for run in runs for name in run.averages):
        having = [n for n, run in enumerate(runs) if name in run.averages]
        values, errors = zip(*(runs[n].averages[name] for n in having), strict=True)
        averages[name] = _pool(values, errors, work[having])[0]
    for time in dict.fromkeys(each.time for run in runs for each in run.finite_time):
        found = {n: each for n, run in enumerate(runs) for each in run.finite_time if each.time == time}
        _, values, errors, cautions = zip(*found.values(), strict=True)
        value, error = _pool(values, errors, work[list(found)])[0]
        finite.append(FiniteTime(time, float(value), float(error), tuple(_united(cautions).values())))
    # Each run had a goal of its own, which says nothing about the pool.
    warnings.pop("target-missed", None)
    settings = {k: v for k, v in first.settings.items() if k not in GOALS}
    settings["time"] = float(work.sum() / first.settings["clones"])
    settings["merged seeds"] = list(dict.fromkeys(seed for run in runs for seed in seeds_of(run)))
    return dataclasses.replace(
        first,
        **fields,
        relaxation_time=max(run.relaxation_time for run in runs),
        jumps=sum(run.jumps for run in runs),
        warnings=tuple(warnings.values()),
        settings=settings,
        averages=averages,
        finite_time=tuple(finite),
        series=None,
    )


def seeds_of(result: Result) -> list[int]:
    return result.settings.get("merged seeds", [result.settings["seed"]])


def _require_alike(first: Result, other: Result) -> None:
    ours, theirs = model_settings(first.settings), model_settings(other.settings)
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            cause = f"one has {name} = {ours.get(name)} and another {theirs.get(name)}"
            raise SettingError("results", f"are for different models: {cause}")
    if first.fingerprint and other.fingerprint and not first.fingerprint.matches(other.fingerprint):
        cause = f"the code of {ours['model']}, or of a measured function, computes different values"
        raise SettingError("results", f"are for different models: {cause}")


def merge(*results: Result | Iterable[Result]) -> Any:
    """Join independent runs of one model, as from a job array, into one `Result` for each field.

    Each argument is a result or a scan, and they must differ in their seeds. The answer is a list in the order in
    which the fields first occur, or one result if every argument is one. It warns if the runs disagree.
    """
    scans = [list(each) if isinstance(each, Iterable) else [each] for each in results]
    runs = [run for scan in scans for run in scan]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise SettingError("results", "must be results of cloning at given fields, or lists of them")
    if len({run.s for run in runs}) > 1 and all(isinstance(each, Result) for each in results):
        raise SettingError("results", "are at different fields; to merge scans, give each as a list")
    fields: dict[float, list[Result]] = {}
    owners: dict[tuple[float, int], int] = {}
    for number, scan in enumerate(scans):
        for run in scan:
            _require_alike(next((each for each in runs if each.fingerprint), runs[0]), run)
            # A field that is repeated within one scan gives replicas, which share a seed and are independent.
            for seed in seeds_of(run):
                if owners.setdefault((run.s, seed), number) != number or any(run is x for x in fields.get(run.s, ())):
                    raise SettingError("results", f"two runs have the seed {seed}, so they are not independent")
            fields.setdefault(run.s, []).append(run)
    merged = [pooled(group) if len(group) > 1 else group[0] for group in fields.values()]
    return merged[0] if all(isinstance(each, Result) for each in results) else merged
