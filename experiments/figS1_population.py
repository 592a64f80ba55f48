"""Fig. S1: the raw G(-1) against the population, for standard cloning and after one round of S10 at a = 1."""

import argparse

import numpy as np
from common import Data, cloning_options, columns, figure_script, reference
from matplotlib.figure import Figure

import jaxfa

LABELS = ["standard", "$d = 1$", "$d = 2$", "$d = 3$"]


def compute(args: argparse.Namespace) -> Data:
    sizes = [8, 32] if args.quick else [10, 30, 100]
    data: Data = {
        "sizes": sizes,
        "exact": [jaxfa.exact.solve(jaxfa.FredricksonAndersen(12), -1).scgf, *reference(72)["scgf"]],
    }
    for L in (12, 72):
        model, time, curves = jaxfa.FredricksonAndersen(L, 0.3), 3000 / L if args.quick else 7500, []
        for d in (None, 1) if args.quick else (None, 1, 2, 3):
            control = "off"
            if d is not None:
                learning = {"control": "window", "d": d, "update": "lineage", "damping": 1, "iterations": 1}
                control = jaxfa.estimate(
                    model, -1, clones=400, time=time, **learning, **cloning_options(args, f"S1-{L}-{d}")
                ).control
            runs = [
                jaxfa.estimate(
                    model,
                    -1,
                    control=control,
                    iterations=0,
                    clones=n,
                    time=time,
                    **cloning_options(args, f"S1-{L}-{d}-{n}"),
                )
                for n in sizes
            ]
            raw, corrected = columns(runs, "scgf_raw", "scgf")
            # The bias that was removed is half the variance of the growth, which also gives the raw value's error.
            curves.append([raw, np.sqrt(2 * (corrected - raw) / time)])
        data[f"L{L}"] = curves
    return data


def draw(data: Data) -> Figure:
    figure, sizes = Figure(figsize=(14, 4.6)), data["sizes"]
    *panels, law = figure.subplots(1, 3)
    for axes, L, exact in zip(panels, (12, 72), data["exact"], strict=True):
        for label, (scgf, error) in zip(LABELS, data[f"L{L}"], strict=False):
            axes.errorbar(sizes, scgf, error, fmt="o-", lw=1, label=label)
        axes.axhline(exact, color="k", ls="--", lw=1, label="exact" if L == 12 else "DMRG")
        axes.set(xscale="log", ylabel="raw $G(-1)$", title=f"$L = {L}$")
    for label, (scgf, error) in zip(LABELS, data["L12"], strict=False):
        law.errorbar(sizes, np.abs(data["exact"][0] - scgf), error, fmt="o", label=label)
        law.plot(sizes, np.median(np.abs(data["exact"][0] - scgf) * sizes) / sizes, "k", lw=0.7)
    law.plot([], [], "k", lw=0.7, label="$1/N_c$")
    law.set(xscale="log", yscale="log", ylabel="bias of the raw $G(-1)$", title="$L = 12$")
    for axes in (*panels, law):
        axes.set_xticks(sizes, [str(n) for n in sizes])
        axes.set_xticks([], minor=True)
        axes.set_xlabel("clones, $N_c$")
    panels[0].legend()
    panels[1].legend()
    law.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


if __name__ == "__main__":
    figure_script()
