"""Fig. S5: the two branches of the continuum theory at L = 50, whose crossing is the transition."""

import argparse

import numpy as np
from common import Data, figure_script
from matplotlib.figure import Figure

from jaxfa import interface


def compute(args: argparse.Namespace) -> Data:
    theory = interface.Continuum(L=50, c=0.3)
    crossing = theory.crossing()
    mu = crossing.mu + np.linspace(-0.03, 0.03, 15 if args.quick else 61)
    curves = [[branch(value) for value in mu] for branch in (theory.psi_0, theory.psi_1, theory.psi)]
    return {"mu": mu, "curves": curves, "crossing": crossing.mu}


def draw(data: Data) -> Figure:
    figure = Figure(figsize=(6.5, 4.8))
    axes = figure.add_subplot(xlabel=r"$\mu$", ylabel=r"$\psi$", title="Continuum theory, $L = 50$, $c = 0.3$")
    labels = r"$\psi_0$, inactive", r"$\psi_1$, active", r"$\psi$, from S37"
    for curve, style, label in zip(data["curves"], ("-", "-", "k:"), labels, strict=True):
        axes.plot(data["mu"], curve, style, label=label)
    axes.axvline(data["crossing"], color="0.6", lw=1, label=rf"$\mu^* = {data['crossing']:.4f}$")
    axes.legend()
    return figure


if __name__ == "__main__":
    figure_script()
