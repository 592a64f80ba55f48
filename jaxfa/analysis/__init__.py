"""Estimators, error bars and checks; fits of the transition; and what a learned control says."""

from jaxfa.analysis.exponent import fit_exponent
from jaxfa.analysis.interactions import couplings, pair_potential
from jaxfa.analysis.scaling import fit_scaling, scaling_form

__all__ = ["couplings", "fit_exponent", "fit_scaling", "pair_potential", "scaling_form"]
