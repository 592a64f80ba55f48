"""The interface model of the FA transition: a random walk for the width of the active domain.

`solve`, `peak`, `Continuum` and the two limits run on the host, in float64, and raise where they cannot give
a right answer. `state` and `scgf` are pure functions of λ, for `jit`, `vmap` and `grad`.
"""

from jaxfa.interface.continuum import Continuum, Crossing
from jaxfa.interface.lattice import State, scgf, solve, state
from jaxfa.interface.limits import Limit, continuum_limit, lattice_limit
from jaxfa.interface.transition import Peak, peak

__all__ = [
    "Continuum",
    "Crossing",
    "Limit",
    "Peak",
    "State",
    "continuum_limit",
    "lattice_limit",
    "peak",
    "scgf",
    "solve",
    "state",
]
