"""The controls by name."""

from jaxfa.core.control import Control
from jaxfa.core.zero import ZeroPotential
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.domain import DomainPotential
from jaxfa.jumps.controls.edge import DEPTH, EdgePotential
from jaxfa.jumps.controls.pair import PairPotential
from jaxfa.jumps.controls.window import WindowPotential
from jaxfa.jumps.models.base import Model

# A run begins with the first that suits the model, or with one that is richer.
BUILT_IN = {kind.kind: kind for kind in (DomainPotential, EdgePotential, WindowPotential, PairPotential, ZeroPotential)}
FOR_PLAIN_MODELS = ("table", "counts", "array")  # which `PlainSystem` builds, from what its walks have found


def named_control(model: Model, name: str | None, d: int | None) -> Control | None:
    """U = 0 of the named kind, or None for "off"."""
    name = name or next(name for name, kind in BUILT_IN.items() if kind.objection(model) is None)
    if name == "off":
        if d is not None:
            raise SettingError("d", "has no meaning without a window or domain control")
        return None
    if name in FOR_PLAIN_MODELS:
        raise SettingError(*("control", f"{name} is for a plain Model") if d is None else ("d", "belongs to a window"))
    if name not in BUILT_IN:
        names = ", ".join([*BUILT_IN, *FOR_PLAIN_MODELS])
        raise SettingError("control", f"must be off, {names} or a potential, not {name!r}")
    if objection := BUILT_IN[name].objection(model):
        raise SettingError("control", objection)
    return BUILT_IN[name].for_model(model, d)


def richer_control(model: Model, control: Control) -> Control | None:
    if (
        isinstance(control, DomainPotential)
        and not control.simpler()
        and control.d > DEPTH
        and not EdgePotential.objection(model)
    ):
        return EdgePotential.for_model(model, control.d)
