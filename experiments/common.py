"""What the scripts share: their options, the reference values, and saving and drawing a figure."""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np
from matplotlib.figure import Figure

import jaxfa

Data = dict[str, Any]
REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
# A child's peak memory is at least its parent's, so a small process stands between them.
WATCHER = """import os, sys
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print([status, usage.ru_maxrss])"""
STYLE: dict[Any, Any] = {
    "font.size": 13,
    "legend.fontsize": 10.5,
    "legend.frameon": False,
    "errorbar.capsize": 2,
    "lines.markersize": 5,
    "figure.constrained_layout.use": True,
}


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has `--backend`."""
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--backend", choices=("cpu", "gpu", "tpu"), help="default: JAX's choice")
    return made


def run(main: Callable[[argparse.Namespace], None], made: argparse.ArgumentParser) -> None:
    """Call `main` on the backend that was asked for. Errors give the exit statuses of the `jaxfa` command."""
    args = made.parse_args()
    try:
        # An empty scan checks the backend and does no work.
        jaxfa.scan(jaxfa.FredricksonAndersen(3), [], key=np.zeros(2, np.uint32), backend=args.backend)  # pyright: ignore
        with jax.default_device(jax.devices(args.backend)[0]), matplotlib.rc_context(STYLE):
            main(args)
    except (jaxfa.JaxfaError, OSError) as error:
        print(f"{made.prog}: {'--' * isinstance(error, jaxfa.SettingError)}{error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, jaxfa.RunError) else 2)


def command(
    args: argparse.Namespace,
    line: str,
    cores: int = 1,
    verb: str = "run",
    cache: str | None = None,
    may_withhold: bool = False,
    checkout: Path | None = None,
) -> tuple[float, float, list[dict]]:
    """The seconds, the peak memory in MB and the results of a command, in a new process.

    Nothing is cached, unless `cache` names a folder for compiled code. `checkout` is a folder with another jaxfa.
    """
    caching = {"JAX_ENABLE_COMPILATION_CACHE": str(cache is not None), "XDG_CACHE_HOME": cache or ""}
    backend = [] if args.backend is None else ["--backend", args.backend]
    pinned = ["taskset", "-c", ",".join(map(str, CORES[:cores]))]
    start = time.perf_counter()
    whole = [*pinned, sys.executable, "-m", "jaxfa", verb, "--json", *line.split(), *backend]
    env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"} | caching
    done = subprocess.run([sys.executable, "-Sc", WATCHER, *whole], capture_output=True, env=env, cwd=checkout)
    *rows, (status, peak) = map(json.loads, done.stdout.splitlines())
    if status and not (rows and may_withhold):
        raise jaxfa.RunError(f"`jaxfa {verb} {line}` failed")
    return time.perf_counter() - start, peak / 1024, rows


def reference_rows(name: str) -> list[dict[str, str]]:
    """The rows of a table of reference values."""
    with open(REFERENCE / f"{name}.csv") as file:
        return list(csv.DictReader(file))


def reference(L: int) -> Data:
    """sL, G and the mean of the FA ring at c = 0.3, by DMRG."""
    rows = [row for row in reference_rows("ring") if row["method"] == "dmrg" and int(row["L"]) == L]
    return {name: np.array([float(row[name]) for row in rows]) for name in ("sL", "scgf", "mean")}


def columns(results: Sequence[Any], *names: str) -> np.ndarray:
    """The named fields of some results, one row for each name. "warnings" gives their number."""
    return np.array([[len(r.warnings) if n == "warnings" else getattr(r, n) for r in results] for n in names], float)


def figure_parser(description: str | None) -> argparse.ArgumentParser:
    """The options of every figure."""
    made = parser(description)
    made.add_argument("--out", type=Path, default=Path("results"), help="folder for data and pictures (results)")
    made.add_argument("--quick", action="store_true", help="short runs of small systems, not the paper's settings")
    made.add_argument("--redraw", action="store_true", help="draw from the data saved in --out")
    return made


def cloning_options(args: argparse.Namespace, name: str) -> dict[str, Any]:
    """Keywords for a run. Its checkpoint lets a killed script carry on, and lets two figures share the run."""
    folder = args.out / "checkpoints" / ("quick" if args.quick else "full")
    folder.mkdir(parents=True, exist_ok=True)
    return {"key": jax.random.key(0), "backend": args.backend, "checkpoint": folder / name}


def make_figure(module: Any, args: argparse.Namespace) -> None:
    """Save what `module.compute` gives, unless only redrawing, and then what `module.draw` makes of it."""
    stem = args.out / Path(module.__file__).stem
    if not args.redraw:
        args.out.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(stem.with_suffix(".npz"), **module.compute(args))
    with np.load(stem.with_suffix(".npz")) as data:
        figure: Figure = module.draw(dict(data))
    figure.savefig(stem.with_suffix(".png"), dpi=120)
    print(stem.with_suffix(".png"), flush=True)


def figure_script() -> None:
    """Make the figure of the script that is being run."""
    module = sys.modules["__main__"]
    run(lambda args: make_figure(module, args), figure_parser(module.__doc__))
