"""Pictures. Without pyplot they need no display and set no global state."""

from jaxfa.plotting.results import draw, save_figure
from jaxfa.plotting.trajectories import plot_trajectory

__all__ = ["draw", "plot_trajectory", "save_figure"]
