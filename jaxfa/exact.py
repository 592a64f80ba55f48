"""Exact large deviations of small systems, from the top eigenvectors of the tilted generator."""

from jaxfa.jumps.exact.peak import Transition, transition
from jaxfa.jumps.exact.solution import Solution, bias_coefficient, ground_state, solve
from jaxfa.jumps.exact.transient import finite_time

__all__ = ["Solution", "Transition", "bias_coefficient", "finite_time", "ground_state", "solve", "transition"]
