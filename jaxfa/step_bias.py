"""The allowance for the bias of a time step. It is a part of each error bar, and more time does not shrink it."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfa.analysis.estimators import Average
from jaxfa.errors import SettingError
from jaxfa.result import BIAS, STEP, Result, Transition
from jaxfa.runs import merging
from jaxfa.runs.transitions.merging import merged_transitions

RATIO = 4  # of the steps that are compared
SCALARS = ("scgf", "mean", "variance")

Allowances = dict[str, Any]


def quantities(result: Result) -> dict[str, Average]:
    """All that has an error bar."""
    found = {name: Average(vars(result)[name], vars(result)[f"{name}_error"]) for name in SCALARS}
    found |= {f"average {name}": each for name, each in result.averages.items()}
    return found | {f"time {each.time!r}": Average(*each[1:3]) for each in result.finite_time}


def _shrinking(coarser: Average, coarse: Average, gap: float, noise: float, usual: float) -> float:
    """The ratio of two successive gaps that is nearest to the `usual` one, among those which their errors allow."""
    earlier, doubt = abs(coarser.value - coarse.value), 2 * math.hypot(coarser.error, coarse.error)
    if earlier - doubt > usual * (gap + noise):
        return min((earlier - doubt) / (gap + noise), RATIO**1.5)
    if earlier + doubt < usual * (gap - 2 * noise):
        return max((earlier + doubt) / (gap - 2 * noise), RATIO**0.5)
    return usual


def allowances(result: Result, coarse: Result, coarser: Result | None, order: float = 1.0) -> Allowances:
    """From runs whose steps are `RATIO` and `RATIO`² times as long. The second need not have every quantity.

    The scheme is of second order only for smooth functions. So a bias is taken to shrink as the step to this `order`,
    unless the third run shows that it shrinks faster, or more slowly.
    """
    found, second, third = {}, quantities(coarse), quantities(coarser) if coarser else {}
    for name, (value, error) in quantities(result).items():
        gap, noise, shrinking = np.abs(second[name].value - value), np.hypot(error, second[name].error), RATIO**order
        if name in third:
            shrinking = _shrinking(third[name], second[name], gap, noise, shrinking)
        # A gap that is small by chance says nothing of the bias.
        bias = np.hypot(gap, noise) / (shrinking - 1)
        found[name] = np.where(np.isnan(value), 0, np.nan_to_num(bias, nan=np.inf)).tolist()
    return found


def _widened(result: Result, biases: Allowances, sign: int, settings: dict[str, Any]) -> Result:
    def error(name: str, old: Any) -> Any:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.maximum(np.square(old) + sign * np.square(biases.get(name, 0)), 0))

    return dataclasses.replace(
        result,
        **{f"{name}_error": float(error(name, vars(result)[f"{name}_error"])) for name in SCALARS},
        averages={name: x._replace(error=error(f"average {name}", x.error)) for name, x in result.averages.items()},
        finite_time=tuple(
            x._replace(scgf_error=float(error(f"time {x.time!r}", x.scgf_error))) for x in result.finite_time
        ),
        settings=settings,
    )


def with_bias(result: Result, biases: Allowances) -> Result:
    return _widened(result, biases, 1, result.settings | {BIAS: biases})


def without_bias(result: Result) -> Result:
    """The result for its own step, with statistical errors alone."""
    if BIAS not in result.settings:
        return result
    return _widened(result, result.settings[BIAS], -1, {k: v for k, v in result.settings.items() if k != BIAS})


def _shared(merged: Result, runs: Sequence[Result]) -> Result:
    """`merged` with the mean allowance of its runs."""
    if len(steps := {"a chosen one" if BIAS in run.settings else str(run.settings.get(STEP)) for run in runs}) > 1:
        raise SettingError("results", f"are for different time steps: {' and '.join(sorted(steps))}")
    if BIAS not in runs[0].settings:
        return merged
    biases = [run.settings[BIAS] for run in runs]
    means = {name: np.mean([x[name] for x in biases if name in x], axis=0).tolist() for name in quantities(merged)}
    return with_bias(merged, means)


def merge(*results: Result | Iterable[Result] | Transition) -> Any:
    """Join independent runs of one model, as from a job array, into one `Result` for each field.

    Each argument is a result or a scan, and they must differ in their seeds. The answer is a list in the order in
    which the fields first occur, or one result if every argument is one. It warns if the runs disagree.
    Transitions give a `Transition`.
    """
    if peaks := [each for each in results if isinstance(each, Transition)]:
        if len(peaks) < len(results):
            raise SettingError("results", "a transition can be merged only with other transitions")
        return merged_transitions(peaks)
    given: list[Any] = [list(each) if isinstance(each, Iterable) else each for each in results]
    runs = [run for each in given for run in (each if isinstance(each, list) else [each]) if isinstance(run, Result)]
    plain = {id(run): without_bias(run) for run in runs}
    merged = merging.merge(*jax.tree.map(lambda run: plain.get(id(run), run), given))
    return jax.tree.map(lambda each: _shared(each, [run for run in runs if run.s == each.s]), merged)
