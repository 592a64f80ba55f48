"""Trajectories of particles as extended XYZ, which OVITO and ASE open."""

import io
import os

import numpy as np

from jaxfa.diffusions.particles.geometry import geometry_for
from jaxfa.diffusions.particles.model import Particles
from jaxfa.host.atomic import write_atomically
from jaxfa.runs.trajectory import Trajectory

ELEMENTS = "H", "He", "Li", "Be", "B", "C", "N", "O", "F", "Ne", "Na", "Mg", "Al", "Si", "P", "S"


def save_trajectory(
    path: str | os.PathLike, model: Particles, trajectory: Trajectory, *, overwrite: bool = False
) -> None:
    """Write each frame's time, box, positions and any directions. Species 0, 1, … are written as H, He, …"""
    geometry, text = geometry_for(model, getattr(trajectory, "configs", None)), io.StringIO()
    axes, spare = len(geometry.box), 3 - len(geometry.box)
    # ASE's own writer keeps eight decimals, which in metres is hardly one digit.
    cell = " ".join(map(repr, np.diag(geometry.box + (geometry.size,) * spare).ravel().tolist()))
    header = f'Lattice="{cell}" pbc="{" ".join("T" * axes + "F" * spare)}" Properties=species:S:1:pos:R:3'
    for time, config in zip(*trajectory, strict=True):
        angles, zeros = config[:, -1], np.zeros(len(config), config.dtype)
        directions = [np.cos(angles), np.sin(angles), zeros] * geometry.is_oriented
        rows = np.column_stack([config[:, :axes], *[zeros] * spare, *directions]).astype(str)
        print(len(rows), f"{header}{':direction:R:3' * geometry.is_oriented} time={float(time)!r}", sep="\n", file=text)
        text.writelines(f"{ELEMENTS[kind]} {' '.join(row)}\n" for kind, row in zip(geometry.species, rows, strict=True))
    write_atomically(path, text.getvalue().encode(), overwrite)
