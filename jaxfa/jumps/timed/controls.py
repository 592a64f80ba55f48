"""The form of a control that changes in time, from the configurations that a pilot has met."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import jit_unoptimised
from jaxfa.core.control import Potential
from jaxfa.core.varying import at_first
from jaxfa.core.zero import ZeroPotential
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.counts import ALL_KNOTS, BEYOND, FEW_ENTRIES, CountPotential
from jaxfa.jumps.controls.pair import PairPotential, PairShape, local_form
from jaxfa.jumps.controls.table import TabulatedPotential
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.timed.reach import reachable
from jaxfa.jumps.timed.system import TimedJumps

MOST_STATES = 128  # that each get a parameter of their own


@jit_unoptimised
def _is_uniform(system: TimedJumps, configs: Any) -> Array:
    """Whether a step along any axis only puts the moves in another order."""

    def values(config: Array) -> Array:
        def at(model: Any, config: Array) -> Array:
            rates = model.rates(config)
            gains = jnp.where(rates > 0, rates * model.increments(config), 0)
            return jnp.concatenate([jnp.sort(rates), jnp.sort(gains), jnp.ravel(model.integrand(config))])

        return system.at_some_times(at, config)

    moved = [jax.vmap(values)(jnp.roll(configs, 1, axis)) for axis in range(1, configs.ndim)]
    return jnp.allclose(jnp.array(moved), jax.vmap(values)(configs))


def _is_periodic(system: TimedJumps, configs: np.ndarray) -> bool:
    """Whether the model and its start are the same at every site."""
    starts = configs[0].reshape(configs.shape[1], -1)
    is_flat = np.abs(starts.mean(axis=0) - starts.mean()).max() <= 5 * starts.std() / len(starts) ** 0.5
    return bool(is_flat and _is_uniform(system, configs[-1, :16]))


def control_for(system: TimedJumps, knots: np.ndarray, configs: np.ndarray) -> Potential:
    """With U = 0. `configs` is [knot, clone]."""
    first, seen = at_first(system.model), np.unique(np.concatenate(configs), axis=0)
    if len(seen) <= MOST_STATES:
        try:
            states = reachable(system.model, (knots[1:] + knots[:-1]) / 2, seen, MOST_STATES)
            return TabulatedPotential(states, np.zeros(len(states)))
        except SettingError:  # there are more states
            pass
    if PairPotential.objection(first) is None:
        shape = PairShape.of(first)
        is_kept = local_form(first).lattice.open or _is_periodic(system, configs)
        return PairPotential.zero(shape if is_kept else shape._replace(lattice=Lattice(shape.lattice.shape, True)))
    low, high = seen.min(axis=0), seen.max(axis=0)
    if low.size > FEW_ENTRIES and (found := ArrayPotential.of(first, seen, _is_periodic(system, configs))):
        return found
    spans = BEYOND * (high - low + 1)
    return CountPotential.zero(low.ravel(), spans.ravel()) if low.size <= ALL_KNOTS else ZeroPotential()
