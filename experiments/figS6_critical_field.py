"""Fig. S6: the position of the interface model's peak against L, and its limit."""

import argparse

import numpy as np
from common import Data, figure_script
from matplotlib.figure import Figure

from jaxfa import interface


def compute(args: argparse.Namespace) -> Data:
    sizes = [30, 50, 70, 90, 300, 1000, 10000] if args.quick else [*range(10, 100, 10), 160, 300, 1000, 3000, 10000]
    return {"sizes": sizes, "lambda_max": np.array([interface.peak(L=L, c=0.3).lambda_max for L in sizes])}


def draw(data: Data) -> Figure:
    figure = Figure(figsize=(6.5, 4.8))
    axes = figure.add_subplot(xlabel="$L$", ylabel=r"$\lambda_\mathrm{max}$", title="Interface model, $c = 0.3$")
    axes.semilogx(data["sizes"], data["lambda_max"], "o", label="lattice")
    for limit, style, name in (
        (interface.lattice_limit, "-", "lattice limit"),
        (interface.continuum_limit, "--", "S66"),
    ):
        axes.axhline(
            value := limit(0.3).lambda_star, color="k", ls=style, lw=1, label=rf"{name}, $\lambda^* = {value:.4f}$"
        )
    axes.legend()
    return figure


if __name__ == "__main__":
    figure_script()
