"""A round of learning as a pure function: from the rows that the clones made to a better control."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Control, flatten
from jaxfa.core.genealogy import sum_along
from jaxfa.core.rows import Rows
from jaxfa.core.system import System
from jaxfa.learning.moments import remembering_update
from jaxfa.learning.parameters import Paths
from jaxfa.learning.variance import LONG, SHORT, variance_update

UPDATES = ("fixed-point", "lineage", "variance")
FEWEST_ROUNDS, MOST_ROUNDS = 4, 40
FEWEST_NONLINEAR_ROUNDS = 20  # a network's first steps are short, which must not pass for having settled
WORSE = 4.0  # a rise in the variance that the noise of its estimate does not explain
SETTLED = 0.05  # change in U/2 below which learning stops


class Rule(eqx.Module):
    """One of `UPDATES`. Its state is the control's parameters, and it needs rows from a schedule with its `hold`."""

    update: str
    damping: float | None
    own: Callable | None = None  # the system's own form of "fixed-point" and "lineage", for a resampled population

    @property
    def hold(self) -> int:
        return SHORT * LONG if self.update == "variance" else 0 if self.own else 1

    def blank_memory(self, parameters: np.ndarray) -> np.ndarray:
        """What `step` knows of earlier rounds before the first."""
        return np.zeros((len(parameters) * (self.hold == 1),) * 2, parameters.dtype)

    def _improve(self, system: System, control: Any, s: Array, paths: Paths, spacing: Array, memory: Array) -> tuple:
        if self.update == "variance":
            return variance_update(system, control, s, paths, spacing), memory
        if self.own:
            return self.own(system.model, control, paths, self.damping), memory
        # The paper's a = ½ makes S10 into S11, so that is the full step.
        return remembering_update(system, control, paths, 2 * (self.damping or 0.5), memory)

    def step(self, system: System, s: Array, control: Control, rows: Rows, memory: Array) -> tuple[Array, Array, Array]:
        """The next parameters and memory, and the round's `History` with its change among neighbouring clones."""
        records, steps, clock = rows.records, rows.steps.astype(float), system.clock(s)
        log_weights = rows.log_weights + (records.log_growth - records.log_growth.mean())[:, None]
        configs = rows.configs.astype(rows.last.configs.dtype)
        paths = Paths(configs, log_weights - log_weights.mean(), records.ancestors)
        # The second half is nearer the steady state. Its sums along lineages show the variance of the slow modes too.
        late = slice(len(steps) // 2, None)
        growth = (records.log_growth + rows.log_weights.mean(axis=1))[late].sum() / steps[late].sum()
        totals = sum_along(records.ancestors[late], log_weights[late])[1]
        variance = totals.var() / steps[late].sum() if self.hold else records.spread.sum() / steps.sum()
        step_rate = clock.step_rate(clock.scgf(growth))
        improved, memory = self._improve(system, control, s, paths, steps[0] / step_rate, memory)
        (before, build), after = flatten(control), flatten(improved)[0]

        def effects(parameters: Array, config: Array) -> tuple[Array, Array]:
            return build(parameters)(config), system.steering(build(parameters), config)

        both = jax.vmap(jax.vmap(effects, (None, 0)), (0, None))(jnp.stack([before, after]), rows.last.configs)
        changes, steering = ((new - old) / 2 for old, new in both)
        # Clones that nearly all wait in one state show no change in U, however much their way out of it has changed.
        rates = jax.vmap(lambda config: system.events(s, config).rates)(rows.last.configs)
        steering = steering.reshape(len(rates), -1)
        by_move = jnp.sqrt(jnp.average(steering**2, weights=jnp.broadcast_to(rates, steering.shape)))
        spreads = jnp.maximum(jnp.stack([changes.std(), jnp.diff(changes).std() / 2**0.5]), by_move)
        return after, memory, jnp.stack([clock.scgf(growth), variance * step_rate, *spreads])


def has_worsened(history: np.ndarray) -> bool:
    """Whether an earlier control beats the latest both in its variance and in its growth, which bounds G from below.

    The variance alone also rises when the clones find a phase that they had missed.
    """
    (*earlier, latest), (*variances, variance) = history.T[:2]
    return bool(np.any((np.array(earlier) > latest) & (WORSE * np.array(variances) < variance)))


def has_settled(history: np.ndarray, linear: bool, affordable: float = 0) -> bool:
    """Whether the control has stopped changing, or has reached the floor set by the noise of learning.

    Under that noise it may still be reaching out to rarer configurations, so it goes on if rounds are `affordable`.
    """
    if len(history) < (FEWEST_ROUNDS if linear else FEWEST_NONLINEAR_ROUNDS):
        return False
    _, variance, change = history.T
    small = len(history) >= np.clip(affordable, 2 * FEWEST_ROUNDS, MOST_ROUNDS / 2) and change[-3:].max() < 6 * SETTLED
    at_floor = small and change[-1] > change[-3] / 1.5
    improving = variance[-1] < variance[-2] / 1.5 and variance[-1] > 1e-4 * variance[0]
    improving |= has_worsened(history) and change[-1] > SETTLED / 4
    return (change[-2:].max() < SETTLED or at_floor) and not improving or len(history) >= MOST_ROUNDS
