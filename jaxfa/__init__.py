"""Dynamical large deviations of lattice jump processes, by cloning with feedback control."""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxfa import analysis, cloning, exact, feedback, interface
    from jaxfa.analysis.rate_function import rate_function
    from jaxfa.errors import FileError, JaxfaError, ModelError, RunError, SettingError
    from jaxfa.estimation import estimate, extend, ground_state, scan, transition
    from jaxfa.models.base import Model
    from jaxfa.models.constrained import East, FredricksonAndersen
    from jaxfa.models.exclusion import Exclusion
    from jaxfa.models.hamiltonian import Element, Hamiltonian, Heisenberg, TransverseIsing
    from jaxfa.models.ising import Ising
    from jaxfa.models.lattice import Lattice
    from jaxfa.models.lattice_east import LatticeEast
    from jaxfa.models.lattice_exclusion import LatticeExclusion
    from jaxfa.models.lattice_fa import LatticeFA
    from jaxfa.models.local import LatticeModel, Move, Site
    from jaxfa.models.ring import RingModel
    from jaxfa.models.zero_range import ZeroRange
    from jaxfa.plotting import plot_trajectory
    from jaxfa.potentials.domain import DomainPotential
    from jaxfa.potentials.window import WindowPotential
    from jaxfa.result import Result, Transition
    from jaxfa.runs.merging import merge
    from jaxfa.runs.trajectory import trajectory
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
    "DomainPotential": "potentials.domain",
    "East": "models.constrained",
    "Element": "models.hamiltonian",
    "Exclusion": "models.exclusion",
    "FileError": "errors",
    "FredricksonAndersen": "models.constrained",
    "Hamiltonian": "models.hamiltonian",
    "Heisenberg": "models.hamiltonian",
    "Ising": "models.ising",
    "JaxfaError": "errors",
    "Lattice": "models.lattice",
    "LatticeEast": "models.lattice_east",
    "LatticeExclusion": "models.lattice_exclusion",
    "LatticeFA": "models.lattice_fa",
    "LatticeModel": "models.local",
    "Model": "models.base",
    "ModelError": "errors",
    "Move": "models.local",
    "Result": "result",
    "RingModel": "models.ring",
    "RunError": "errors",
    "SettingError": "errors",
    "Site": "models.local",
    "Transition": "result",
    "TransverseIsing": "models.hamiltonian",
    "WindowPotential": "potentials.window",
    "ZeroRange": "models.zero_range",
    "estimate": "estimation",
    "extend": "estimation",
    "ground_state": "estimation",
    "load": "storage",
    "merge": "runs.merging",
    "plot_trajectory": "plotting",
    "rate_function": "analysis.rate_function",
    "save": "storage",
    "scan": "estimation",
    "trajectory": "runs.trajectory",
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
