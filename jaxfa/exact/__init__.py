"""Exact large deviations of small systems, from the top eigenvectors of the tilted generator."""

from jaxfa.exact.peak import Transition, transition
from jaxfa.exact.solution import Solution, bias_coefficient, solve

__all__ = ["Solution", "Transition", "bias_coefficient", "solve", "transition"]
