"""Fig. 2 far past the paper's sizes, against the interface model, and the same for the square lattice."""

import argparse

import numpy as np
from common import Data, cloning_options, figure_script
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from paper_runs import transition

import jaxfa

C = 0.3
RINGS, SQUARES = (36, 48, 72, 100, 200), (6, 8, 12, 16, 24)


def compute(args: argparse.Namespace) -> Data:
    def square(side: int) -> jaxfa.Transition:
        model = jaxfa.LatticeFA(jaxfa.Lattice((side, side)), C)
        return jaxfa.transition(model, **cloning_options(args, f"transition-{side}x{side}"))

    def rows(sizes: tuple[int, ...], found: list[jaxfa.Transition]) -> np.ndarray:
        return np.reshape([(n, x.kappa, x.kappa_error) for n, x in zip(sizes, found, strict=True)], (-1, 3))

    rings, squares = ((20,), ()) if args.quick else (RINGS, SQUARES)
    return {
        "ring": rows(rings, [transition(args, L, C) for L in rings]),
        "square": rows(squares, [*map(square, squares)]),
    }


def draw(data: Data) -> Figure:
    figure = Figure(figsize=(12, 5))
    left, right = figure.subplots(1, 2)
    for axes, name in ((left, "ring"), (right, "square")):
        size, kappa, error = data[name].T
        area = size ** (1 if name == "ring" else 2)
        axes.errorbar(area, np.log(kappa), error / kappa, fmt="o", label="cloning", zorder=3)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    first, kappa, _ = data["ring"][0]
    sizes = np.linspace(first, data["ring"][-1, 0] + 5, 12).round().astype(int)
    # κ_eff is the peak of -d<x/L>/d(sL), and the activity is k̄ x.
    theory = [jaxfa.interface.peak(L=int(L), c=C).log_kappa_eff + np.log(4 * C**2 * (1 - C)) for L in sizes]
    left.plot(sizes, theory, "k", lw=1, label="interface model")
    alpha = jaxfa.interface.continuum_limit(C).alpha
    left.plot(sizes, np.log(kappa) + alpha * (sizes - first), "k:", lw=1, label=rf"slope $\alpha = {alpha:.3f}$")
    left.set(xlabel="$L$", ylabel=r"$\log \kappa$", title=f"FA ring, $c = {C}$")
    if len(data["square"]):
        (side, kappa, _), bulk = data["square"][-3:].T, -np.log(1 - C) / 2
        line, sides = np.polyfit(side, np.log(kappa) - bulk * side**2, 1), np.linspace(SQUARES[0], SQUARES[-1])
        label = f"{bulk:.3f} sites − {-line[0]:.2f} side − {-line[1]:.1f}"
        right.plot(sides**2, bulk * sides**2 + np.polyval(line, sides), "k:", lw=1, label=label)
        right.legend()
    right.set(xlabel="sites", ylabel=r"$\log \kappa$", title=f"FA square lattice, $c = {C}$")
    left.legend()
    return figure


if __name__ == "__main__":
    figure_script()
