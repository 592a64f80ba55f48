"""Default runs on lattices, against reference values. Nothing compiled is kept from earlier runs.

small:    every column of lattice.csv, with the pair control and with none, and the cut in the exact v.
large:    the closed forms of large.csv, and the Gallavotti–Cohen symmetry of an open ASEP.
"""

import argparse
import math
import time
from typing import Any

import jax
import numpy as np
from common import command, parser, reference_rows, run

import jaxfa
from jaxfa.cli.models import make_model
from jaxfa.cli.options import make_parser

ASEP = "--model asep --shape 30 --open --left 0.6 --reservoirs 0.7 0.1 0.2 0.4 --observable current"


def codes(found: dict) -> str:
    return " ".join(warning["code"] for warning in found["warnings"])


def compare(row: dict[str, str], seconds: float, found: dict) -> str:
    misses = [(found[name] - float(row[name])) / found[f"{name}_error"] for name in ("scgf", "mean")]
    numbers = f"{found['scgf_error']:.1e} {misses[0]:>5.1f} | {found['mean_error']:.1e} {misses[1]:>5.1f}"
    return f"{row['options']} --s {row['s']}\n    {numbers} | {seconds:>3.0f} s {codes(found)}"


def misses(row: dict[str, str], result: Any) -> str:
    """In G, the mean, G'', the averages and G at time 3, in error bars."""
    found = {name: (vars(result)[name], vars(result)[f"{name}_error"]) for name in ("scgf", "mean", "variance")}
    for name, place in (("profile", 0), ("final_profile", 0), ("structure_factor", 1)):
        found[f"{name}_{place}"] = tuple(np.ravel(part[place])[0] for part in result.averages[name])
    found["scgf_at_time_3"] = result.finite_time[0][1:3]
    return " ".join(f"{(value - float(row[name])) / error:>5.1f}" for name, (value, error) in found.items())


def small(args: argparse.Namespace) -> None:
    print("misses in G, the mean, G'', the profile, the final one, S(q) and G at time 3 | errors of G and G'' | time")
    jax.config.update("jax_enable_compilation_cache", False)
    options = {"key": jax.random.key(args.seed), "backend": args.backend, "progress": False, "time": args.time}
    options |= {"measure": ["profile", "structure-factor"], "times": [3]}
    for number, row in enumerate(reference_rows("lattice")):
        if args.rows and number not in args.rows:
            continue
        print(f"{row['options']} --s {row['s']}")
        model = make_model(make_parser().parse_args(f"exact {row['options']} --s 0".split()))
        for control in args.controls:
            start, found = time.perf_counter(), jaxfa.estimate(model, float(row["s"]), control=control, **options)
            errors = f"{found.scgf_error:.1e} {found.variance_error / found.variance:.1%}"
            print(f"{control:>5} {misses(row, found)} | {errors} | {time.perf_counter() - start:.0f} s", end=" ")
            if found.control is not None:
                solution = jaxfa.exact.solve(model, found.s)
                cut = jaxfa.exact.bias_coefficient(solution) / jaxfa.exact.bias_coefficient(solution, found.control)
                print(f"| v cut by {cut:.3g} (at best {row['pair_cut']})", end=" ")
            print(*(warning.code for warning in (*found.warnings, *found.finite_time[0].warnings)), flush=True)


def large(args: argparse.Namespace) -> None:
    for row in reference_rows("large"):
        if row["method"] == "closed form":
            seconds, _, (found,) = command(args, f"{row['options']} --s {row['s']} --seed {args.seed}")
            print(compare(row, seconds, found), flush=True)
    # A particle that crosses the chain makes 31 hops, at these odds against the way back.
    mirror = math.log(0.7 * 0.4 / (0.1 * 0.2) / 0.6**29) / 31
    runs = [command(args, f"{ASEP} --s {s} --seed {args.seed}") for s in (-0.05, mirror + 0.05)]
    for seconds, _, (found,) in runs:
        values = "G = {scgf:.7f} ± {scgf_error:.1e}, mean = {mean:.4f} ± {mean_error:.4f}".format(**found)
        print(f"open ASEP at s = {found['s']:.5f}: {values} | {seconds:.0f} s {codes(found)}", flush=True)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (small, large)}
    options = parser(__doc__)
    options.add_argument("check", choices=checks)
    options.add_argument("--rows", type=int, nargs="+", metavar="N", help="for small: only these, from 0")
    options.add_argument("--controls", nargs="+", default=["pair", "off"], help="for small")
    options.add_argument("--time", type=float, metavar="T", help="for small (default: chosen by the run)")
    options.add_argument("--seed", type=int, default=0, metavar="N")
    run(lambda args: checks[args.check](args), options)
