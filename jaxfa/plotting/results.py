"""A picture of all that a result file holds."""

import functools
import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfa.analysis.rate_function import rate_function
from jaxfa.errors import FileError
from jaxfa.host.atomic import require_writable, write_atomically
from jaxfa.plotting.averages import panels_of
from jaxfa.plotting.finite import DOUBTFUL, LABELS, draw_distributions, draw_finite_times
from jaxfa.result import Distribution, FiniteResult, GroundState, Result, Transition, with_error
from jaxfa.storage.layout import Saved, points_of

IMAGE_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
TITLE_SETTINGS = ("L", "shape", "open", "c", "particles", "right", "left", "reservoirs", "b", "beta", "field")
TITLE_SETTINGS += ("observable", "clones", "control", "d")
LEGEND_ENTRIES = 6  # more curves than this get a colour bar
SOUND = "tab:blue"


def _points(axes: Axes, x: np.ndarray, y: np.ndarray, warned: np.ndarray, **errors: np.ndarray) -> None:
    styles: list[tuple[np.ndarray, dict[str, Any]]] = [
        (~warned, {"fmt": "o", "color": SOUND}),
        (warned, {"fmt": "s", "color": DOUBTFUL, "markerfacecolor": "white", "label": "has a warning"}),
    ]
    for chosen, style in styles:
        if chosen.any():
            bars: dict[str, Any] = {name: values[chosen] for name, values in errors.items()}
            axes.errorbar(x[chosen], y[chosen], markersize=4, capsize=2, **bars, **style)


def _draw_learning(axes: Axes, results: Sequence[Result]) -> None:
    quantum = isinstance(results[0], GroundState)
    name = "the integrated local energy" if quantum else r"$K_\mathrm{mod}$"
    axes.set(title="Learning", xlabel="round", ylabel=f"variance of {name} per unit time")
    # At s = 0 the variance is mere round-off, which would squash the other curves on a logarithmic axis.
    learned = [result for result in results if result.s != 0 and (result.history.variance > 0).any()]
    if not learned:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "nothing was learned", ha="center", transform=axes.transAxes)
        return
    many = len(learned) > LEGEND_ENTRIES
    shades = ScalarMappable(Normalize(learned[0].s, learned[-1].s), colormaps["viridis"])
    for result in learned:
        style: dict[str, Any] = {} if quantum else {"label": f"s = {result.s:.4g}"}
        if many:
            style = {"color": shades.to_rgba(np.asarray(result.s))}
        axes.plot(1 + np.arange(len(result.history.variance)), result.history.variance, ".-", **style)
    axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if many:
        axes.figure.colorbar(shades, ax=axes, label="$s$")


def _draw_rate_function(axes: Axes, results: Sequence[Result]) -> None:
    axes.set(title="Rate function", xlabel=r"observable per unit time, $a$", ylabel="$I(a)$")
    results = [r for r in results if np.isfinite([r.scgf, r.scgf_error, r.mean, r.mean_error]).all()]
    if not results:
        return
    found = rate_function(results)
    stretches = np.stack([found.mean, found.rate], axis=1)[np.arange(len(found.gap))[:, None] + [0, 1]]
    axes.plot(*stretches[found.resolved].T, color=SOUND, linewidth=1)
    for line in axes.plot(*stretches[~found.resolved].T, ":", color="tab:orange", linewidth=2)[:1]:
        line.set_label("not resolved by the scan")
    warned = np.array([bool(result.warnings) for result in results])
    _points(axes, found.mean, found.rate, warned, yerr=found.rate_error)
    axes.locator_params(axis="x", nbins=5)


def _title(results: Sequence[Result]) -> str:
    first = results[0].settings
    shared = {k: v for k, v in first.items() if v is not None and all(r.settings.get(k) == v for r in results)}
    settings = ", ".join(f"{name} = {shared[name]}" for name in TITLE_SETTINGS if name in shared)
    return f"{shared.get('model', 'Several models')}: {settings}"


def _draw_against_s(axes: Axes, results: Sequence[Result], name: str, title: str, label: str) -> None:
    s, values, errors = (np.array([getattr(r, x) for r in results]) for x in ("s", name, f"{name}_error"))
    _points(axes, s, values, np.array([bool(result.warnings) for result in results]), yerr=errors)
    for place, field in enumerate(result.s for result in results if name in result.withheld):
        axes.axvline(field, color=DOUBTFUL, linestyle=":", label=None if place else "withheld")
    axes.set(title=title, xlabel="$s$", ylabel=label)
    axes.locator_params(axis="x", nbins=6)


def _draw_energy(axes: Axes, results: Sequence[Result]) -> None:
    result = results[0]
    axes.plot(1 + np.arange(len(result.history.scgf)), -result.history.scgf, ".-", label="rounds of learning")
    axes.axhline(-result.scgf, color="black", label=f"measured: {with_error(-result.scgf, result.scgf_error)}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title="Energy", xlabel="round", ylabel="$E$")


def draw(saved: Saved) -> Figure:
    """G, its derivatives, the learning, the rate function and whatever else was measured. Bars are standard errors."""
    # This is the order of `rate_function`, so that its points line up with their warnings.
    results = sorted(points_of(saved), key=lambda result: tuple(np.nan_to_num([result.s, result.scgf, result.mean])))

    def against_s(*labels: str) -> Callable:
        return lambda axes, results: _draw_against_s(axes, results, *labels)

    panels: list[Callable] = [against_s("scgf", "Scaled cumulant generating function", "$G(s)$")]
    panels += [against_s("mean", "Mean per unit time", r"$-G\,'(s)$"), _draw_learning, _draw_rate_function]
    if any(np.isfinite(result.variance) for result in results):
        panels.append(against_s("variance", "Susceptibility", r"$G\,''(s)$"))
    if any(result.finite_time for result in results):
        panels.append(draw_finite_times)
    if isinstance(results[0], GroundState):
        panels = [_draw_energy, _draw_learning]
    if isinstance(results[0], Distribution):
        panels = [draw_distributions]
    elif isinstance(results[0], FiniteResult):
        panels = [functools.partial(draw_finite_times, name=name) for name in LABELS]
    else:
        panels += panels_of(results)
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(5 * columns, 3.75 * rows), layout="constrained")
    figure.suptitle(_title(results), wrap=True)
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
    for panel, axes in zip(panels, grid, strict=True):
        panel(axes, results)
    if isinstance(saved, Transition):
        label = f"$s_c$ = {with_error(saved.s_c, saved.s_c_error)}"
        grid[1].axvline(saved.s_c, color="grey", linestyle="--", label=label)
    for axes in grid:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    return figure


def save_figure(path: str | os.PathLike, saved: Saved, overwrite: bool = False) -> None:
    """Draw into an image file, whose ending gives its format."""
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in IMAGE_FORMATS:
        raise FileError(f"{path} must end in one of .{', .'.join(IMAGE_FORMATS)}")
    require_writable(path, overwrite)
    image = io.BytesIO()
    draw(saved).savefig(image, format=ending, dpi=150)
    write_atomically(path, image.getbuffer(), overwrite)
