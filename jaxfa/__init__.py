"""Dynamical large deviations of lattice jump processes, by cloning with feedback control."""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxfa import analysis, cloning, exact, feedback, interface
    from jaxfa.analysis.rate_function import rate_function
    from jaxfa.errors import FileError, JaxfaError, ModelError, RunError, SettingError
    from jaxfa.estimation import estimate, extend, ground_state, scan, trajectory, transition
    from jaxfa.jumps.controls.domain import DomainPotential
    from jaxfa.jumps.controls.window import WindowPotential
    from jaxfa.jumps.models.base import Model
    from jaxfa.jumps.models.east import East, LatticeEast
    from jaxfa.jumps.models.exclusion import Exclusion, LatticeExclusion
    from jaxfa.jumps.models.fa import FredricksonAndersen, LatticeFA
    from jaxfa.jumps.models.hamiltonian import Element, Hamiltonian, Heisenberg, TransverseIsing
    from jaxfa.jumps.models.ising import Ising
    from jaxfa.jumps.models.lattice import Lattice
    from jaxfa.jumps.models.local import LatticeModel, Move, Site
    from jaxfa.jumps.models.ring import RingModel
    from jaxfa.jumps.models.zero_range import ZeroRange
    from jaxfa.plotting import plot_trajectory
    from jaxfa.result import Result, Transition
    from jaxfa.runs.merging import merge
    from jaxfa.storage import load, save

__all__ = [
    "DomainPotential",
    "East",
    "Element",
    "Exclusion",
    "FileError",
    "FredricksonAndersen",
    "Hamiltonian",
    "Heisenberg",
    "Ising",
    "JaxfaError",
    "Lattice",
    "LatticeEast",
    "LatticeExclusion",
    "LatticeFA",
    "LatticeModel",
    "Model",
    "ModelError",
    "Move",
    "Result",
    "RingModel",
    "RunError",
    "SettingError",
    "Site",
    "Transition",
    "TransverseIsing",
    "WindowPotential",
    "ZeroRange",
    "analysis",
    "cloning",
    "estimate",
    "exact",
    "extend",
    "feedback",
    "ground_state",
    "interface",
    "load",
    "merge",
    "plot_trajectory",
    "rate_function",
    "save",
    "scan",
    "trajectory",
    "transition",
]

# JAX takes a second or more to import, so each name waits for its first use. Any other name is a submodule.
_MODULES = {
    "DomainPotential": "jumps.controls.domain",
    "East": "jumps.models.east",
    "Element": "jumps.models.hamiltonian",
    "Exclusion": "jumps.models.exclusion",
    "FileError": "errors",
    "FredricksonAndersen": "jumps.models.fa",
    "Hamiltonian": "jumps.models.hamiltonian",
    "Heisenberg": "jumps.models.hamiltonian",
    "Ising": "jumps.models.ising",
    "JaxfaError": "errors",
    "Lattice": "jumps.models.lattice",
    "LatticeEast": "jumps.models.east",
    "LatticeExclusion": "jumps.models.exclusion",
    "LatticeFA": "jumps.models.fa",
    "LatticeModel": "jumps.models.local",
    "Model": "jumps.models.base",
    "ModelError": "errors",
    "Move": "jumps.models.local",
    "Result": "result",
    "RingModel": "jumps.models.ring",
    "RunError": "errors",
    "SettingError": "errors",
    "Site": "jumps.models.local",
    "Transition": "result",
    "TransverseIsing": "jumps.models.hamiltonian",
    "WindowPotential": "jumps.controls.window",
    "ZeroRange": "jumps.models.zero_range",
    "estimate": "estimation",
    "extend": "estimation",
    "ground_state": "estimation",
    "load": "storage",
    "merge": "runs.merging",
    "plot_trajectory": "plotting",
    "rate_function": "analysis.rate_function",
    "save": "storage",
    "scan": "estimation",
    "trajectory": "estimation",
    "transition": "estimation",
}

# A type checker that saw this function would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            globals()[name] = getattr(importlib.import_module(f"jaxfa.{_MODULES[name]}"), name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"jaxfa.{name}"):
            return importlib.import_module(f"jaxfa.{name}")
        raise AttributeError(f"module 'jaxfa' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
