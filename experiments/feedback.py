"""Standard cloning against cloning with feedback, across the transition of the FA ring."""

import argparse
from pathlib import Path

import jax
import numpy as np
from common import columns, parser, reference, run
from matplotlib.figure import Figure

import jaxfa

METHODS = {"off": "standard", "window": "feedback, window", "domain": "feedback, domain"}


def main(args: argparse.Namespace) -> None:
    model, sL = jaxfa.FredricksonAndersen(args.L, 0.3), np.array(args.sL)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(7, 5))
    axes = figure.add_subplot(xlabel="$sL$", ylabel=r"activity $\langle K \rangle_s$")
    axes.set_title(f"FA ring, $L = {args.L}$, $N_c = {args.clones}$, $\\tau = {args.time:g}$")
    print(f"{'method':<18}{'sL':>7}{'G':>13}{'error':>9}{'mean':>9}{'error':>8}  warnings")
    for control, label in METHODS.items():
        options = {"clones": args.clones, "time": args.time, "control": control, "backend": args.backend}
        results = jaxfa.scan(model, sL / args.L, key=jax.random.key(0), d=None if control == "off" else 4, **options)
        for r in results:
            numbers = f"{r.s * args.L:>7.4g}{r.scgf:>13.7f}{r.scgf_error:>9.1e}{r.mean:>9.3f}{r.mean_error:>8.3f}"
            print(f"{label:<18}{numbers}  {' '.join(warning.code for warning in r.warnings)}", flush=True)
        mean, error = columns(results, "mean", "mean_error")
        axes.errorbar(sL, mean, error, fmt="o-", linewidth=1, label=label)
    exact = reference(args.L)
    if (shown := (sL.min() <= exact["sL"]) & (exact["sL"] <= sL.max())).any():
        axes.plot(exact["sL"][shown], exact["mean"][shown], "kx", markersize=8, label="DMRG")
    axes.legend()
    figure.savefig(args.out, dpi=120)
    print(f"saved {args.out}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--L", type=int, default=36)
    options.add_argument("--sL", type=float, nargs="+", default=[0.06, 0.08, 0.09, 0.095, 0.1, 0.11, 0.12, 0.15])
    options.add_argument("--clones", type=int, default=400)
    options.add_argument("--time", type=float, default=15000)
    options.add_argument("--out", type=Path, default=Path("results/feedback.png"))
    run(main, options)
