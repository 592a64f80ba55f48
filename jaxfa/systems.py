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
    fields, table = dict(identity.fields), identity.graph
    if fields["model"] not in BUILT_IN or identity.arrays or fields.pop("graph", None) and table is None:
        return None
    if "shape" in fields:
        grid = fields.pop("shape"), fields.pop("open")
        fields["lattice"] = jaxfa.Lattice(*grid) if table is None else jaxfa.Lattice.from_neighbours(table)
    return getattr(jaxfa, fields.pop("model"))(**fields)
