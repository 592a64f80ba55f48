"""Models as users write them, under the control that jaxfa chooses.

networks  reaction networks against their closed forms, or against the exact solver
chains    random chains, with the default control and with none
gases     two lattice gases and the plaquette model on 16 x 16, likewise
square    FA on 8 x 8 as a plain model, likewise

A gain is the ratio of the errors in G for equal CPU time. That includes learning, but for `square`, and no compiling.
Run this on one core with nothing else on it.
"""

import argparse
import runpy
import time
from typing import Any

import jax
import numpy as np
from common import REFERENCE, parser, run

import jaxfa

MODELS = {
    name: value
    for file in ("networks", "stencils", "examples")
    for name, value in runpy.run_path(str(REFERENCE.parent / "jumps" / "models" / f"{file}.py")).items()
}
COMPILING: list[tuple[float, float]] = []  # the spans of time in which JAX traced, lowered or compiled
jax.monitoring.register_event_time_span_listener(
    lambda event, start_time, end_time, **_: COMPILING.append((start_time, end_time))
)


def compiling_seconds() -> float:
    """The spans overlap."""
    starts, ends = np.reshape(sorted(COMPILING), (-1, 2)).T
    reached = np.maximum.accumulate(ends)
    return float(np.sum(reached - np.maximum(starts, np.r_[0, reached][:-1])))


def timed(model: Any, s: float, args: argparse.Namespace, **options: Any) -> tuple[jaxfa.Result, float]:
    COMPILING.clear()
    began, options = time.process_time(), {"time": args.time, "backend": args.backend, "progress": False} | options
    return jaxfa.estimate(model, s, key=jax.random.key(args.seed), **options), time.process_time() - began


def gain(model: Any, s: float, args: argparse.Namespace, is_learned: bool = False) -> tuple[jaxfa.Result, float]:
    """The clones and the time are fixed, so that neither run is repaired."""
    costs, results = [], []
    for control in (None, "off"):
        kept = {"control": control}
        if is_learned and control is None:
            kept = {"control": timed(model, s, args, clones=400)[0].control, "iterations": 0}
        result, seconds = timed(model, s, args, clones=400, **kept)
        if compiling_seconds() > seconds / 2:
            result, seconds = timed(model, s, args, clones=400, **kept)
        results.append(result)
        costs.append(result.scgf_error * (seconds := seconds - compiling_seconds()) ** 0.5)
        line = f"  {result.settings['control']:<6} G = {result.scgf:.8g} ± {result.scgf_error:.2g}, {seconds:.1f} s"
        print(line, *(each.code for each in result.warnings), flush=True)
    print(f"{type(model).__name__} at s = {s:g}: gain {costs[1] / costs[0]:.3g}", flush=True)
    return results[0], costs[1] / costs[0]


def networks(args: argparse.Namespace) -> None:
    gene, switch = MODELS["Gene"](), MODELS["Schloegl"]()
    rows = [(MODELS["COUNTED"], s, 10 * np.expm1(-s)) for s in (-1, 1)]
    rows += [(MODELS["TIMED"], s, -10 * s / (1 + s)) for s in (-0.5, 1)]
    rows += [(gene, s, gene.scgf(s)) for s in (-0.05, 0.3)]
    for model, s, truth in [*rows, *((switch, s, jaxfa.exact.solve(switch, s).scgf) for s in (-0.02, 0.02))]:
        result, seconds = timed(model, s, args)
        figures = (
            f"error {result.scgf_error / abs(truth):.1e} of G, miss {(result.scgf - truth) / result.scgf_error:+.1f}"
        )
        print(f"{type(model).__name__} at s = {s:g}: {figures}, {seconds:.0f} s", *result.warnings, flush=True)


def chains(args: argparse.Namespace) -> None:
    gains, misses, args.time = [], [], args.time or 300
    for number, states in enumerate(np.repeat([20, 100, 250, 500], 5)):
        model, s = jaxfa.Chain(MODELS["random_chain"](number, states)), (-1, -0.3, 0.1, 0.3, 1)[number % 5]
        result, factor = gain(model, s, args)
        gains.append(factor)
        misses.append((result.scgf - jaxfa.exact.solve(model, s).scgf) / result.scgf_error)
    print(f"median gain {np.median(gains):.0f}, least {min(gains):.0f}; largest miss {np.abs(misses).max():.1f}")


def gases(args: argparse.Namespace) -> None:
    args.time = args.time or 300
    rows = ("KobAndersen", -0.1), ("KobAndersen", -0.3), ("DrivenGas", -0.2), ("DrivenGas", 0.2), ("Plaquette", -0.1)
    for name, s in (rows[number] for number in args.rows or range(len(rows))):
        gain(MODELS[name](jaxfa.Lattice((16, 16))), s, args)


def square(args: argparse.Namespace) -> None:
    args.time = args.time or 1000
    gain(MODELS["SquareFA"](8), -0.1, args, is_learned=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (networks, chains, gases, square)}
    made = parser(__doc__)
    made.add_argument("what", choices=parts)
    made.add_argument("--time", type=float)
    made.add_argument("--rows", type=int, nargs="+", help="of the gases, from 0 (default: all)")
    made.add_argument("--seed", type=int, default=0)
    run(lambda args: parts[args.what](args), made)
