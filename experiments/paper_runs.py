"""The runs that more than one figure draws on. The first to ask makes the run, and its checkpoint serves the rest."""

import argparse
from typing import Any

import numpy as np
from common import cloning_options

import jaxfa

L = 36


def activity_scan(args: argparse.Namespace, control: str, clones: int) -> list[jaxfa.Result]:
    """The scan of Fig. 1: L = 36, d = 4 and τ = 15000."""
    sL = [0.06, 0.07, 0.08, 0.12, 0.135, 0.15] + ([0.095] if args.quick else [0.085, 0.09, 0.095, 0.1, 0.105, 0.11])
    return jaxfa.scan(
        jaxfa.FredricksonAndersen(L, 0.3),
        np.sort(sL) / L,
        control=control,
        d=None if control == "off" else 4,
        clones=clones,
        time=5000 if args.quick else 15000,
        iterations=3 if args.quick and control != "off" else None,
        **cloning_options(args, f"scan-{control}-{clones}"),
    )


def transition(args: argparse.Namespace, L: int, c: float) -> jaxfa.Transition:
    """The peak by cloning, with default settings."""
    options: dict[str, Any] = {"clones": 100, "time": 20000, "iterations": 3} if args.quick else {}
    return jaxfa.transition(jaxfa.FredricksonAndersen(L, c), **options, **cloning_options(args, f"transition-{L}-{c}"))


def coexistence(args: argparse.Namespace, L: int, c: float, lifetimes: float, frames: int) -> tuple[np.ndarray, ...]:
    """Times, configurations and the active domain's width, over some relaxation times at the transition."""
    model, found = jaxfa.FredricksonAndersen(L, c), transition(args, L, c)
    nearest, relaxation = min(found.points, key=lambda point: abs(point.s - found.s_c)), 1 / (2 * found.coupling)
    options = cloning_options(args, f"coexistence-{L}-{c}")
    result = jaxfa.estimate(
        model, found.s_c, control=nearest.control, clones=100, time=round(50 * relaxation), **options
    )
    length = lifetimes * relaxation
    times, configs = jaxfa.trajectory(
        model, result, key=options["key"], time=length, frames=frames, backend=args.backend
    )
    # The active domain is all but the longest run of down spins.
    widths = [L + 1 - np.diff(ups, append=ups[0] + L).max() for ups in map(np.flatnonzero, configs)]
    return times, configs, np.array(widths)
