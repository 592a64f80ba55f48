"""The pure pieces of the cloning algorithm. All work under `jit` and `vmap`.

>>> import jax
>>> from jaxfa import FredricksonAndersen
>>> model, keys = FredricksonAndersen(L=8), jax.random.split(jax.random.key(0), 3)
>>> population = make_population(model, keys[0], clones=50)
>>> population, record = advance(make_process(model, s=0.1), population, keys[1], steps=100)
>>> population, parents = resample(population, keys[2])
>>> population.configs.shape
(50, 8)
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.core.population import Population, Record, advance, evolve, resample
from jaxfa.jumps.kernels.process import Process, make_process
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.system import JumpSystem
from jaxfa.systems import system_of

__all__ = ["Population", "Process", "Record", "advance", "evolve", "make_population", "make_process", "resample"]


def make_population(model: object, key: Array, clones: int, extent: Array | float | None = None) -> Population:
    """Equally weighted clones from `model.initial`, or from `model.confined` with one extent or one per clone."""
    extents = jnp.broadcast_to(jnp.asarray(jnp.nan if extent is None else extent, float), clones)
    system = JumpSystem(model) if isinstance(model, Model) else system_of(model)  # with no walks, which need the host
    return Population(jax.vmap(system.start)(jax.random.split(key, clones), extents), jnp.zeros(clones))
