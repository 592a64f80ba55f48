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

from jaxfa.core.population import Population, Record, advance, evolve, make_population, resample
from jaxfa.jumps.kernels.process import Process, make_process

__all__ = [
    "Population",
    "Process",
    "Record",
    "advance",
    "evolve",
    "make_population",
    "make_process",
    "resample",
]
