"""The kinds of dynamics, and the models that are built in. A new kind is a `System` and a line here."""

from typing import Any

import jaxfa
from jaxfa.core.identity import Identity
from jaxfa.core.system import System
from jaxfa.errors import SettingError
from jaxfa.jumps.system import JumpSystem

BUILT_IN = ("FredricksonAndersen", "East", "Exclusion", "LatticeFA", "LatticeEast", "LatticeExclusion", "ZeroRange")
BUILT_IN += ("Ising", "TransverseIsing", "Heisenberg")


def system_of(model: object) -> System:
    if isinstance(model, jaxfa.Model):
        return JumpSystem(model)
    raise SettingError("model", f"must be a jaxfa.Model, not {model!r}")


def built_in_model(identity: Identity) -> Any:
    """The model that an identity describes, or None if that does not hold all of it."""
    fields = dict(identity.fields)
    if fields["model"] not in BUILT_IN or identity.arrays or "graph" in fields:
        return None
    if "shape" in fields:
        fields["lattice"] = jaxfa.Lattice(fields.pop("shape"), fields.pop("open"))
    return getattr(jaxfa, fields.pop("model"))(**fields)
