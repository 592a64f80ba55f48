"""The controls by name, for settings and for files."""

from typing import Any

from jaxfa.core.control import Control, Vectors
from jaxfa.core.custom import Custom, filled
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.domain import DomainPotential
from jaxfa.jumps.controls.edge import EdgePotential
from jaxfa.jumps.controls.pair import PairPotential
from jaxfa.jumps.controls.window import WindowPotential
from jaxfa.jumps.controls.zero import ZeroPotential
from jaxfa.jumps.models.base import Model

# The default is the first that suits the model. The edge control pays only where long runs are common, so it never is.
BUILT_IN = {kind.kind: kind for kind in (DomainPotential, EdgePotential, WindowPotential, PairPotential, ZeroPotential)}
LAYOUT = {name: entry for kind in (*BUILT_IN.values(), Custom) for name, entry in kind.layout.items()}


def named_control(model: Model, name: str | None, d: int | None) -> Control | None:
    """U = 0 of the named kind, or None for "off"."""
    name = name or next(name for name, kind in BUILT_IN.items() if kind.objection(model) is None)
    if name == "off":
        if d is not None:
            raise SettingError("d", "has no meaning without a window or domain control")
        return None
    if name not in BUILT_IN:
        raise SettingError("control", f"must be off, {', '.join(BUILT_IN)} or a potential, not {name!r}")
    if objection := BUILT_IN[name].objection(model):
        raise SettingError("control", objection)
    return BUILT_IN[name].for_model(model, d)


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
    return None if description["kind"] == "off" else BUILT_IN[description["kind"]].restored(description, vectors)
