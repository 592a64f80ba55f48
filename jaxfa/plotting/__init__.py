"""Pictures. Without pyplot they need no display and set no global state."""

from jaxfa.plotting.diffusions import plot_diffusion
from jaxfa.plotting.particles import plot_particles
from jaxfa.plotting.results import draw, save_figure
from jaxfa.plotting.trajectories import plot_trajectory

__all__ = ["draw", "plot_diffusion", "plot_particles", "plot_trajectory", "save_figure"]
