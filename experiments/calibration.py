"""Can the error bars and the warnings be trusted? Repeats runs of the FA ring over seeds, against DMRG.

sound:    default settings at L = 36. Two error bars should cover the truth, and few runs should warn.
bad:      100 clones with a short-range control or none. At coexistence a run should warn or be right.
accuracy: one default run for every row of ring.csv.
goals:    an open SSEP against the exact solver: error bars of averages and of stopped runs, and how errors fall.
finite:   G at finite times at L = 36, on both sides of the transition.
"""

import argparse
import time
from typing import Any

import jax
import numpy as np
from common import columns, parser, reference, reference_rows, run

import jaxfa
from jaxfa.cli.models import make_model
from jaxfa.cli.options import make_parser
from jaxfa.result import with_error


def repeat(args: argparse.Namespace, L: int, sL: float, seeds: int, **options: Any) -> tuple[np.ndarray, ...]:
    """The misses and the error bars, each with a row for G and one for the mean, and which runs warned."""
    model, exact = jaxfa.FredricksonAndersen(L, 0.3), reference(L)
    options |= {"backend": args.backend, "progress": False}
    keys = [jax.random.key(args.first_seed + number) for number in range(seeds)]
    results = [jaxfa.estimate(model, sL / L, key=key, **options) for key in keys]
    truth = np.array([exact[name][exact["sL"] == sL] for name in ("scgf", "mean")])
    misses = columns(results, "scgf", "mean") - truth
    return misses, columns(results, "scgf_error", "mean_error"), columns(results, "warnings")[0] > 0


def sound(args: argparse.Namespace) -> None:
    seeds = args.seeds or 40
    print(f"of {seeds} runs:   sL  | within 2 error bars: G, mean | rms error bar / rms miss: G, mean | warned")
    for sL in args.sL or (0.04, 0.095, 0.3):
        misses, errors, warned = repeat(args, 36, sL, seeds, control=args.control)
        covered = (np.abs(misses) < 2 * errors).sum(axis=1)
        ratio = np.sqrt(np.mean(errors**2, axis=1) / np.mean(misses**2, axis=1))
        print(
            f"{sL:>17} | {covered[0]:>22} {covered[1]:>5} | {ratio[0]:>27.2f} {ratio[1]:>5.2f} | {warned.sum()}",
            flush=True,
        )


def bad(args: argparse.Namespace) -> None:
    seeds = args.seeds or 10
    print(f"of {seeds} runs: control    L     sL | warned | within 3 error bars | one or the other")
    for control in ("off", "window"):
        for L, sL in ((36, 0.04), (36, 0.095), (48, 0.085)):
            misses, errors, warned = repeat(args, L, sL, seeds, control=control, clones=100)
            right = (np.abs(misses) < 3 * errors).all(axis=0)
            print(
                f"{control:>19} {L:>4} {sL:>6} | {warned.sum():>6} | {right.sum():>19} | {(warned | right).sum()}",
                flush=True,
            )


def accuracy(args: argparse.Namespace) -> None:
    print("misses in G and in the mean, in error bars | their errors | seconds")
    for row in reference_rows("ring"):
        fields = " ".join(f"--{x}" for x in row["parameters"].split())
        line = f"--model {row['model']} --L {row['L']} {fields} --observable {row['observable']}"
        model, start = make_model(make_parser().parse_args(f"exact {line} --s 0".split())), time.perf_counter()
        s = float(row["s"] or float(row["sL"]) / model.L)
        found = jaxfa.estimate(model, s, key=jax.random.key(args.first_seed), backend=args.backend, progress=False)
        errors = columns([found], "scgf_error", "mean_error")[:, 0]
        misses = (found.scgf - float(row["scgf"]), found.mean - float(row["mean"])) / errors
        numbers = (
            f"{misses[0]:+.1f} {misses[1]:+.1f} | {errors[0]:.1e} {errors[1]:.1e} | {time.perf_counter() - start:.0f}"
        )
        print(f"{line} --s {s:.4g}: {numbers}", *(warning.code for warning in found.warnings), flush=True)


