"""Order parameters for a model that names none, and the trial that picks one."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfa.core.rows import Schedule
from jaxfa.core.system import System, own_order
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.settings import ROWS
from jaxfa.runs.starts import Starts, unbiased


def turned(system: System, config: Array) -> Array:
    """The search for a second phase goes down the order parameter, and with this one it goes up."""
    return -system.order(config)


def count(system: System, config: Array) -> Array:
    return config.sum()


ORDERS = own_order, count


class Choice(NamedTuple):
    number: int  # among the `ORDERS`


def choose_order(engine: Engine, starts: Starts) -> Choice:
    """The one that moves most smoothly while the second phase gives way to the typical one.

    Each makes that whole way. So the least sum of squared changes, in units of it, means little noise and no leap.
    """
    if engine.settings.system.names_its_order:
        return Choice(0)
    plain = unbiased(engine)
    rows = int(np.clip(starts.crossing_time / starts.sweep_time, 1, ROWS // 8))
    schedule = Schedule(rows, max(1, round(starts.sweep_time * plain.clock.rate)), hold=1)
    configs, noises = plain.fetch(starts.configs[0], (Stream.SEARCH, 3), schedule).configs, []
    for order in ORDERS:
        values = np.array([plain.at(order=order).order(row) for row in (*configs, starts.configs[1])])
        way, noise = abs(values[-1].mean() - values[0].mean()), np.sum(np.diff(values[:-1], axis=0) ** 2)
        noises.append(noise / way**2 if way > 2 * values[-1].std() and noise else np.inf)
    # Two that differ only in their units tie, whatever the round-off.
    return Choice(int(np.argmax(np.less_equal(noises, 1.01 * min(noises)))))
