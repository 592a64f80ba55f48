"""Rules that improve a control. Each is a pure function of the clones' `Paths`, and works under `jit` and `vmap`."""

from jaxfa.jumps.controls.window_rules import fixed_point_update, lineage_update
from jaxfa.learning.moments import moment_update
from jaxfa.learning.parameters import Paths
from jaxfa.learning.variance import variance_update

__all__ = ["Paths", "fixed_point_update", "lineage_update", "moment_update", "variance_update"]
