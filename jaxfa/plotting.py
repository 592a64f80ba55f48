"""Pictures of results and trajectories. Without pyplot they need no display and set no global state."""

import io
import os
from collections.abc import Sequence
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
from jaxfa.atomic import require_writable, write_atomically
from jaxfa.errors import FileError, SettingError
from jaxfa.result import Result, Transition, with_error
from jaxfa.runs.trajectory import Trajectory
from jaxfa.storage.layout import Saved, points_of

IMAGE_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
TITLE_SETTINGS = ("L", "shape", "open", "c", "particles", "right", "left", "reservoirs", "b", "beta", "field")
TITLE_SETTINGS += ("observable", "clones", "control", "d")
SNAPSHOTS, SNAPSHOTS_IN_A_ROW = 12, 4
LEGEND_ENTRIES = 6  # more curves than this get a colour bar
SOUND, DOUBTFUL = "tab:blue", "tab:red"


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
    axes.set(title="Learning", xlabel="round", ylabel=r"variance of $K_\mathrm{mod}$ per unit time")
    # At s = 0 the variance is mere round-off, which would squash the other curves on a logarithmic axis.
    learned = [result for result in results if result.s != 0 and (result.history.variance > 0).any()]
    if not learned:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "nothing was learned", ha="center", transform=axes.transAxes)
        return
    many = len(learned) > LEGEND_ENTRIES
    shades = ScalarMappable(Normalize(learned[0].s, learned[-1].s), colormaps["viridis"])
    for result in learned:
        style: dict[str, Any] = {"label": f"s = {result.s:.4g}"}
        if many:
            style = {"color": shades.to_rgba(np.asarray(result.s))}
        axes.plot(1 + np.arange(len(result.history.variance)), result.history.variance, ".-", **style)
    axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if many:
        axes.figure.colorbar(shades, ax=axes, label="$s$")


def _draw_rate_function(axes: Axes, results: Sequence[Result]) -> None:
    found = rate_function(results)
    stretches = np.stack([found.mean, found.rate], axis=1)[np.arange(len(found.gap))[:, None] + [0, 1]]
    axes.plot(*stretches[found.resolved].T, color=SOUND, linewidth=1)
    for line in axes.plot(*stretches[~found.resolved].T, ":", color="tab:orange", linewidth=2)[:1]:
        line.set_label("not resolved by the scan")
    warned = np.array([bool(result.warnings) for result in results])
    _points(axes, found.mean, found.rate, warned, xerr=found.mean_error, yerr=found.rate_error)
    axes.set(title="Rate function", xlabel=r"observable per unit time, $a$", ylabel="$I(a)$")


def _title(results: Sequence[Result]) -> str:
    first = results[0].settings
    shared = {k: v for k, v in first.items() if v is not None and all(r.settings.get(k) == v for r in results)}
    settings = ", ".join(f"{name} = {shared[name]}" for name in TITLE_SETTINGS if name in shared)
    return f"{shared.get('model', 'Several models')}: {settings}"


def draw(saved: Saved) -> Figure:
    """G, the mean, the learning history and the rate function of one scan. The bars are standard errors."""
    # This is the order of `rate_function`, so that its points line up with their warnings.
    results = sorted(points_of(saved), key=lambda result: (result.s, result.scgf, result.mean))

    def column(name: str) -> np.ndarray:
        return np.array([getattr(result, name) for result in results])

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    figure.suptitle(_title(results), wrap=True)
    panels = scgf, mean, learning, rate = figure.subplots(2, 2).ravel()
    warned = np.array([bool(result.warnings) for result in results])
    _points(scgf, column("s"), column("scgf"), warned, yerr=column("scgf_error"))
    scgf.set(title="Scaled cumulant generating function", xlabel="$s$", ylabel="$G(s)$")
    _points(mean, column("s"), column("mean"), warned, yerr=column("mean_error"))
    mean.set(title="Mean per unit time", xlabel="$s$", ylabel=r"$-G\,'(s)$")
    if isinstance(saved, Transition):
        label = f"$s_c$ = {with_error(saved.s_c, saved.s_c_error)}"
        mean.axvline(saved.s_c, color="grey", linestyle="--", label=label)
    _draw_learning(learning, results)
    _draw_rate_function(rate, results)
    for axes in (scgf, mean):
        axes.locator_params(axis="x", nbins=6)
    for axes in panels:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    return figure


def plot_trajectory(trajectory: Trajectory) -> Figure:
    """A space-time picture in one dimension, and snapshots in two. In three they cut the middle of the last axis."""
    if not isinstance(trajectory, Trajectory):
        raise SettingError("trajectory", f"must come from jaxfa.trajectory, and is a {type(trajectory).__name__}")
    times, configs = trajectory
    if not 2 <= configs.ndim <= 4:
        raise SettingError("trajectory", f"only 1 to 3 dimensions can be drawn, and it has {configs.ndim - 1}")
    lowest, highest = min(0, int(configs.min())), max(1, int(configs.max()))
    shades = colormaps["Greys"].resampled(highest - lowest + 1)
    style: dict[str, Any] = {"cmap": shades, "vmin": lowest - 0.5, "vmax": highest + 0.5, "origin": "lower"}
    if configs.ndim == 2:
        figure = Figure(figsize=(10, 4), layout="constrained")
        end = times[-1] + (times[1] - times[0] if len(times) > 1 else 1)
        axes = figure.add_subplot(xlabel="time", ylabel="site")
        axes.imshow(configs.T, aspect="auto", extent=(times[0], end, -0.5, configs.shape[1] - 0.5), **style)
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        frames = np.linspace(0, len(times) - 1, min(SNAPSHOTS, len(times))).round().astype(int)
        rows, columns = -(-len(frames) // SNAPSHOTS_IN_A_ROW), min(len(frames), SNAPSHOTS_IN_A_ROW)
        height = float(np.clip(2.2 * configs.shape[2] / configs.shape[1], 0.6, 4)) + 0.4
        figure = Figure(figsize=(2.4 * columns + 0.4, height * rows), layout="constrained")
        if configs.ndim == 4:
            figure.suptitle(f"layer {configs.shape[3] // 2} of axis 2")
            configs = configs[..., configs.shape[3] // 2]
        for place, frame in enumerate(frames, 1):
            axes = figure.add_subplot(rows, columns, place, title=f"t = {times[frame]:.4g}", xticks=[], yticks=[])
            # Axis 0 runs across the page, so that a hop to the right looks like one.
            axes.imshow(configs[frame].T, **style)
    if highest - lowest > 1:
        figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label="state", ticks=MaxNLocator(integer=True))
    return figure


def save_figure(path: str | os.PathLike, saved: Saved) -> None:
    """Draw into an image file, whose ending gives its format. An earlier image is replaced."""
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in IMAGE_FORMATS:
        raise FileError(f"{path} must end in one of .{', .'.join(IMAGE_FORMATS)}")
    require_writable(path, overwrite=True)
    image = io.BytesIO()
    draw(saved).savefig(image, format=ending, dpi=150)
    write_atomically(path, image.getbuffer(), overwrite=True)
