"""Figs. 3 and S2: a real trajectory at coexistence, and its active domain against the interface model."""

import argparse

import numpy as np
from common import Data, columns, figure_script
from matplotlib.figure import Figure
from paper_runs import coexistence, transition

import jaxfa

C = 0.3
SHOWN = 1500  # frames


def compute(args: argparse.Namespace) -> Data:
    L = 20 if args.quick else 36
    times, configs, widths = coexistence(args, L, C, lifetimes=400, frames=SHOWN * (4 if args.quick else 20))
    fit = jaxfa.analysis.fit_scaling(*columns(transition(args, L, C).points, "s", "mean", "mean_error"), L=L)
    peak, activity = jaxfa.interface.peak(L=L, c=C), 4 * C**2 * (1 - C)
    # The interface model's activity gets the same fit, over the same number of peak widths.
    sL = peak.lambda_max + np.linspace(-1, 1, 11) * 0.4 / peak.kappa_eff
    mean = activity * L * np.asarray(jaxfa.interface.solve(sL, L=L, c=C).mean_width)
    theory = jaxfa.analysis.fit_scaling(sL / L, mean, L=L)
    return {
        "times": times[:SHOWN],
        "configs": configs[:SHOWN].astype(np.int8),
        "widths": widths.astype(np.int16),
        "distribution": jaxfa.interface.solve(peak.lambda_max, L=L, c=C).distribution,
        "ring": [[fit.s_c * L, fit.A, fit.B], [fit.s_c_error * L, fit.A_error, fit.B_error]],
        "interface": [theory.s_c * L, theory.A, theory.B],
    }


def draw(data: Data) -> Figure:
    figure, times, L = Figure(figsize=(12, 6)), data["times"], data["configs"].shape[1]
    panels = figure.subplot_mosaic([["spins", "table"], ["width", "histogram"]], width_ratios=[3, 1.15])
    extent = (0, times[-1], 0.5, L + 0.5)
    panels["spins"].imshow(data["configs"].T, cmap="Greys", aspect="auto", origin="lower", extent=extent)
    panels["spins"].set(ylabel="site", title=f"FA ring at $s_c$, $L = {L}$, $c = {C}$ (black: up spins)")
    panels["width"].plot(times, data["widths"][: len(times)], lw=0.8)
    panels["width"].set(xlabel="time", ylabel="active width $x$", xlim=extent[:2], ylim=extent[2:])

    x = np.arange(1, L + 1)
    parts = np.array([np.mean(part[:, None] == x, axis=0) for part in np.array_split(data["widths"], 10)])
    panels["histogram"].errorbar(parts.mean(0), x, xerr=parts.std(0, ddof=1) / 10**0.5, fmt=".", label="FA ring")
    panels["histogram"].plot(data["distribution"], x, "k", lw=1, label="interface model")
    panels["histogram"].set(xlabel="probability of $x$", ylim=extent[2:], xlim=(0, None))
    panels["histogram"].legend(loc="lower center", bbox_to_anchor=(0.5, 1))

    cells = [
        [f"{value:.{digits}f} ± {error:.{digits}f}", f"{theory:.{digits}f}"]
        for value, error, theory, digits in zip(*data["ring"], data["interface"], (4, 3, 0), strict=True)
    ]
    table = panels["table"].table(
        cells, rowLabels=["$s_c L$", "$A$", "$B$"], colLabels=["FA ring", "interface"], colWidths=[0.6, 0.35],
        cellLoc="center", loc="center", edges="horizontal",
    )  # fmt: skip
    table.auto_set_font_size(False)
    table.set_fontsize(12)
    table.scale(1, 2)
    panels["table"].set(title="Fits of Eq. 11", frame_on=False, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    figure_script()
