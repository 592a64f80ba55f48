"""Exact large deviations of small systems, from the top eigenvectors of the tilted generator."""

from jaxfa.exact.peak import Transition, transition
from jaxfa.exact.solution import Solution, bias_coefficient, ground_state, solve
from jaxfa.exact.transient import finite_time

__all__ = ["Solution", "Transition", "bias_coefficient", "finite_time", "ground_state", "solve", "transition"]
