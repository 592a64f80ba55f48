"""Fig. S4: the interface model's peak susceptibility grows exponentially with L."""

import argparse

import numpy as np
from common import Data, figure_script
from matplotlib.figure import Figure

from jaxfa import interface


def compute(args: argparse.Namespace) -> Data:
    sizes = [30, 50, 70, 90] if args.quick else list(range(10, 100, 10))
    return {"sizes": sizes, "log_kappa": [interface.peak(L=L, c=0.3).log_kappa_eff for L in sizes]}


def draw(data: Data) -> Figure:
    figure, sizes, log_kappa = Figure(figsize=(6.5, 4.8)), data["sizes"], data["log_kappa"]
    axes = figure.add_subplot(xlabel="$L$", ylabel=r"$\log \kappa_\mathrm{eff}$", title="Interface model, $c = 0.3$")
    line, alpha = np.polyfit(sizes[sizes >= 70], log_kappa[sizes >= 70], 1), interface.continuum_limit(0.3).alpha
    axes.plot(sizes, log_kappa, "o", label="lattice")
    axes.plot(sizes, np.polyval(line, sizes), "k", lw=1, label=f"fit for $L = 70$ to 90, slope {line[0]:.3f}")
    axes.plot(sizes, log_kappa[-1] + alpha * (sizes - sizes[-1]), "k--", lw=1, label=rf"S67, $\alpha = {alpha:.3f}$")
    axes.legend()
    return figure


if __name__ == "__main__":
    figure_script()
