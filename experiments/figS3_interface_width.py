"""Fig. S3: the interface model's mean width X and its susceptibility χ, against λ = sL."""

import argparse

import numpy as np
from common import Data, figure_script
from matplotlib.figure import Figure

from jaxfa import interface


def compute(args: argparse.Namespace) -> Data:
    sizes, curves = [30, 50] if args.quick else [20, 30, 50, 70, 90], []
    for L in sizes:
        peak = interface.peak(L=L, c=0.3)
        # The peak is exponentially narrow, so the grid crowds there.
        stretch = np.arcsinh((np.array([0.04, 0.24]) - peak.lambda_max) * peak.kappa_eff)
        fields = peak.lambda_max + np.sinh(np.linspace(stretch[0], stretch[1], 300)) / peak.kappa_eff
        state = interface.solve(fields, L=L, c=0.3)
        curves.append([fields, state.mean_width, state.susceptibility])
    return {"sizes": sizes, "curves": curves}


def draw(data: Data) -> Figure:
    figure = Figure(figsize=(11, 4.5))
    left, right = figure.subplots(1, 2)
    for L, (fields, width, susceptibility) in zip(data["sizes"], data["curves"], strict=True):
        left.plot(fields, width, label=f"$L = {L}$")
        right.plot(fields, susceptibility)
    left.set(xlabel=r"$\lambda = sL$", ylabel=r"$X = \langle x \rangle / L$", title="Interface model, $c = 0.3$")
    right.set(xlabel=r"$\lambda = sL$", ylabel=r"$\chi = -dX/d\lambda$", yscale="log")
    left.legend()
    return figure


if __name__ == "__main__":
    figure_script()
