"""Tallies whose answers are known, made by the loop's own sums."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

from jaxfa.analysis.batches import Tally
from jaxfa.analysis.estimators import Yardsticks, estimate_from
from jaxfa.core.clock import Clock
from jaxfa.core.measures import Measure, profile
from jaxfa.core.population import Population, Record
from jaxfa.core.rows import Rows
from jaxfa.core.tally import Centres, Lineages, lineage_sums

CAPACITY, CLOCK = 256, Clock(1.0)
KNOWN = Yardsticks(1.0, 0.0, 0.0, 0.0, 1e-12, np.zeros(1))
MEASURES = (Measure("x", profile, (1,)),)


def autoregressive(rng, time, shape):
    """Unit variance, and correlation exp(-k/time) along the last axis."""
    keep = np.exp(-1 / time)
    start = keep * rng.normal(size=(*shape[:-1], 1))
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), zi=start)[0]


class Bare:
    """As much of a system as the sums need. A configuration is what the clone has just added to A."""

    order = excess = staticmethod(lambda *_: 0.0)
    clock = staticmethod(lambda s: CLOCK)
    images = staticmethod(lambda key, config: config[None])


def rows_of(added, growth=None, ancestors=None, log_weights=None):
    """From tables of [row, clone], padded to the capacity. A row is one step."""
    count, clones = added.shape
    ancestors = np.tile(np.arange(clones), (count, 1)) if ancestors is None else ancestors
    growth = np.zeros(count) if growth is None else growth
    parts = added, growth, ancestors, 0 * added if log_weights is None else log_weights
    added, growth, ancestors, log_weights = (np.resize(x, (CAPACITY, *x.shape[1:])) for x in parts)
    records = Record(growth, ancestors.astype(np.int32), added, 0 * ancestors, 0 * growth, 0 * growth)
    configs = np.r_[added[:1], added][..., None]
    return Rows(configs, log_weights, records, np.ones(CAPACITY, int), Population(configs[0], log_weights[0]), 1, True)


@jax.jit
def sums_of(rows, lineages, centres, place):
    return lineage_sums(
        Bare(), jnp.zeros(()), None, MEASURES, None, rows, jax.random.key(0), lineages, centres, place, True
    )


@jax.enable_x64()
def tally_of(added, growth=None, ancestors=None, log_weights=None, per_call=CAPACITY):
    """Clones that add `added[population, clone, row]`, which is also what is measured."""
    populations, clones, count = added.shape
    centres = Centres(0.0 if growth is None else growth.mean(), np.zeros(4), np.zeros(3), 0.0)
    tally, lineages = Tally.empty(populations, clones, centres, None), [Lineages.blank(clones, 4, float)] * populations
    for first in range(0, count, per_call):
        rows = min(per_call, count - first)
        tally, sums = tally.with_room(rows), []
        for n in range(populations):
            parts = (
                None if x is None else x[n].T[first : first + rows] for x in (added, growth, ancestors, log_weights)
            )
            lineages[n], own, _ = sums_of(rows_of(*parts), lineages[n], centres, tally.place(rows, first))
            sums.append(own)
        sums = jax.tree.map(lambda old, *new: old + np.array(new), tally.sums, *sums)
        tally = tally._replace(sums=sums, rows=first + rows, events=10**9)
    return tally._replace(total=np.mean([each.totals for each in lineages]))


def estimates(added, growth=None, **known):
    return estimate_from(tally_of(added, growth), CLOCK, KNOWN._replace(**known), {"x": ()})