def goals(args: argparse.Namespace) -> None:
    model = jaxfa.LatticeExclusion(jaxfa.Lattice(10, open=True), observable="current", reservoirs=(0.8, 0.2, 0.2, 0.8))
    truth, seeds = jaxfa.exact.solve(model, -0.2), range(args.first_seed, args.first_seed + (args.seeds or 40))

    def estimate(seed: int, **options: Any) -> Any:
        return jaxfa.estimate(model, -0.2, key=jax.random.key(seed), backend=args.backend, progress=False, **options)

    runs = [estimate(seed, time=200, measure="profile") for seed in seeds]
    kept = [{"control": result.control, "iterations": 0} for result in runs]
    goal = float(np.mean([result.scgf_error for result in runs])) / 2
    stopped = [estimate(seed, time=200, error=goal, **given) for seed, given in zip(seeds, kept, strict=True)]
    edge = truth.averages("profile")["profile"][0]
    misses = {
        "the profile at site 0": [(x.averages["profile"][0][0] - edge) / x.averages["profile"][1][0] for x in runs],
        "G''": [(x.variance - truth.variance) / x.variance_error for x in runs],
        f"G, stopped at an error of {goal:.1e}": [(x.scgf - truth.scgf) / x.scgf_error for x in stopped],
    }
    for name, values in misses.items():
        print(f"{name}: {np.sum(np.abs(values) < 2)} of {len(values)} lie within two error bars", flush=True)
    fours = [runs[first : first + 4] for first in range(0, min(32, len(runs) - 3), 4)]
    ratios = {
        "extended fourfold": [x.scgf_error / jaxfa.extend(x, time=600, progress=False).scgf_error for x in runs[:8]],
        "four merged": [np.mean(columns(four, "scgf_error")) / jaxfa.merge(*four).scgf_error for four in fours],
    }
    for label, given in (("", kept), (", no control", [{"control": "off"}] * 8)):
        pairs = zip(seeds[:8], given, strict=False)
        errors = [columns([estimate(seed, time=t, **x) for t in (200, 20_000)], "scgf_error")[0] for seed, x in pairs]
        ratios[f"100 times longer{label}"] = [short / long for short, long in errors]
    for name, values in ratios.items():
        print(f"{name}: the error of G falls by {np.mean(values):.2f}")


def finite(args: argparse.Namespace) -> None:
    model, exact, times = jaxfa.FredricksonAndersen(36), reference(36), [1, 10, 100, 1000, 3000, 5000, 10_000]
    for sL in args.sL or (0.06, 0.12):
        start, key = time.perf_counter(), jax.random.key(args.first_seed)
        found = jaxfa.estimate(model, sL / 36, key=key, times=times, backend=args.backend, progress=False)
        early, late = found.finite_time[-2:]
        slope = (late.time * late.scgf - early.time * early.scgf) / (late.time - early.time)
        # The two share their replicas, so this overstates the error.
        error = np.hypot(late.time * late.scgf_error, early.time * early.scgf_error) / (late.time - early.time)
        print(f"{found}\nlate slope {with_error(slope, error)}, DMRG {exact['scgf'][exact['sL'] == sL].item():.7f}")
        print(f"{time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (sound, bad, accuracy, goals, finite)}
    options = parser(__doc__)
    options.add_argument("check", choices=checks)
    options.add_argument(
        "--seeds", type=int, choices=range(1, 1001), metavar="N", help="default: 40 sound and goals, 10 bad"
    )
    options.add_argument("--first-seed", type=int, default=0, metavar="N", help="default: 0")
    options.add_argument(
        "--sL", type=float, nargs="+", choices=reference(36)["sL"].tolist(), metavar="V", help="for sound and finite"
    )
    options.add_argument("--control", choices=("domain", "edge"), help="for sound")
    run(lambda args: checks[args.check](args), options)
