"""Trajectories of particles as extended XYZ, which OVITO and ASE open."""

import io
import os

import numpy as np

from jaxfa.diffusions.particles.geometry import geometry_for
from jaxfa.diffusions.particles.model import Particles
from jaxfa.host.atomic import write_atomically
from jaxfa.runs.trajectory import Trajectory


def save_trajectory(
    path: str | os.PathLike, model: Particles, trajectory: Trajectory, *, overwrite: bool = False
) -> None:
    """Write each frame's time, box, positions and any directions. Species 0, 1, … are written as H, He, …"""
    # Nothing else needs this library, which is slow to import.
    from ase import Atoms
    from ase.io import write

    geometry, text = geometry_for(model, getattr(trajectory, "configs", None)), io.StringIO()
    axes, spare = len(geometry.box), 3 - len(geometry.box)
    for time, config in zip(*trajectory, strict=True):
        atoms = Atoms(numbers=np.add(geometry.species, 1), cell=geometry.box + (1,) * spare, pbc=np.arange(3) < axes)
        atoms.positions[:, :axes], atoms.info["time"] = config[:, :axes], float(time)
        if geometry.is_oriented:
            atoms.new_array("direction", np.c_[np.cos(config[:, -1]), np.sin(config[:, -1]), np.zeros(len(config))])
        write(text, atoms, format="extxyz")
    write_atomically(path, text.getvalue().encode(), overwrite)
