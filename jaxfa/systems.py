"""The kinds of dynamics, and the models that are built in. A new kind is a `System` and a line here."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

import jaxfa
from jaxfa.core.fields import faithful, with_numbers
from jaxfa.core.identity import Identity, everything
from jaxfa.core.system import System
from jaxfa.core.varying import Varying
from jaxfa.courses import periodic_jumps, require_kind
from jaxfa.diffusions.clocked import Clocked
from jaxfa.diffusions.model import FUNCTIONS
from jaxfa.diffusions.particles.system import ParticleSystem
from jaxfa.diffusions.system import DiffusionSystem
from jaxfa.errors import SettingError, require_positive
from jaxfa.jumps.plain import PlainSystem
from jaxfa.jumps.system import JumpSystem

BUILT_IN = ("FredricksonAndersen", "East", "Exclusion", "LatticeFA", "LatticeEast", "LatticeExclusion", "ZeroRange")
BUILT_IN += ("Ising", "TransverseIsing", "Heisenberg", "ActiveDiscs", "LennardJones")


def _diffusing(model: Any, key: Any) -> Any:
    return [getattr(model, name)(jnp.asarray(model.initial(key), float)) for name in FUNCTIONS]


def _jumping(model: Any, key: Any) -> Any:
    return everything(JumpSystem(model), model.initial(key).astype(jnp.int32), key)


def system_of(
    model: Any, s: float = 0.0, step: float | None = None, tick: Callable[[], object] = lambda: None
) -> System:
    """For fields up to `s` in size. `step` fixes the time step of a diffusion, whose survey calls `tick` now and then.

    A model is explored in float64, since it is not yet known whether float32 can hold its numbers.
    """
    step = None if step is None else require_positive("step", step)
    if isinstance(model, Varying) and isinstance(require_kind(model), jaxfa.Diffusion):
        model = Clocked.of(model, is_periodic=True)
    if isinstance(model, jaxfa.Diffusion):
        return faithful(DiffusionSystem.of(with_numbers(model, _diffusing), s, step, tick))
    if isinstance(model, jaxfa.Particles):
        return ParticleSystem.of(model, step)
    require_kind(model)
    if step is not None:
        raise SettingError("step", "belongs to diffusions, and a jump process has no time step")
    if isinstance(model, Varying):
        return periodic_jumps(model)
    model = with_numbers(model, _jumping, JumpSystem(model).is_built_in)
    is_local = isinstance(model, jaxfa.LatticeModel | jaxfa.RingModel)
    return faithful(JumpSystem(model) if is_local else PlainSystem.of(model, s))


def built_in_model(identity: Identity) -> Any:
    """The model that an identity describes, or None if that does not hold all of it."""
    fields, table = dict(identity.fields), identity.graph
    if fields["model"] not in BUILT_IN or identity.arrays or fields.pop("graph", None) and table is None:
        return None
    if "shape" in fields:
        grid = fields.pop("shape"), fields.pop("open")
        fields["lattice"] = jaxfa.Lattice(*grid) if table is None else jaxfa.Lattice.from_neighbours(table)
    if not fields.pop("entropy_production", False):
        return getattr(jaxfa, fields.pop("model"))(**fields)
    return jaxfa.entropy_production(getattr(jaxfa, fields.pop("model"))(**fields))
