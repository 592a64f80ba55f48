"""Rules that improve a control. Each is a pure function of the clones' `Paths`, and works under `jit` and `vmap`."""

from typing import Any

from jaxfa.core.control import Control
from jaxfa.jumps.controls.window_rules import fixed_point_update, lineage_update
from jaxfa.learning import moments, variance
from jaxfa.learning.parameters import Paths
from jaxfa.systems import system_of

__all__ = ["Paths", "fixed_point_update", "lineage_update", "moment_update", "variance_update"]


def moment_update(model: object, control: Control, paths: Paths, damping: Any = 1.0) -> Any:
    """A Newton step towards the control under which selection leaves the means of ∂U/∂θ unchanged.

    The rows of `paths` should be less than a sweep apart.
    """
    return moments.moment_update(system_of(model), control, paths, damping)


def variance_update(
    model: object, control: Control, s: Any, paths: Paths, spacing: Any, learning_rate: Any = 1.0
) -> Any:
    """One step down the variance of K_mod, from rows that are `spacing` apart in time.

    The clones must have run under `control` for a multiple of 16 rows, and have been resampled only after every 128.
    """
    return variance.variance_update(system_of(model), control, s, paths, spacing, learning_rate)
