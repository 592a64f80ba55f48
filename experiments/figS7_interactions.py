"""Fig. S7: the learned couplings across the transition, and the attraction between two up spins."""

import argparse

import numpy as np
from common import Data, figure_script
from matplotlib.figure import Figure
from paper_runs import L, activity_scan

from jaxfa import analysis


def compute(args: argparse.Namespace) -> Data:
    window, domain = (activity_scan(args, control, 100 if args.quick else 400) for control in ("window", "domain"))
    return {
        "sL": [result.s * L for result in window],
        "couplings": [analysis.couplings(result.control, L) for result in window],
        "window": [analysis.pair_potential(result.control, L)[1] for result in window],
        "domain": [analysis.pair_potential(result.control, L)[1] for result in domain],
    }


def draw(data: Data) -> Figure:
    figure, sL = Figure(figsize=(12, 4.8)), data["sL"]
    left, right = figure.subplots(1, 2)
    for values, label in zip(data["couplings"].T, ("$A$", "$J_{12}$", "$J_{13}$", "$C$"), strict=True):
        left.plot(sL, values, "o-", lw=1, label=label)
    left.plot(sL, data["couplings"][:, :2].sum(axis=1), "k:", label="$A + J_{12}$")
    left.set(xlabel="$sL$", ylabel="coupling in $U$", title=f"Window control, $L = {L}$, $d = 4$")
    distances = 1 + np.arange(L // 2)
    for index in np.abs(sL[:, None] - [0.06, 0.095, 0.15]).argmin(axis=0):
        (line,) = right.plot(distances, data["domain"][index], "o-", lw=1, label=f"domain, $sL = {sL[index]:.3g}$")
        right.plot(distances, data["window"][index], "--", lw=1, color=line.get_color())
    right.plot([], [], "--", color="0.3", lw=1, label="window")
    right.set(xlabel="distance $r$ (sites)", ylabel="$U(r) - U(L/2)$", title="Two up spins", xticks=distances[1::2])
    for axes in (left, right):
        axes.axhline(0, color="0.8", lw=0.8, zorder=0)
        axes.legend()
    return figure


if __name__ == "__main__":
    figure_script()
