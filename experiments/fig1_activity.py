"""Fig. 1: the activity across the transition at L = 36, for growing populations."""

import argparse

import numpy as np
from common import Data, columns, figure_script, reference
from matplotlib import colormaps
from matplotlib.figure import Figure
from paper_runs import L, activity_scan

import jaxfa

WINDOWS = [(0.06, 0.08), (0.12, 0.15)]


def compute(args: argparse.Namespace) -> Data:
    sizes, best = ([100], 100) if args.quick else ([50, 100, 200, 400, 800], 400)

    def scan(control: str, clones: int) -> np.ndarray:
        return columns(activity_scan(args, control, clones), "s", "mean", "mean_error", "mean_raw")

    window, domain = np.array([scan("window", clones) for clones in sizes]), scan("domain", best)
    # Short runs of the window control are too noisy to fit.
    fitted = domain if args.quick else window[sizes.index(best)]
    fit = jaxfa.analysis.fit_scaling(*fitted[:3], L=L, windows=WINDOWS)
    return {
        "sizes": sizes,
        "best": best,
        "window": window,
        "off": scan("off", 100),
        "domain": domain,
        "fit": [fit.A, fit.B, fit.kappa, fit.s_c],
        "fit_error": [fit.A_error, fit.B_error, fit.kappa_error, fit.s_c_error],
    }


def draw(data: Data) -> Figure:
    figure = Figure(figsize=(9, 6))
    axes = figure.add_subplot(xlabel="$sL$", ylabel=r"activity $\langle K \rangle_s$ (flips per unit time)")
    axes.set(title=f"FA ring, $L = {L}$, $c = 0.3$, $d = 4$", xlim=(0.055, 0.155), ylim=(1.5, 9))
    for clones, (s, mean, error, _), shade in zip(data["sizes"], data["window"], np.linspace(0.45, 1, 5), strict=False):
        axes.errorbar(
            s * L, mean, error, fmt=".-", lw=0.8, color=colormaps["Blues"](shade), label=f"window, $N_c = {clones}$"
        )
    s, mean, error, _ = data["domain"]
    axes.errorbar(s * L, mean, error, fmt="o", color="tab:red", label=f"domain, $N_c = {data['best']}$")
    sL, (A, B, kappa, s_c), exact = np.linspace(0.055, 0.155, 300), data["fit"], reference(L)
    curve = jaxfa.analysis.scaling_form(sL / L, L=L, A=A, B=B, kappa=kappa, s_c=s_c)
    fitted = rf"$\kappa = {kappa:.1f} \pm {data['fit_error'][2]:.1f}$"
    axes.plot(sL, curve, "k", lw=1, label=f"Eq. 11 on the grey ranges,\n{fitted}")
    axes.plot(exact["sL"], exact["mean"], "kx", markersize=8, zorder=5, label="DMRG")
    for window in WINDOWS:
        axes.axvspan(*window, color="0.94", zorder=0)
    axes.legend(loc="lower left")

    inset = axes.inset_axes((0.6, 0.52, 0.38, 0.42), xlim=axes.get_xlim(), ylim=(1.5, 9), xlabel="$sL$")
    feedback = data["window"][list(data["sizes"]).index(100)]
    for (s, _, _, raw), style, label in ((data["off"], ".:", "standard"), (feedback, ".--", "window")):
        inset.plot(s * L, raw, style, label=label)
    inset.plot(exact["sL"], exact["mean"], "kx")
    inset.set_title("$N_c = 100$, the paper's estimator", fontsize=11)
    inset.legend(loc="lower left", handlelength=1.5)
    inset.tick_params(labelsize=10)
    return figure


if __name__ == "__main__":
    figure_script()
