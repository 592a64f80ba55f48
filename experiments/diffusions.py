"""Diffusions against values that have no time step.

rows      every row of diffusions.csv, with default settings
coverage  how often the error bars of the first row hold, over many seeds
gain      the error of the first row with the default control and with none, for equal CPU time
figure    the biased density and the learned force of that row
"""

import argparse
import csv
import runpy
import time
from typing import Any

import jax
import numpy as np
from common import REFERENCE, parser, run

import jaxfa

model_of = runpy.run_path(str(REFERENCE.parent / "diffusions" / "models.py"))["model_of"]
ROWS = list(csv.DictReader((REFERENCE / "diffusions.csv").read_text().splitlines()))


def timed(row: dict[str, str], seed: int, args: argparse.Namespace, **options: Any) -> tuple[jaxfa.Result, float]:
    began, options = time.process_time(), {"time": args.time, "backend": args.backend, "progress": False} | options
    result = jaxfa.estimate(model_of(row), float(row["s"]), key=jax.random.key(seed), **options)
    return result, time.process_time() - began


def report(row: dict[str, str], seed: int, args: argparse.Namespace) -> list[float]:
    """Print one run. Give its misses in G and in the mean, in error bars."""
    result, seconds = timed(row, seed, args)
    misses = [(vars(result)[name] - float(row[name])) / vars(result)[f"{name}_error"] for name in ("scgf", "mean")]
    print(
        f"{row['model']:<12} s = {row['s']:<5} step {result.settings['time step']:<8.2g} error {result.scgf_error:.1e}",
        f"misses {misses[0]:+.1f} {misses[1]:+.1f}  {seconds:3.0f} s",
        *(warning.code for warning in result.warnings),
        flush=True,
    )
    return misses


def main(args: argparse.Namespace) -> None:
    row = ROWS[0]
    if args.what == "rows":
        for number in args.rows or range(len(ROWS)):
            report(ROWS[number], 0, args)
    elif args.what == "coverage":
        misses = np.array([report(row, seed, args) for seed in range(args.seeds or 40)])
        inside, sizes = np.sum(np.abs(misses) < 2, axis=0), np.sqrt(np.mean(misses**2, axis=0))
        print(f"within two error bars: G {inside[0]} and the mean {inside[1]} of {len(misses)}; rms {sizes.round(2)}")
    elif args.what == "gain":
        costs = []
        for control in ("series", "off"):
            timed(row, 1, args, control=control, time=64, step=1 / 8)  # compiles
            runs = [timed(row, seed, args, control=control) for seed in range(args.seeds or 4)]
            costs.append(np.mean([result.scgf_error**2 * seconds for result, seconds in runs]) ** 0.5)
            print(control, *(f"{result.scgf_error:.1e} in {seconds:.0f} s" for result, seconds in runs), sep=" | ")
        print(f"in equal time the control divides the error by {costs[1] / costs[0]:.1f}")
    else:
        result = timed(row, 0, args)[0]
        path = jaxfa.trajectory(model_of(row), result, key=jax.random.key(1), time=1000, frames=8000)
        jaxfa.plot_diffusion(model_of(row), result, path).savefig(args.out, dpi=90)


if __name__ == "__main__":
    made = parser(__doc__)
    made.add_argument("what", choices=("rows", "coverage", "gain", "figure"))
    made.add_argument("--rows", type=int, nargs="+", help="their numbers, from 0 (default: all)")
    made.add_argument("--seeds", type=int, help="default: 40, and 4 for the gain")
    made.add_argument("--time", type=float, help="default: chosen by each run")
    made.add_argument("--out", default="washboard.png")
    run(main, made)
