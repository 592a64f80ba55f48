"""Noticing a rule that takes every second slot to visit each bond once, on a graph where that is wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.errors import ModelError
from jaxfa.jumps.models.lattice import Lattice, Site
from jaxfa.jumps.models.local import LatticeModel

_SPARE_SLOTS = 4


def _uses(model: LatticeModel) -> np.ndarray:
    """How often the rule picks out each slot, to read it or to write to it."""
    slots = model.lattice.neighbours.shape[1]
    uses = np.zeros(slots, int)

    def rule(site: Site) -> None:
        for move in model._moves_at(site):
            uses[list(move.neighbours or ())] += 1
        model._integrand_at(site)

    site = Site(jnp.zeros((), int), jnp.zeros((), int), jnp.zeros(slots, int), jnp.ones(slots, bool))
    for step in jax.make_jaxpr(rule)(site).eqns:
        if step.primitive is jax.lax.slice_p and getattr(step.invars[0].aval, "shape", None) == (slots,):
            (start,), (stop,) = step.params["start_indices"], step.params["limit_indices"]
            uses[start : stop : (step.params["strides"] or (1,))[0]] += 1
    return uses


def require_each_bond_once(model: LatticeModel) -> None:
    """Refuse a rule that favours every second slot of a graph, unless those slots hold each bond once."""
    table = model.lattice.neighbours
    # Empty slots at the end tell a stride of two from a rule that gives some slot a meaning of its own.
    wider = Lattice.from_neighbours(np.pad(table, ((0, 0), (0, _SPARE_SLOTS)), constant_values=-1))
    try:
        first, uses = table.shape[1], _uses(eqx.tree_at(lambda model: model.lattice, model, wider))
    except (IndexError, KeyError, TypeError, ValueError):
        # The rule holds a value for each slot, and so runs only on its own table.
        first, uses = 0, _uses(model)
    if np.ptp(uses[first:]) == 0 or (uses[first + 2 :] != uses[first:-2]).any():
        return
    start = (first + int(uses[first:].argmax())) % 2
    visits = np.sort([(site, end) for site, row in enumerate(table[:, start::2]) for end in row if end >= 0], axis=-1)
    if not len(visits) == len(np.unique(visits, axis=0)) == (table >= 0).sum() // 2:
        raise ModelError(
            f"{type(model).__name__}: the rule takes every second slot, which on this graph does not visit each bond "
            "once. Loop with `for slot, once in self.lattice.bonds(site)`, and multiply each rate or term by `once`"
        )
