"""The activity of the FA ring across its transition: the comparison of the paper's Fig. 1, beside jaxfa's default.

The paper's three methods have its few clones and its plain estimator, the mean over the last clones' whole history.
That has no error bar. jaxfa's default is given no setting at all.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import columns, parser, reference, run
from matplotlib.figure import Figure

import jaxfa

WINDOW = {"control": "window", "d": 4}
PAPER: dict[str, tuple[str, dict[str, Any]]] = {
    "standard cloning": ("s:", {"control": "off"}),
    "feedback by S11": ("^--", WINDOW | {"update": "fixed-point", "iterations": 4}),
    "feedback by descent": ("v-.", WINDOW | {"update": "variance", "iterations": 4}),
}


def scan(args: argparse.Namespace, **options: Any) -> list[jaxfa.Result]:
    model, fields = jaxfa.FredricksonAndersen(args.L, 0.3), np.array(args.sL) / args.L
    return jaxfa.scan(model, fields, key=jax.random.key(0), backend=args.backend, **options)


def show(label: str, results: list[jaxfa.Result], *names: str) -> None:
    for result, values in zip(results, columns(results, *names).T, strict=True):
        numbers = "".join(f"{value:>14.7g}" for value in values)
        codes = " ".join(warning.code for warning in result.warnings)
        print(f"{label:<20}{result.s * result.settings['L']:>7.4g}{numbers:<56}  {codes}".rstrip(), flush=True)


def main(args: argparse.Namespace) -> None:
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(7, 5))
    axes = figure.add_subplot(xlabel="$sL$", ylabel=r"activity $\langle K \rangle_s$", title=f"FA ring, $L = {args.L}$")
    print(f"{'method':<20}{'sL':>7}{'G':>14}{'mean':>14}{'error of G':>14}{'of the mean':>14}  warnings")
    for label, (style, options) in PAPER.items():
        show(label, results := scan(args, clones=args.clones, time=args.time, **options), "scgf_raw", "mean_raw")
        axes.plot(args.sL, *columns(results, "mean_raw"), style, linewidth=1, label=f"{label}, $N_c = {args.clones}$")
    show("jaxfa's default", results := scan(args), "scgf", "mean", "scgf_error", "mean_error")
    axes.errorbar(args.sL, *columns(results, "mean", "mean_error"), fmt="o", color="tab:red", label="jaxfa's default")
    exact = reference(args.L)
    if (shown := (min(args.sL) <= exact["sL"]) & (exact["sL"] <= max(args.sL))).any():
        axes.plot(exact["sL"][shown], exact["mean"][shown], "k", linewidth=1, label="DMRG")
    axes.legend()
    figure.savefig(args.out, dpi=120)
    print(f"saved {args.out}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--L", type=int, default=36)
    options.add_argument("--sL", type=float, nargs="+", default=[0.06, 0.08, 0.095, 0.105, 0.12, 0.15])
    options.add_argument("--clones", type=int, default=100, help="of the paper's methods (100)")
    options.add_argument("--time", type=float, default=15000, help="of the paper's methods (15000)")
    options.add_argument("--out", type=Path, default=Path("results/feedback.png"))
    run(main, options)
