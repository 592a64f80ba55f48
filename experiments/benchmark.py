"""Speed and memory of jaxfa beside gillespie.c, for the FA model at c = 0.3. It needs Linux and a C compiler.

Everything is pinned to one core, except the run on two. All parts together take about an hour.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from baseline import gillespie
from common import CORES, command, parser, reference, run

import jaxfa
from jaxfa.host.journal import Journal
from jaxfa.result import with_error

TESTS = Path(__file__).resolve().parents[1] / "tests"
DEFAULTS = {
    "square": ("run", "--shape 12 12 --s -0.1"),
    "gas": ("run", f"--model {TESTS}/jumps/models/stencils.py:DrivenGas --shape 12 12 --s -0.2"),
    "plaquettes": ("run", f"--model {TESTS}/jumps/models/stencils.py:Plaquette --shape 12 12 --s -0.1"),
    "ring": ("run", "--L 36 --sL 0.095"),
    "long-ring": ("run", "--L 300 --s -1"),
    "scan": ("run", "--L 36 --sL 0.04:0.15:0.01"),
    "washboard": ("run", f"--model {TESTS}/diffusions/models.py:Washboard --s -1"),
    "heisenberg": ("ground-state", "--hamiltonian heisenberg --shape 6 6"),
}


def measuring_run(
    args: argparse.Namespace, model: jaxfa.Model, control: str, s: float, clones: int, length: float, **wishes: Any
) -> Callable:
    """Learn as `jaxfa run` does. Return a function that times so much more of the run, in ns per flip."""
    options = {"control": control, "clones": clones, "time": length, "backend": args.backend, "progress": False}
    first = jaxfa.estimate(model, s, key=jax.random.key(0), **options, **wishes)

    def timed() -> float:
        start = time.perf_counter()
        longer = jaxfa.extend(first, time=length, backend=args.backend, progress=False)
        return (time.perf_counter() - start) / (longer.jumps - first.jumps) * 1e9

    return timed


def flips(args: argparse.Namespace) -> None:
    print("ns per flip, from two whole commands of which one is 11 times longer: the median of turns with C")
    print("control    L     sL clones |  jaxfa      C | C / jaxfa in each turn")
    cases = [("window", 36, 0.04, 400, 20000), ("window", 36, 0.3, 400, 20000), ("domain", 48, 0.085, 400, 20000)]
    for control, L, sL, clones, length in cases[: 1 if args.quick else None]:
        line, turns = f"--control {control} --L {L} --sL {sL} --clones {clones} --time", []
        # Compiling takes as long in both commands, and would only add noise to their difference.
        with tempfile.TemporaryDirectory() as cache:
            command(args, f"{line} {length}", cache=cache)
            for seed in range(args.repeats):
                short, long = (command(args, f"{line} {n * length} --seed {seed}", cache=cache) for n in (1, 11))
                baseline = gillespie(L, sL, clones, max(50, 2e8 / (clones * L)))
                ours = (long[0] - short[0]) / (long[2][0]["jumps"] - short[2][0]["jumps"])
                turns.append((ours * 1e9, baseline["seconds"] / baseline["flips"] * 1e9))
        ours, theirs = np.transpose(turns)
        times = f"{np.median(ours):>6.1f} {np.median(theirs):>6.1f}"
        print(f"{control:<7} {L:>4} {sL:>6} {clones:>6} | {times} | {np.round(theirs / ours, 2)}", flush=True)


def lattice(args: argparse.Namespace) -> None:
    print("ns per flip of FA on a square lattice at s = -0.1 with the pair control, in turns with C at L = 36")
    small, large = (
        measuring_run(args, jaxfa.LatticeFA(jaxfa.Lattice((side, side))), "pair", -0.1, 400, length)
        for side, length in ((8, 1600), (32, 100))  # equally many jumps
    )
    turns = []
    for _ in range(args.repeats):
        baseline = gillespie(36, 0.04, 400, 4000)
        turns.append((baseline["seconds"] / baseline["flips"] * 1e9, small(), large()))
    theirs, small, large = np.transpose(turns)
    print(f"C {np.median(theirs):.0f}, 8 × 8 {np.median(small):.0f}, 32 × 32 {np.median(large):.0f}")
    print(f"8 × 8 over C: {np.median(small / theirs):.2f}; 32 × 32 over 8 × 8: {np.median(large / small):.2f}")


def _summary(seconds: float, peak: float, rows: list[dict]) -> str:
    found, codes = rows[0], " ".join(x["code"] for x in rows[0]["warnings"])
    value = f"{with_error(found['scgf'], found['scgf_error'])} ({abs(found['scgf_error'] / found['scgf']):.4%})"
    return f"G = {value} in {seconds:.0f} s and {peak:.0f} MB {codes}"


def large(args: argparse.Namespace) -> None:
    print("FA on large squares at s = -0.1, from a cold start, to errors of 0.02% and 0.05%")
    for side, goal in ((32, 0.013), (64, 0.13)):
        found = command(args, f"--shape {side} {side} --s -0.1 --error {goal}")
        print(f"{side} × {side}: {_summary(*found)}", flush=True)


def gain(args: argparse.Namespace) -> None:
    line = "--shape 12 12 --s -0.1"
    print(f"`jaxfa run {line} --time 2000`, and standard cloning for about as many seconds")
    ours, trial = (command(args, f"{line} --time 2000 {control}") for control in ("", "--control off"))
    theirs = command(args, f"{line} --control off --time {2000 * ours[0] / trial[0]:.0f}")
    print(f"default: {_summary(*ours)}\n    off: {_summary(*theirs)}")
    errors = [rows[0]["scgf_error"] * seconds**0.5 for seconds, _, rows in (theirs, ours)]
    print(f"error of off over the default's, scaled to equal seconds: {errors[0] / errors[1]:.1f}")


def _default_runs(args: argparse.Namespace, verb: str, line: str, checkout: Path | None) -> np.ndarray:
    """The seconds and the errors with compiled code, as root mean squares over seeds. A scan has its median errors."""
    names, table = ("energy",) if verb == "ground-state" else ("scgf", "mean", "variance"), []
    with tempfile.TemporaryDirectory() as cache:
        for seed in range(args.repeats + 1):
            seconds, _, rows = command(args, f"{line} --seed {seed}", verb=verb, cache=cache, checkout=checkout)
            table.append([seconds, *np.median([[row[f"{x}_error"] for x in names] for row in rows], axis=0)])
    return np.sqrt(np.mean(np.square(table[1:]), axis=0))


def defaults(args: argparse.Namespace) -> None:
    print("default runs with compiled code: seconds, and the errors of G, the mean and G''")
    for name in args.cases or DEFAULTS:
        ours = _default_runs(args, *DEFAULTS[name], None)
        print(name, *(f"{x:.3g}" for x in ours), flush=True)
        if args.beside:
            theirs = _default_runs(args, *DEFAULTS[name], args.beside)
            gains = theirs[1:] / ours[1:] * (theirs[0] / ours[0]) ** 0.5
            print("  beside it", *(f"{x:.3g}" for x in theirs), "| gains", *(f"{x:.3g}" for x in gains), flush=True)


def measures(args: argparse.Namespace) -> None:
    print("the measuring run with the profile and the structure factor, over the same with neither")
    cases = [(jaxfa.FredricksonAndersen(36), "domain", 0.095 / 36, 20_000)]
    cases += [(jaxfa.LatticeFA(jaxfa.Lattice((8, 8))), "pair", -0.1, 1000)]
    for model, control, s, length in cases:
        both = [{}, {"measure": ["profile", "structure-factor"]}]
        plain, measuring = (measuring_run(args, model, control, s, 400, length, **wishes) for wishes in both)
        ratios = [measuring() / plain() for _ in range(args.repeats)]
        print(f"{type(model).__name__}, time {length}: {np.median(ratios):.2f}", flush=True)


def kappa(args: argparse.Namespace) -> None:
    print("the peak of the FA ring:  L | κ | seconds before the replicas, and of those | theirs for 10% in κ")
    times = {}
    for L in (48, 72, 100):
        marks = []

        def mark(journal: Journal, marks: list[float] = marks) -> None:
            if "replicas" in journal.entries and not any("#" in name for name in journal.entries):
                marks.append(time.process_time())

        start = time.process_time()
        with mock.patch.object(Journal, "changed", mark):
            found = jaxfa.transition(jaxfa.FredricksonAndersen(L), key=jax.random.key(0), backend=args.backend)
        spent = marks[-1] - marks[0]
        times[L] = spent * (found.kappa_error / found.kappa / 0.1) ** 2
        value = with_error(found.kappa, found.kappa_error)
        print(f"{L:>27} | {value} | {marks[0] - start:.0f} {spent:.0f} | {times[L]:.0f}", flush=True)
    print(f"that time grows as L^{np.polyfit(np.log([*times]), np.log([*times.values()]), 1)[0]:.1f}")


def error(args: argparse.Namespace) -> None:
    budget, exact = 60, reference(48)
    scgf = exact["scgf"][exact["sL"] == 0.085].item()
    print(f"rms error in G at L = 48, sL = 0.085, from {args.repeats} runs of about {budget} s each")

    def report(name: str, runs: list[tuple[float, float]]) -> float:
        seconds, values = np.transpose(runs)
        print(f"{name:<22} {(rms := np.sqrt(np.mean((values - scgf) ** 2))):.1e} in {seconds.mean():.0f} s", flush=True)
        return rms

    # Two trials give the pace. The rounds of learning vary from seed to seed, so the runs aim a little short.
    line, trials = "--L 48 --sL 0.085 --time", (40_000, 120_000)
    seconds = [command(args, f"{line} {trial} --seed {args.repeats}")[0] for trial in trials]
    length = int(np.polyval(np.polyfit(seconds, trials, 1), 0.95 * budget).clip(trials[0], 2 * trials[1]))
    runs = [command(args, f"{line} {length} --seed {seed}") for seed in range(args.repeats)]
    ours, theirs = report(f"jaxfa, time {length}", [(seconds, rows[0]["scgf"]) for seconds, _, rows in runs]), []
    print(f"its mean error bar: {np.mean([rows[0]['scgf_error'] for *_, rows in runs]):.1e}")
    clone_time = budget * 2000 * 500 / gillespie(48, 0.085, 2000, 500)["seconds"]
    for clones in (2000, 8000, 32000):
        trials = [gillespie(48, 0.085, clones, clone_time / clones, seed) for seed in range(args.repeats)]
        theirs.append(report(f"C with {clones} clones", [(trial["seconds"], trial["scgf"]) for trial in trials]))
    print(f"best C / jaxfa: {min(theirs) / ours:.0f}")


def cores(args: argparse.Namespace) -> None:
    if len(CORES) < 2:
        print("two cores: this machine has only one")
        return
    line = "--L 48 --sL 0.085 --time 6e5"
    one, two = (command(args, line, cores=n) for n in (1, 2))
    print(f"`jaxfa run {line}`: {one[0]:.0f} s on one core, {two[0]:.0f} s on two, ratio {one[0] / two[0]:.2f}")
    print(f"the results are {'the same' if one[2] == two[2] else 'NOT the same'}")

    def baseline_on(core: int) -> float:
        os.sched_setaffinity(0, [core])  # of this thread, and so of the program that it starts
        return gillespie(36, 0.095, 400, 50000)["seconds"]

    # Two cores may be two threads of one, or share a cache, so this shows what the machine allows.
    alone = baseline_on(CORES[0])
    with ThreadPoolExecutor(2) as pool:
        print(f"two independent runs of C: ratio {2 * alone / max(pool.map(baseline_on, CORES[:2])):.2f}")


def start(args: argparse.Namespace) -> None:
    def timed(*arguments: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    print(f"--help: {timed('-m', 'jaxfa', '--help'):.2f} s")
    print("median seconds to import JAX, cold and warm | the last two over the first")
    for line in ("--L 12 --s -1 --time 100", "--model east --L 400 --s -0.5 --time 20 --clones 50"):
        turns = []
        for _ in range(args.repeats):
            bare = np.median([timed("-c", "import jax; jax.numpy.ones(2)") for _ in range(3)])
            with tempfile.TemporaryDirectory() as cache:
                turns.append([bare, *(command(args, line, cache=cache)[0] for _ in range(2))])
        ratios = np.median([np.divide(turn[1:], turn[0]) for turn in turns], axis=0)
        print(f"{np.median(turns, axis=0).round(2)} | {ratios.round(1)} for `jaxfa run {line}`", flush=True)

    compiled: list[str] = []
    logger = logging.getLogger("jax._src.interpreters.pxla")
    logger.addFilter(lambda record: bool(compiled.append(record.getMessage())))
    for fields in ([0.01], [-0.1, 0.02, 0.03, 0.1]):
        compiled.clear()
        logging.getLogger("jax._src.dispatch").disabled = True
        with jax.log_compiles():
            jaxfa.scan(jaxfa.FredricksonAndersen(14), fields, key=jax.random.key(0), time=500, backend=args.backend)
        print(f"compilations for {len(fields)} more fields: {sum(m.startswith('Compiling') for m in compiled)}")


def size(args: argparse.Namespace) -> None:
    print("seconds to an error of 1e-6 in G/L at s = -1, from a cold start")
    for L in (100, 300, 1000):
        seconds, _, (found,) = command(args, f"--L {L} --s -1 --error {1e-6 * L}")
        value = with_error(found["scgf"] / L, found["scgf_error"] / L)
        print(f"L = {L}: {seconds:.0f} s, G/L = {value}", *(x["code"] for x in found["warnings"]), flush=True)


def memory(args: argparse.Namespace) -> None:
    print("peak memory of the process:    L  clones   time |    MB | over the first row")
    usual = None
    cases = [(36, 400, 15000), (36, 400, 150000), (36, 40000, 20), (36, 400000, 20), (360, 4000, 20), (3600, 4000, 4)]
    for L, clones, length in cases:
        control = "" if clones == 400 else "--control off"
        peak = command(args, f"--L {L} --sL 0.15 --clones {clones} --time {length} {control}")[1]
        usual = usual or peak
        print(f"{L:>32} {clones:>7} {length:>6} | {peak:>5.0f} | {peak / usual:.2f}")


PARTS = {
    x.__name__: x for x in (start, flips, defaults, error, lattice, large, gain, cores, measures, size, memory, kappa)
}


def main(args: argparse.Namespace) -> None:
    for name in args.only or (["flips"] if args.quick else PARTS):
        PARTS[name](args)
        print(flush=True)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=PARTS)
    options.add_argument("--cases", nargs="+", choices=DEFAULTS, help="of the part `defaults`")
    options.add_argument("--beside", type=Path, metavar="FOLDER", help="a checkout to compare those with")
    options.add_argument("--repeats", type=int, default=3, choices=range(1, 101), metavar="N")
    options.add_argument("--quick", action="store_true", help="only the first row of flips")
    # JAX sizes its thread pool by the cores that it may use when it starts.
    os.sched_setaffinity(0, CORES[:1])
    run(main, options)
