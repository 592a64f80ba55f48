"""Rules that improve a control. Each is a pure function of the clones' `Paths`, and works under `jit` and `vmap`."""

from jaxfa.feedback.moments import moment_update
from jaxfa.feedback.parameters import Paths
from jaxfa.feedback.variance import variance_update
from jaxfa.feedback.windows import fixed_point_update, lineage_update

__all__ = ["Paths", "fixed_point_update", "lineage_update", "moment_update", "variance_update"]
