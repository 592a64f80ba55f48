"""A picture of one trajectory."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfa.errors import SettingError
from jaxfa.runs.trajectory import Trajectory

SNAPSHOTS, SNAPSHOTS_IN_A_ROW = 12, 4


def plot_trajectory(trajectory: Trajectory) -> Figure:
    """A space-time picture in one dimension, and snapshots in two. In three they cut the middle of the last axis.

    A diffusion's coordinates are drawn against time.
    """
    if not isinstance(trajectory, Trajectory):
        raise SettingError("trajectory", f"must come from jaxfa.trajectory, and is a {type(trajectory).__name__}")
    times, configs = trajectory
    if not 2 <= configs.ndim <= 4:
        raise SettingError("trajectory", f"only 1 to 3 dimensions can be drawn, and it has {configs.ndim - 1}")
    if configs.dtype.kind == "f":
        figure = Figure(figsize=(10, 4), layout="constrained")
        figure.add_subplot(xlabel="time", ylabel="$x$").plot(times, configs, ".", markersize=2)
        return figure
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
