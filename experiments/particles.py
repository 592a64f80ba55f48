"""Interacting particles against published values, and beside discs.c.

rows     the rows of particles.csv, with default settings. Values are per particle
speed    the time of a particle-step, with no control and with one, in turns with C
gain     the error of G for 50 discs at s = -0.25 in equal CPU time, with C's distance from the published value
figure   the mean active work against s, and discs that move together
mixture  the energy of 150 particles of the mixture against s
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from baseline import discs
from common import columns, parser, reference_rows, run
from matplotlib.figure import Figure

import jaxfa
from jaxfa.compilation import Compiled
from jaxfa.core.fusion import CPU_OPTIONS
from jaxfa.core.propagator import Clones
from jaxfa.result import with_error
from jaxfa.systems import system_of

MODELS = {"active-discs": jaxfa.ActiveDiscs, "lennard-jones": jaxfa.LennardJones}
FIELDS = (0.0, -0.1, -0.25, -0.5)


def model_of(row: dict[str, str]) -> Any:
    return MODELS[row["model"]](**{k: json.loads(v) for k, v in (x.split("=") for x in row["parameters"].split())})


def options(args: argparse.Namespace) -> dict[str, Any]:
    given = {name: vars(args)[name] for name in ("backend", "clones", "time", "step")}
    return given | {"key": jax.random.key(0), "progress": False}


def measured(model: Any, s: float, args: argparse.Namespace) -> tuple[jaxfa.Result, float]:
    """A run and its CPU seconds. It is kept in a folder, so that the rows, the gain and the figure share it."""
    file = (
        args.out
        / "particles"
        / f"{type(model).__name__} {model.particles} {s:g} {args.clones} {args.time} {args.step}.nc"
    )
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        began, found = time.process_time(), jaxfa.estimate(model, s, **options(args))
        file.with_suffix(".txt").write_text(str(time.process_time() - began))
        jaxfa.save(file, found)
    return cast(jaxfa.Result, jaxfa.load(file)), float(file.with_suffix(".txt").read_text())


def rows(args: argparse.Namespace) -> None:
    for number, row in enumerate(reference_rows("particles")):
        if args.rows is None or number in args.rows:
            found, seconds = measured(model := model_of(row), float(row["s"]), args)
            print(f"{row['model']} {row['parameters']} s = {row['s']}", end=" | ")
            for name in ("scgf", "mean"):
                ours = with_error(*columns([found], name, f"{name}_error")[:, 0] / model.particles)
                print(f"{name} {ours} for {row[f'{name}_per_particle'] or 'no reference'}", end=" | ")
            chosen = (f"{name} {found.settings[name]:g}" for name in ("clones", "time", "time step"))
            print(f"{seconds:.0f} s", *chosen, *(x.code for x in found.warnings), flush=True)


def _advance(system: Any, control: Any, state: Any, steps: Any) -> Any:
    clones = Clones(state, *jax.numpy.zeros((2, state.shape[-1])))
    return system.propagator(-0.25, control).propagate(jax.random.key(0), clones, steps, None).clones.state


def speed(args: argparse.Namespace) -> None:
    advance, runs = Compiled(_advance, CPU_OPTIONS), {}
    for count, control in ((50, "off"), (50, None), (100, "off"), (1000, "off")):
        system, clones = system_of(model := jaxfa.ActiveDiscs(count), step=0.001), 128 if count < 1000 else 16
        given, steps = (system, system.control(control, None)), np.asarray(1e7 // (count * clones), np.float32)
        state = advance(*given, jax.vmap(model.initial)(jax.random.split(jax.random.key(0), clones)).T, steps)
        runs[f"N = {count}, control {control or 'on'}"] = (*given, state.block_until_ready(), steps)
    times: dict[str, list[float]] = {}
    for _ in range(5):
        baseline = discs(50, -0.25, 8, 20)
        times.setdefault("C, N = 50", []).append(baseline["seconds"] / baseline["particle_steps"])
        for name, given in runs.items():
            began = time.process_time()
            state = advance(*given).block_until_ready()
            times.setdefault(name, []).append((time.process_time() - began) / (state[0].size * float(given[-1])))
    for name, values in times.items():
        print(
            f"{name:<22} {1e9 * np.median(values):4.0f} ns, {np.median(np.divide(values, times['C, N = 50'])):.2f} of C"
        )


def gain(args: argparse.Namespace) -> None:
    truth, trial = float(reference_rows("particles")[5]["scgf_per_particle"]), discs(50, -0.25, 8, 20)
    found, seconds = measured(jaxfa.ActiveDiscs(50), -0.25, args)
    print(
        f"jaxfa: {with_error(found.scgf / 50, found.scgf_error / 50)} in {seconds:.0f} s; published {truth}", flush=True
    )
    # C's bias outweighs its noise, so it gets as many clones as still leaves each a few relaxation times. It does not
    # count its burn-in of 30.
    clones = round(8 * 20 * seconds / trial["seconds"] / 150)
    theirs = discs(50, -0.25, clones, 120)
    print(f"C with {clones} clones: {with_error(theirs['scgf'], theirs['scgf_error'])}", flush=True)


def figure(args: argparse.Namespace) -> None:
    axes = (drawn := Figure(figsize=(5.5, 4))).add_subplot(xlabel="$s$", ylabel="active work per particle")
    for count in args.sizes:
        model = jaxfa.ActiveDiscs(count)
        results = [measured(model, s, args)[0] for s in FIELDS]
        axes.errorbar(FIELDS, *columns(results, "mean", "mean_error") / count, marker="o", label=f"N = {count}")
        print(*results, sep="\n", flush=True)
        if count == max(args.sizes):
            path = jaxfa.trajectory(model, results[-1], key=jax.random.key(1), time=40, frames=200)
            jaxfa.plot_particles(model, path).savefig(args.out / "discs.png", dpi=80)
    known = [row for row in reference_rows("particles") if row["method"] == "published" and row["mean_per_particle"]]
    points = np.array([[row["s"], row["mean_per_particle"]] for row in known], float)
    axes.plot(*points.T, "k+", markersize=10, label="N = 50, Keta et al.")
    axes.legend()
    drawn.savefig(args.out / "active_work.png", dpi=90)


def mixture(args: argparse.Namespace) -> None:
    for s in (-0.05, -0.1):
        found, seconds = measured(jaxfa.LennardJones(150, temperature=1.0), s, args)
        values = (with_error(*columns([found], name, f"{name}_error")[:, 0] / 150) for name in ("scgf", "mean"))
        print(f"s = {s:g}", *values, f"{seconds:.0f} s", *(x.code for x in found.warnings), sep=" | ", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rows, speed, gain, figure, mixture)}
    made = parser(__doc__)
    made.add_argument("what", choices=parts)
    made.add_argument("--rows", type=int, nargs="+", help="their numbers, from 0 (default: all)")
    made.add_argument("--sizes", type=int, nargs="+", default=[10, 20, 50], help="for the figure")
    made.add_argument("--clones", type=int)
    made.add_argument("--time", type=float)
    made.add_argument("--step", type=float)
    made.add_argument("--out", type=Path, default=Path("results"), help="folder for the runs and pictures (results)")
    run(lambda args: parts[args.what](args), made)
