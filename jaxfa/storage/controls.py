"""The controls of every kind of dynamics, as files hold them."""

from typing import Any

from jaxfa.core.control import Vectors
from jaxfa.core.custom import Custom, filled
from jaxfa.core.periodic import PeriodicPotential
from jaxfa.diffusions.particles.control import ParticlePotential
from jaxfa.diffusions.series import SeriesPotential
from jaxfa.jumps.controls import catalogue
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.counts import CountPotential
from jaxfa.jumps.controls.table import TabulatedPotential

OTHERS = SeriesPotential, ParticlePotential, TabulatedPotential, CountPotential, ArrayPotential, PeriodicPotential
BUILT_IN = catalogue.BUILT_IN | {kind.kind: kind for kind in OTHERS}
LAYOUT = {name: entry for kind in (*BUILT_IN.values(), Custom) for name, entry in kind.layout.items()}


def encode(control: Any) -> tuple[dict[str, Any], Vectors]:
    """A description that JSON can hold, and the control's numbers."""
    if control is None:
        return {"kind": "off"}, {}
    # A subclass may have fields that its parent would not store.
    potential = control if type(control) in BUILT_IN.values() else Custom(control)
    description, vectors = potential.stored()
    return {"kind": potential.kind} | description, vectors


def decode(description: dict[str, Any], vectors: Vectors, template: Any) -> Any:
    """The control that `encode` was given. A custom one is a dict of arrays unless there is a template."""
    if description["kind"] == Custom.kind:
        arrays = Custom.restored(description, vectors)
        return arrays if template is None else filled(template, arrays)
    if description["kind"] == PeriodicPotential.kind:
        description = description | {"form": decode(description["form"], vectors, None)}
    return None if description["kind"] == "off" else BUILT_IN[description["kind"]].restored(description, vectors)
