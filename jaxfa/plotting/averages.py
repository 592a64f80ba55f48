"""Panels for profiles, structure factors and the user's own averages."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxfa.result import Average, GroundState, Result

TITLES = {"profile": "Profile", "final_profile": "Profile at the end", "structure_factor": "Structure factor"}
MOST_FIELDS = 6  # that are drawn for one average, spread over the scan


def _label(result: Result) -> str | None:
    return None if isinstance(result, GroundState) else f"s = {result.s:.4g}"


def _having(results: Sequence[Result], name: str) -> list[Result]:
    return [result for result in results if name in result.averages and name not in result.withheld]


def _spread(results: Sequence[Result], name: str) -> list[Result]:
    having = _having(results, name)
    return [having[n] for n in np.unique(np.linspace(0, len(having) - 1, MOST_FIELDS).round().astype(int))]


def _draw_number(name: str, axes: Axes, results: Sequence[Result]) -> None:
    s, values, errors = np.transpose([(r.s, *r.averages[name]) for r in _having(results, name)])
    axes.errorbar(s, values, errors, fmt="o", capsize=2)
    axes.set(title=name, xlabel="$s$")


def _draw_curves(name: str, axes: Axes, results: Sequence[Result]) -> None:
    for result in _spread(results, name):
        value, error = map(np.ravel, result.averages[name])
        places = np.arange(len(value), dtype=float)
        if name == "structure_factor":
            # q = 0 is the square of the total, and would dwarf the rest. The other half is a mirror image.
            places, value, error = (x[1 : len(value) // 2 + 1] for x in (2 * np.pi * places / len(value), value, error))
        axes.errorbar(places, value, error, fmt=".-", capsize=2, label=_label(result))
    axes.set(title=TITLES.get(name, name), xlabel="site" if name in TITLES else "index")
    if name == "structure_factor":
        axes.set(xlabel="$q$", ylabel="$S(q)$", yscale="log")


def _draw_image(name: str, result: Result, axes: Axes, _: Sequence[Result]) -> None:
    average: Average = result.averages[name]
    values, title = np.array(average.value), TITLES.get(name, name)
    while values.ndim > 2:
        values, title = (values[..., 0] if name == "structure_factor" else values.mean(axis=-1)), f"{title}, flattened"
    edges, labels = [(-0.5, side - 0.5) for side in values.shape], ("axis 0", "axis 1")
    if name == "structure_factor":
        values[0, 0] = np.nan
        values, labels = np.fft.fftshift(values), ("$q_0$", "$q_1$")
        edges = [2 * np.pi / side * (np.array([-0.5, side - 0.5]) - side // 2) for side in values.shape]
    image = axes.imshow(values.T, origin="lower", extent=(*edges[0], *edges[1]))  # pyright: ignore
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=", ".join(filter(None, (title, _label(result)))), xlabel=labels[0], ylabel=labels[1])


def panels_of(results: Sequence[Result]) -> list[Callable]:
    """For each panel, a function that draws it, given its axes and the results."""
    panels = []
    for name in dict.fromkeys(name for result in results for name in result.averages if name not in result.withheld):
        axes = {np.ndim(result.averages[name].value) for result in _having(results, name)}
        if min(axes) >= 2:
            panels += [functools.partial(_draw_image, name, result) for result in _spread(results, name)]
        else:
            panels.append(functools.partial(_draw_curves if max(axes) else _draw_number, name))
    return panels
