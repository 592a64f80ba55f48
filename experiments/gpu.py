"""Check jaxfa on a GPU, and time it beside the CPU of the same machine. It needs Linux and a C compiler.

tests     the tests of tests/test_gpu.py, side by side in several processes
figure    feedback.py, from a cold start
speed     jumps and particle-steps a second, over those of one core
scan      the errors that a minute gives across the transition at L = 48, against those of two cores
graphs    the ring's speed with XLA's while loops inside CUDA graphs, which is not XLA's default

Each part is a process of its own, and is stopped when its seconds run out, so the whole takes under ten minutes.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from baseline import discs, gillespie
from common import CORES, command, parser, run
from jax.sharding import Mesh

import jaxfa
from jaxfa.core.rows import Schedule
from jaxfa.runs.engine import Engine
from jaxfa.runs.settings import resolve
from jaxfa.runs.starts import first_interval, tilted_rates
from jaxfa.systems import system_of

HERE = Path(__file__).parent
GRAPHS = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION,WHILE"
# The model, the field, the control and the time step.
LOOPS = {
    "ring": (jaxfa.FredricksonAndersen(36), 0.04 / 36, "window", None),
    "discs": (jaxfa.ActiveDiscs(50), -0.25, "off", 0.001),
    "square": (jaxfa.LatticeFA(jaxfa.Lattice((16, 16))), -0.1, None, None),
}


def events_per_second(name: str, backend: str, factor: int = 1) -> tuple[int, float]:
    """The clones, which are `factor` times the default, and their speed in the compiled loop with its resampling."""
    model, s, control, step = LOOPS[name]
    system = system_of(model, abs(s), step)
    settings = resolve(system, backend, clones=factor * resolve(system, backend).clones, control=control)
    engine = Engine(settings, s, np.array([0, 1], np.uint32), Mesh(np.array(jax.devices(backend)[:1]), ("clones",)))
    population = engine.starts((0,), np.full(settings.clones, np.nan))
    interval, intervals = (
        first_interval(engine, settings.work.sweep / tilted_rates(engine, population).sum(1).mean()),
        16,
    )
    for call in range(12):
        steps, began = min(int(intervals * interval), 2**24), time.perf_counter()
        rows = jax.block_until_ready(engine.run(population, (1, call), Schedule(1, steps, interval, tune=True)))
        seconds, population, interval = time.perf_counter() - began, rows.last, float(rows.interval)
        # The first call compiles, and the next ones tune the interval and grow until each lasts a third of a second.
        intervals = max(1, intervals * np.clip(0.3 / seconds, 0.5, 4)) if call else intervals
    return settings.clones, np.asarray(rows.records.jumps[0]).sum(dtype=float) / seconds  # pyright: ignore


def child(*arguments: object, cores: int = len(CORES), **environment: str) -> list[str]:
    """The lines that this script prints in a new process."""
    line = ["taskset", "-c", ",".join(map(str, CORES[:cores])), sys.executable, __file__, *map(str, arguments)]
    return subprocess.check_output(line, env=os.environ | environment, text=True).splitlines()


def tests(args: argparse.Namespace) -> None:
    line = ["-m", "pytest", "-q", "-n", str(min(len(CORES), 8)), "tests/test_gpu.py", "--backend", args.backend]
    sys.exit(subprocess.run([sys.executable, *line], cwd=HERE.parent).returncode)


def figure(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, HERE / "feedback.py", "--backend", args.backend, "--out", f"{folder}/feedback.png"]
        subprocess.run(line, check=True, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"})


def loop(args: argparse.Namespace) -> None:
    for factor in args.factors:
        print(*events_per_second(args.loop, args.backend, factor), flush=True)


def speeds(args: argparse.Namespace, name: str, **environment: Any) -> list[list[float]]:
    lines = child(
        "--inside", "loop", "--loop", name, "--backend", args.backend, "--factors", *args.factors, **environment
    )
    return [[float(word) for word in line.split()] for line in lines]


def speed(args: argparse.Namespace) -> None:
    ring, disc = gillespie(36, 0.04, 400, 4000), discs(50, -0.25, 100, 5)
    own = float(
        child("--inside", "loop", "--loop", "square", "--backend", "cpu", "--factors", 1, cores=1)[0].split()[1]
    )
    baselines = {
        "ring": ("gillespie.c", ring["flips"] / ring["seconds"]),
        "discs": ("discs.c", disc["particle_steps"] / 50 / disc["seconds"]),
        "square": ("jaxfa", own),
    }
    for name, (program, theirs) in baselines.items():
        for clones, ours in speeds(args, name):
            print(f"{name}, {clones:.0f} clones: {ours / theirs:.3g} times {program} on one core", flush=True)


def graphs(args: argparse.Namespace) -> None:
    with_graphs = speeds(args, "ring", XLA_FLAGS=f"--xla_gpu_enable_command_buffer={GRAPHS}")
    for (clones, ours), (_, usual) in zip(with_graphs, speeds(args, "ring"), strict=True):
        print(f"ring, {clones:.0f} clones: {ours / usual:.3g} times as fast with graphs")


def scan(args: argparse.Namespace) -> None:
    def median_errors(backend: str, cores: int) -> np.ndarray:
        line = "--L 48 --sL 0.04:0.15:0.01 --error 1e-9 --max-seconds 55"
        seconds, _, rows = command(argparse.Namespace(backend=backend), line, cores, may_withhold=True)
        errors = np.median([[row[name] or np.inf for name in ("scgf_error", "mean_error")] for row in rows], axis=0)
        print(
            f"{backend}: {seconds:.0f} s, median errors {errors[0]:.2g} in G and {errors[1]:.2g} in the mean",
            flush=True,
        )
        return errors

    with ThreadPoolExecutor(2 if len(CORES) >= 8 else 1) as pool:
        theirs, ours = pool.map(median_errors, ("cpu", args.backend), (2, len(CORES)))
    print("the errors of two cores are {:.3g} and {:.3g} times larger".format(*theirs / ours))


SECONDS = {tests: 160, figure: 90, speed: 170, scan: 100, graphs: 60}
PARTS = {part.__name__: part for part in (*SECONDS, loop)}


def has_finished(args: argparse.Namespace, name: str) -> bool:
    print(f"\n{name}", flush=True)
    line = [sys.executable, __file__, "--inside", name, "--backend", args.backend, "--factors", *map(str, args.factors)]
    began, process = time.perf_counter(), subprocess.Popen(line, start_new_session=True)
    try:
        outcome = "FAILED" if process.wait(SECONDS[PARTS[name]] * args.patience) else "done"
    except subprocess.TimeoutExpired:
        outcome = "STOPPED"
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    print(f"{name}: {outcome} after {time.perf_counter() - began:.0f} s", flush=True)
    return outcome == "done"


def main(args: argparse.Namespace) -> None:
    if args.inside:
        return PARTS[args.inside](args)
    print(f"{jax.devices(args.backend)[0].device_kind}, {len(CORES)} cores, JAX {jax.__version__}")
    sys.exit(not all([has_finished(args, name) for name in args.only]))


if __name__ == "__main__":
    # Several processes share the card, and each would otherwise take most of its memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    options, names = parser(__doc__), [part.__name__ for part in SECONDS]
    options.add_argument("--only", nargs="+", choices=names, default=names)
    options.add_argument("--factors", type=int, nargs="+", default=[1, 8], help="on the default clones (1 8)")
    options.add_argument("--patience", type=float, default=1, help="a factor on the seconds of each part (1)")
    options.add_argument("--inside", choices=PARTS, help=argparse.SUPPRESS)
    options.add_argument("--loop", choices=LOOPS, help=argparse.SUPPRESS)
    options.set_defaults(backend="gpu")
    run(main, options)
