"""Dynamical large deviations of lattice jump processes, by cloning with feedback control."""

from jaxfa import analysis, cloning, exact, feedback, interface
from jaxfa.analysis.rate_function import rate_function
from jaxfa.errors import FileError, JaxfaError, ModelError, RunError, SettingError
from jaxfa.estimation import estimate, scan, transition
from jaxfa.models.base import Model
from jaxfa.models.constrained import East, FredricksonAndersen
from jaxfa.models.exclusion import Exclusion
from jaxfa.models.ring import RingModel
from jaxfa.potentials.domain import DomainPotential
from jaxfa.potentials.window import WindowPotential
from jaxfa.result import Result, Transition
from jaxfa.runs.trajectory import trajectory
from jaxfa.storage import load, save

__all__ = [
    "DomainPotential",
    "East",
    "Exclusion",
    "FileError",
    "FredricksonAndersen",
    "JaxfaError",
    "Model",
    "ModelError",
    "Result",
    "RingModel",
    "RunError",
    "SettingError",
    "Transition",
    "WindowPotential",
    "analysis",
    "cloning",
    "estimate",
    "exact",
    "feedback",
    "interface",
    "load",
    "rate_function",
    "save",
    "scan",
    "trajectory",
    "transition",
]
