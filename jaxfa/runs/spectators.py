"""Parts of a configuration that stay frozen in a run, and that change nothing in how the rest moves.

The last spin of an open East lattice is one. A trajectory grows alike whichever state it has, so selection cannot weigh
the two, and every population may keep the one with which it began.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.analysis.diagnosis import FEW
from jaxfa.compilation import SOON_COMPILED, Compiled
from jaxfa.core.system import System
from jaxfa.runs.engine import Engine, Stream

TRIED = 8  # clones on which each frozen move is forced


def _forced(system: System, s: Array, configs: Array, moves: Array) -> tuple[Array, Array]:
    """For each move, what it makes of the first configuration, and whether it leaves the events of all as they were."""
    events = jax.vmap(lambda config: system.events(s, config))

    def one(move: Array) -> tuple[Array, Array]:
        after = jax.vmap(system.forced, (0, None))(configs, move)
        alike = jax.tree.map(lambda a, b: jnp.all(a == b), events(configs), events(after))
        return after[0], jnp.array(alike).all() & jnp.any(after[0] != configs[0])

    return lax.map(one, moves)


_forced_soon = Compiled(_forced, SOON_COMPILED)


def unweighed(engine: Engine, configs: np.ndarray) -> np.ndarray:
    """For each sampled entry, how far such parts could move it from its value among these clones."""
    is_frozen = np.sum(engine.events(configs).rates > 0, axis=0) < min(FEW, len(configs) / TRIED)
    found = np.zeros(engine.settings.entries)
    if not engine.settings.measures or not is_frozen.any():
        return found
    tried = configs[np.linspace(0, len(configs) - 1, TRIED, dtype=int)]
    after, is_idle = jax.device_get(_forced_soon(*engine.arguments[:2], tried, np.arange(len(is_frozen))))
    if not len(changed := after[is_frozen & is_idle]):
        return found

    def sampled(config: np.ndarray) -> np.ndarray:
        """Always with the same shape and key, so that only the move differs."""
        return engine.sample((Stream.SAMPLING,), np.resize(config, configs.shape))

    before = sampled(tried[0])
    for config in changed:
        found += np.abs((sampled(config) - before).mean(axis=0)) / 2
    return found
