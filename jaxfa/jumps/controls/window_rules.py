"""The paper's updates of a window control, S10 and S11, from the frequencies of windows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.core.genealogy import descendants
from jaxfa.jumps.controls.window import WindowPotential, change_matrix, flip_masks, move_window
from jaxfa.jumps.models.ring import RingModel, all_windows, window_codes
from jaxfa.learning.parameters import Paths, damped_solve, gram

PSEUDO_COUNT = 0.5  # added to every count, so that a window that was never seen gives a finite logarithm
PRIOR = 20.0  # in counts: an entry of φ that rests on fewer sightings than this is shrunk towards zero


def _counts(model: RingModel, d: int, configs: Array, weights: Array) -> Array:
    """Sightings of every window, at all sites (S8, S9). The weights are whole numbers, which add up in any order."""
    first, width = move_window(model, d)

    def one_time(row: tuple[Array, Array]) -> Array:
        codes = jax.vmap(lambda config: window_codes(config, first, width))(row[0])
        return jnp.zeros(2**width, int).at[codes].add(row[1].astype(int)[:, None]).astype(float)

    return lax.map(one_time, (configs, weights)).sum(axis=0) + PSEUDO_COUNT


def _moves(model: RingModel, d: int) -> tuple[np.ndarray, Array]:
    """For every window and kind of move: the window that it leads to, and its rate."""
    first, width = move_window(model, d)
    seen = all_windows(width)[:, -model.reach - first : model.reach - first + 1]
    return np.arange(2**width)[:, None] ^ flip_masks(model, first), model.rule(seen)[0]


def _project(model: RingModel, control: WindowPotential, table: Array, counts: Array) -> WindowPotential:
    """The true potential whose u_d is nearest to `table`, each entry weighted by the inverse of its variance.

    For d ≥ 2 a table from S10 or S11 is not the difference of any potential, and using it as it is would bias G.
    """
    after, rates = _moves(model, control.d)
    sightings = jnp.where(rates > 0, 1 / (1 / counts[:, None] + 1 / counts[after]) - PSEUDO_COUNT / 2, 0).ravel()
    design = jnp.asarray(change_matrix(model, control.d), float).reshape(len(sightings), -1)
    weighted = design * sightings[:, None]
    miss = jnp.where(rates > 0, table - control.change_table(model), 0).ravel()
    prior = PRIOR / (1 + jnp.mean(control.phi**2))
    pull = gram(weighted, miss) - prior * control.phi
    return WindowPotential(control.phi + damped_solve(gram(weighted, design), prior * jnp.eye(len(pull)), pull))


def fixed_point_update(model: RingModel, control: WindowPotential, paths: Paths) -> WindowPotential:
    """S11: u_d = -log[p_end(C') p_eq(C) / (p_end(C) p_eq(C'))], projected onto a potential.

    It holds only with detailed balance. `paths` must come from a resampled population under `control`.
    """
    counts = _counts(model, control.d, paths.configs[1:], jnp.ones(paths.ancestors.shape))
    after, rates = _moves(model, control.d)
    # With detailed balance, p_eq(C')/p_eq(C) is a move's rate over the rate of its reverse.
    back = jnp.take_along_axis(rates, jnp.asarray(after), axis=0)
    return _project(model, control, jnp.log(rates / back) - jnp.log(counts[after] / counts[:, None]), counts)


def lineage_update(
    model: RingModel, control: WindowPotential, paths: Paths, damping: Array | float = 0.5, lag: int = 16
) -> WindowPotential:
    """S10: u_d changes by -2a log[p_ave(C') p_end(C) / (p_ave(C) p_end(C'))], projected onto a potential.

    `damping` is a. p_ave counts each clone once for every descendant that it has `lag` rows later, so no detailed
    balance is needed. `paths` must come from a resampled population under `control`.
    """
    weights = descendants(paths.ancestors[1:], lag)
    configs = paths.configs[1 : len(weights) + 1]
    end, average = (_counts(model, control.d, configs, w) for w in (jnp.ones_like(weights), weights))
    after, _ = _moves(model, control.d)
    log_ratio = jnp.log(average / end)
    table = control.change_table(model) - 2 * damping * (log_ratio[after] - log_ratio[:, None])
    # A few prolific ancestors are worth far fewer independent sightings than their weights add up to.
    independent = (average - PSEUDO_COUNT) / jnp.mean(weights**2) + PSEUDO_COUNT
    return _project(model, control, table, independent)


def window_update(model: RingModel, control: WindowPotential, paths: Paths, damping: float | None) -> WindowPotential:
    """S10 if it has a damping, and otherwise S11."""
    if damping is None:
        return fixed_point_update(model, control, paths)
    return lineage_update(model, control, paths, damping)
