"""Panels for finite trajectories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxfa.result import Distribution, Result

LABELS = {"scgf": "$G(s, t)$", "mean": r"$-\partial_s G(s, t)$", "variance": r"$\partial_s^2 G(s, t)$"}
DOUBTFUL = "tab:red"


def draw_finite_times(axes: Axes, results: Sequence[Result], name: str = "scgf") -> None:
    """A dotted line is the limit of long times, if that was measured."""
    for result in (result for result in results if result.finite_time):
        points = sorted(result.finite_time)
        times, values, errors = (np.array([getattr(x, n) for x in points]) for n in ("time", name, f"{name}_error"))
        line = axes.errorbar(times, values, errors, fmt=".-", capsize=2, label=f"s = {result.s:.4g}")[0]
        if np.isfinite(limit := getattr(result, name)):
            axes.axhline(limit, color=line.get_color(), linestyle=":", linewidth=1)
        for time in times[np.isnan(values)]:
            axes.axvline(time, color=DOUBTFUL, linestyle=":")
        doubtful = np.array([bool(each.warnings) for each in points])
        axes.plot(times[doubtful], values[doubtful], "s", color=DOUBTFUL, markerfacecolor="white")
    title = {"scgf": "G", "mean": "The mean", "variance": "The variance"}[name]
    axes.set(title=f"{title} at finite times", xlabel="$t$", ylabel=LABELS[name], xscale="log")


def draw_distributions(axes: Axes, results: Sequence[Distribution]) -> None:
    for each in results:
        label = f"t = {each.duration:g}"
        axes.errorbar(each.amount, each.log_probability, each.log_probability_error, fmt=".-", capsize=2, label=label)
        for amount in each.amount[np.isnan(each.log_probability)]:
            axes.axvline(amount, color=DOUBTFUL, linestyle=":", linewidth=1)
    axes.set(title="Distribution", xlabel="$A$", ylabel=r"$\log p(A)$" if results[0].width else r"$\log P(A)$")
