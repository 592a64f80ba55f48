"""Fig. 2: the peak susceptibility grows exponentially with L, and so do the times of coexistence."""

import argparse

import numpy as np
from common import Data, figure_script
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from paper_runs import coexistence, transition

import jaxfa

CLONING_SIZES = {0.3: [20, 36, 48, 60], 0.5: [26, 32]}
COLOURS = {0.3: "tab:blue", 0.5: "tab:orange"}


def lifetimes(times: np.ndarray, widths: np.ndarray, L: int) -> list[float]:
    """The mean stay in the active and in the inactive phase, each with its error.

    A stay ends only when the width reaches the other phase, so that dithering in between does not count.
    """
    settled = (widths >= 0.75 * L) | (widths <= 0.3 * L)
    times, active = times[settled], widths[settled] > L / 2
    switches = np.flatnonzero(np.diff(active)) + 1
    stays, was_active = np.diff(times[switches]), active[switches[:-1]]
    return [x for part in (stays[was_active], stays[~was_active]) for x in (part.mean(), part.std() / len(part) ** 0.5)]


def compute(args: argparse.Namespace) -> Data:
    exact, cloning = [], []
    for c, sizes in ({0.3: [20], 0.5: []} if args.quick else CLONING_SIZES).items():
        for L in (12, 14, 16) if args.quick else (12, 16, 20, 24):
            model = jaxfa.FredricksonAndersen(L, c)
            peak = jaxfa.exact.transition(model)
            exact.append((c, L, peak.s_c, peak.kappa, 1 / jaxfa.exact.solve(model, peak.s_c).symmetric_gap))
        for L in sizes:
            found = transition(args, L, c)
            relaxation = 1 / (2 * found.coupling)
            times, _, widths = coexistence(args, L, c, lifetimes=200, frames=4000)
            peak = found.s_c, found.s_c_error, found.kappa, found.kappa_error, len(found.warnings)
            cloning.append((c, L, *peak, relaxation, *lifetimes(times, widths, L)))
    return {"exact": exact, "cloning": cloning}


def draw(data: Data) -> Figure:
    figure = Figure(figsize=(12, 5))
    left, right = figure.subplots(1, 2)
    for c, colour in COLOURS.items():
        _, L, _, kappa, relaxation = data["exact"][data["exact"][:, 0] == c].T
        left.plot(L, np.log(kappa), "o", color=colour, label=f"$c = {c}$, exact")
        right.plot(L, relaxation, "o", color=colour, label=f"$c = {c}$")
        rows = data["cloning"][data["cloning"][:, 0] == c]
        alpha, sizes = jaxfa.interface.continuum_limit(c).alpha, np.array([L[0], max([L[-1], *rows[:, 1]]) + 2])
        left.plot(
            sizes,
            np.log(kappa[-1]) + alpha * (sizes - L[-1]),
            color=colour,
            lw=1,
            label=rf"slope $\alpha = {alpha:.3f}$",
        )
        right.plot(sizes, relaxation[-1] * np.exp(alpha * (sizes - L[-1])), color=colour, lw=1)
        if len(rows):
            _, L, _, _, kappa, error, _, relaxation, *stays = rows.T
            hollow = {"color": colour, "markerfacecolor": "white"}
            left.errorbar(L, np.log(kappa), error / kappa, fmt="s", label=f"$c = {c}$, cloning", **hollow)
            right.plot(L, relaxation, "s", **hollow)
            right.errorbar(L - 0.4, *stays[:2], fmt="^", color=colour)
            right.errorbar(L + 0.4, *stays[2:], fmt="v", color=colour)
    for style, label in (("o", "relaxation time, exact"), ("^", "lifetime, active"), ("v", "lifetime, inactive")):
        right.plot([], [], style, color="0.3", label=label)
    right.plot([], [], "s", color="0.3", markerfacecolor="white", label="relaxation time, cloning")
    right.plot([], [], color="0.3", lw=1, label=r"$\propto e^{\alpha L}$")
    left.set(xlabel="$L$", ylabel=r"$\log \kappa$", title="Peak susceptibility")
    right.set(xlabel="$L$", ylabel="time", yscale="log", title="Times at coexistence")
    for axes in (left, right):
        axes.legend()
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


if __name__ == "__main__":
    figure_script()
