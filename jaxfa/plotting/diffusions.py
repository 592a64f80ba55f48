"""Where the biased trajectories of a diffusion live, and the force that the control has learned."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxfa.compilation import float64_on_cpu
from jaxfa.diffusions.model import Diffusion, equation_of
from jaxfa.errors import SettingError
from jaxfa.result import Result
from jaxfa.runs.trajectory import Trajectory


@float64_on_cpu()
def _drifts(model: Diffusion, result: Result, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model's own drift, and what the control adds to it: -noise² (∇U/2 + s increments)."""
    terms = jax.vmap(equation_of(model).terms)(jax.numpy.asarray(points))
    if result.control is None:
        return np.asarray(terms.drift), np.zeros_like(points)
    push = jax.vmap(jax.grad(result.control))(points) / 2 + result.s * terms.increments
    return np.asarray(terms.drift), np.asarray(-(terms.noise**2) * push)


def plot_diffusion(model: Diffusion, result: Result, trajectory: Trajectory) -> Figure:
    """The density of a biased `trajectory` in one or two coordinates, and the force that `result` has learned."""
    if not isinstance(model, Diffusion) or len(periods := equation_of(model).periods) > 2:
        raise SettingError("model", "must be a diffusion in one or two coordinates")
    if not isinstance(trajectory, Trajectory) or trajectory.configs.shape[1:] != (len(periods),):
        raise SettingError("trajectory", "must come from jaxfa.trajectory, for this model")
    if isinstance(result.control, dict):
        raise SettingError("result", "has a control of your own, so load it with a template")
    configs, figure = trajectory.configs, Figure(figsize=(10, 4), layout="constrained")
    spans = [
        (0, period) if period < np.inf else (x.min(), x.max()) for period, x in zip(periods, configs.T, strict=True)
    ]
    density, force = (figure.add_subplot(1, 2, place) for place in (1, 2))
    if len(periods) == 1:
        points = np.linspace(*spans[0], 200)[:, None]
        drift, added = _drifts(model, result, points)
        density.hist(configs[:, 0], 40, range=spans[0], density=True, color="silver")
        force.plot(points, drift, color="grey", linestyle="--", label="the model's drift")
        force.plot(points, added, label="added by the control")
        force.legend()
    else:
        points = np.stack(np.meshgrid(*(np.linspace(*span, 17) for span in spans)), axis=-1).reshape(-1, 2)
        figure.colorbar(density.hist2d(configs[:, 0], configs[:, 1], 30, range=spans, density=True, cmap="Greys")[3])
        if (added := _drifts(model, result, points)[1]).any():
            figure.colorbar(force.quiver(*points.T, *added.T, np.hypot(*added.T), pivot="middle"))
    labels = {"xlabel": "$x$"} if len(periods) == 1 else {"xlabel": "$x_0$", "ylabel": "$x_1$"}
    density.set(title=f"Biased density at s = {result.s:.4g}", **labels)
    force.set(title="Learned force", **labels)
    return figure
