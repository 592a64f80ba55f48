"""Dynamical large deviations of lattice jump processes, by cloning with feedback control."""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

# JAX takes a second or more to import, so each name waits for its first use. Any other name is a submodule.
_MODULES = {
    "DomainPotential": "potentials.domain",
    "East": "models.constrained",
    "Exclusion": "models.exclusion",
    "FileError": "errors",
    "FredricksonAndersen": "models.constrained",
    "JaxfaError": "errors",
    "Model": "models.base",
    "ModelError": "errors",
    "Result": "result",
    "RingModel": "models.ring",
    "RunError": "errors",
    "SettingError": "errors",
    "Transition": "result",
    "WindowPotential": "potentials.window",
    "estimate": "estimation",
    "load": "storage",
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
