"""A snapshot of a biased trajectory of particles, and their pair correlation."""

import itertools
import math

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from jaxfa.diffusions.particles.geometry import Geometry, geometry_for
from jaxfa.diffusions.particles.model import Particles
from jaxfa.runs.trajectory import Trajectory


def pair_correlation(geometry: Geometry, configs: np.ndarray, edges: np.ndarray, a: int, b: int) -> np.ndarray:
    """g(r) of the species a and b between these edges, which end within half of the box."""
    first, second = (np.equal(geometry.species, kind) for kind in (a, b))
    within = sum(
        geometry.tree(config[first]).count_neighbors(geometry.tree(config[second]), edges) for config in configs
    )
    shells = np.diff(edges ** len(geometry.box)) * math.pi * (1, 4 / 3)[len(geometry.box) - 2]
    pairs = len(configs) * first.sum() * (second.sum() - (a == b))
    return np.diff(within) * math.prod(geometry.box) / (max(pairs, 1) * shells)


def plot_particles(model: Particles, trajectory: Trajectory) -> Figure:
    """The middle frame of `trajectory`, seen along any third axis, and g(r) over all its frames."""
    geometry = geometry_for(model, getattr(trajectory, "configs", None))
    figure, config = Figure(figsize=(9, 4), layout="constrained"), trajectory.configs[len(trajectory.configs) // 2]
    snapshot, curves = (figure.add_subplot(1, 2, place) for place in (1, 2))
    order = np.argsort(config[:, -1])
    config, species = config[order], np.array(geometry.species)[order]
    sizes = np.diag(geometry.cutoffs)[species] * geometry.size / np.min(geometry.cutoffs)
    style = {"facecolors": [f"C{kind}" for kind in species], "edgecolors": "black", "linewidths": 0.4}
    for image in itertools.product((-1, 0, 1), repeat=2):
        places = {
            "offsets": config[:, :2] + np.multiply(image, geometry.box[:2]),
            "offset_transform": snapshot.transData,
        }
        snapshot.add_collection(EllipseCollection(sizes, sizes, 0, units="xy", **places, **style))
    if geometry.is_oriented:
        arrows = 0.8 * sizes * np.array([np.cos(config[:, -1]), np.sin(config[:, -1])])
        snapshot.quiver(*config[:, :2].T, *arrows, color="white", pivot="middle", scale_units="xy", scale=1)
    snapshot.set(xlim=(0, geometry.box[0]), ylim=(0, geometry.box[1]), aspect="equal", title="Snapshot")

    edges = np.linspace(0, min(min(geometry.box) / 2, 6 * geometry.size), 81)
    for a, b in itertools.combinations_with_replacement(sorted(set(geometry.species)), 2):
        values = pair_correlation(geometry, trajectory.configs, edges, a, b)
        curves.plot((edges[1:] + edges[:-1]) / 2, values, label=f"species {a} and {b}")
    if len(curves.lines) > 1:
        curves.legend()
    curves.set(xlabel="$r$", ylabel="$g(r)$", title="Pair correlation")
    return figure
