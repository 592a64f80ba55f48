"""A pass: independent populations go from the first knot to the last, and are resampled on the way."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxfa.compilation import SOON_COMPILED, Compiled, jit_unoptimised
from jaxfa.core import resampling
from jaxfa.core.control import flatten
from jaxfa.core.dynamics import Stretch
from jaxfa.core.fusion import CPU_OPTIONS
from jaxfa.core.periodic import between_knots
from jaxfa.core.randomness import key_of
from jaxfa.core.system import System
from jaxfa.errors import RunError

# A control that is learned from the clones can settle on trajectories that add too little or too much to A, and hide
# the others. So a population keeps some clones at every value of A so far, and is resampled to that end every few rows.
STRATA, ROWS_APART = 8, 4
SPREAD = 0.25  # the relative variance of the weights gained, at which the populations are resampled sooner


class Course(NamedTuple):
    """A system with the times at which its control is known. A row is the stretch between two of those knots."""

    system: System
    knots: np.ndarray
    form: Any  # of the control at each knot, or None for standard cloning
    increment: float = 0.0  # the most that a jump adds to A
    is_integer: bool = False  # whether A is one

    def steps(self, row: int, refinement: int) -> np.int32:
        """Of an integrator. Each refinement has the same rows, so its steps are shorter by just that factor."""
        length = self.knots[row + 1] - self.knots[row]
        return np.int32(refinement * math.ceil(length / (self.system.time_step or length) * (1 - 1e-9)))

    @property
    def no_control(self) -> np.ndarray:
        """The parameters of U = 0, as [knot, parameter]."""
        return np.zeros((len(self.knots), flatten(self.form)[0].size))


class Cloud(NamedTuple):
    """Several populations. The first axis of `configs` has all their clones, and the others are [population, clone]."""

    configs: np.ndarray | None
    log_weights: Any  # whose mean exponential is the population's estimate of Z
    totals: Any  # added to A


class Row(NamedTuple):
    moved: Stretch
    parents: Any  # for each clone that began the row, its place at the end of the row before
    cloud: Cloud  # at the end


def _key(words: Array, number: int) -> Array:
    return jax.random.fold_in(key_of(words), number)


@jit_unoptimised
def first_configs(system: System, words: Any, count: int) -> Array:
    return jax.vmap(system.start, (0, None))(jax.random.split(_key(words, 0), count), jnp.array(jnp.nan))


def fixed_starts(system: System, count: int) -> np.ndarray:
    """Starts that are the same in every run."""
    return np.asarray(first_configs(system, np.zeros(2, np.uint32), count))


_moved = Compiled(
    lambda system, words, s, form, *rest: between_knots(system, _key(words, 1), s, flatten(form)[1], *rest), CPU_OPTIONS
)
_potential = Compiled(lambda form, parameters, configs: flatten(form)[1](parameters).at_all(configs), SOON_COMPILED)


def _resampled(words: Array, cloud: Cloud) -> tuple[Cloud, Array]:
    def one(key: Array, log_weights: Array, totals: Array) -> tuple[Array, Array]:
        strata = jnp.nan_to_num(STRATA * (totals - totals.min()) / jnp.ptp(totals)).clip(0, STRATA - 1)
        relative = jnp.where((top := log_weights.max()) > -jnp.inf, log_weights - top, 0)
        parents, shares, *_ = resampling.select(key, relative, strata.astype(jnp.int32))
        return parents, top + shares

    populations, clones = shape = cloud.log_weights.shape
    parents, log_weights = jax.vmap(one)(jax.random.split(_key(words, 2), populations), *cloud[1:])
    parents = (parents + clones * jnp.arange(populations, dtype=jnp.int32)[:, None]).ravel()
    configs: Any = jnp.asarray(cloud.configs)[parents]
    return Cloud(configs, log_weights, cloud.totals.ravel()[parents].reshape(shape)), parents


_resample = Compiled(_resampled, SOON_COMPILED)


def rows_of(
    course: Course, s: float, table: np.ndarray, configs: Any, populations: int, seed: Any, refinement: int = 1
) -> Iterator[Row]:
    """From these starts, under the control whose parameters at the knots are `table`. `seed` is a `SeedSequence`."""
    system, knots, form = course[:3]
    words, real = seed.generate_state(2 * len(knots)).reshape(-1, 2), jnp.result_type(float)
    knots, table, field = knots.astype(real), table.astype(real), np.asarray(s, real)
    energies = np.asarray(_potential(form, table[0], configs)) if table[0].any() else np.zeros(len(configs), real)
    cloud = Cloud(configs, -energies.reshape(populations, -1) / 2, 0 * energies.reshape(populations, -1))
    spread = float(energies.var() / 4)
    for row in range(len(knots) - 1):
        parents = np.arange(len(configs))
        if spread > SPREAD or (row + 1) % ROWS_APART == 0:
            (cloud, parents), spread = jax.device_get(_resample(words[row], cloud)), 0.0
        given = table[row : row + 2], cloud.configs, knots[row : row + 2], course.steps(row, refinement)
        moved = jax.device_get(_moved(system, words[row], field, form, *given))
        if not np.all(moved.log_weights < np.inf):
            system.check(moved.configs[~(moved.log_weights < np.inf)])
            cause = f"at s = {s:g} a clone's weight is not a number between the times {knots[row]:.4g}"
            raise RunError(f"invalid-weights: {cause} and {knots[row + 1]:.4g}; the process may explode there")
        spread += np.exp(moved.log_weights - np.nan_to_num(logsumexp(moved.log_weights))).var() * len(configs) ** 2
        gains = (x.reshape(populations, -1) for x in moved[1:3])
        yield Row(moved, parents, cloud := Cloud(moved.configs, *map(np.add, cloud[1:], gains)))
