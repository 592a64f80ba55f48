"""Setting the domain control's weight for one phase against the other.

Learning's short rounds get the slope of g nearly right, but its small errors add up across a long ring, until one
phase has few of the clones. Only a run as long as the relaxation time can see that.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxfa.feedback.balance import balancing_change, shifted
from jaxfa.potentials.domain import DomainPotential
from jaxfa.runs.engine import Engine
from jaxfa.runs.journal import Journal
from jaxfa.runs.rounds import ROWS, cloning_round, steps_per_row
from jaxfa.runs.settings import MAX_ITERATIONS

SHORTEST_RING = 54  # for FA at c = 0.3, balancing gains nothing at L = 48 and much at L = 60
SWEEPS_PER_SITE = 0.28  # in a row
SHARE = 1 / 4  # of a measuring run of given length, that a round may take
TWO_PHASES = 0.1  # spread of the order parameter over the clones, below which they are all in one phase
BALANCED = 0.3  # change in U/2 across the population that is not worth making
MOST_ROUNDS = 3

_change = eqx.filter_jit(balancing_change)


class Balancing(NamedTuple):
    shift: float  # added to U of the inactive phase
    rounds: int  # that may still be made
    configs: np.ndarray
    interval: float


def balance(
    engine: Engine, configs: np.ndarray, time: float | None, sweep_time: float, journal: Journal, name: str
) -> DomainPotential:
    """The engine's control, with the phases balanced. `configs` are the clones that learned it."""
    control = engine.control
    assert isinstance(control, DomainPotential)
    order = shifted(DomainPotential.zero(control.L, control.d), 1.0)
    if control.L < SHORTEST_RING or engine.potential(order, configs).std() < TWO_PHASES:
        return control
    sweeps = min(SWEEPS_PER_SITE * control.L, SHARE * (time or np.inf) / (ROWS * sweep_time))
    steps = steps_per_row(engine, sweep_time, sweeps)

    def step(state: Balancing) -> Balancing | None:
        if state.rounds == 0:
            return None
        current = engine.under(shifted(control, state.shift))
        run = cloning_round(current, state.configs, 2 * MAX_ITERATIONS + state.rounds, steps, state.interval)
        orders = np.array([engine.potential(order, np.asarray(row)) for row in run.paths.configs], engine.float)
        change = float(_change(orders, run.paths.ancestors, ROWS // 4))
        if abs(change) * orders.std() / 2 < BALANCED:
            return state._replace(rounds=0)
        return Balancing(state.shift + change, state.rounds - 1, np.array(run.paths.configs[-1]), run.interval)

    found = journal.loop(name, Balancing, lambda: Balancing(0.0, MOST_ROUNDS, configs, 1.0), step)
    return shifted(control, found.shift)
