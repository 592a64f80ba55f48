"""The bias of a diffusion's time step, from a twin that runs with a longer one."""

from typing import Any, NamedTuple

import numpy as np

RATIO = 4  # of the twin's step to the run's own


class Bias(NamedTuple):
    """Of a time step."""

    allowance: Any = 0.0  # that is a part of the error
    least: Any = 0.0  # that noise does not explain


def step_bias(fine: Any, coarse: Any, order: float) -> Bias:
    """From a value and its error at two steps, if the bias is sure to fall as this power of the step."""
    gap, noise = np.abs(coarse[0] - fine[0]), np.hypot(fine[1], coarse[1])
    # A gap that is small by chance says nothing of the bias.
    return Bias(np.hypot(gap, noise) / (RATIO**order - 1), np.maximum(gap - 2 * noise, 0) / (RATIO**order - 1))
