"""The model's own scales of time, measured before a run, from which the lengths of its stages follow."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxfa.cloning.rows import Schedule
from jaxfa.errors import SettingError
from jaxfa.models.base import Model
from jaxfa.models.validation import check_model
from jaxfa.potentials.custom import as_potential
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.settings import FEWEST_LEARNERS, ROWS

MARGIN = 2  # a bias slows the fronts down
LEAST_CLOSED = 1 / 8  # bounds the extrapolation where a front has hardly moved
LEAD = ROWS // 2  # rows of soft selection before a round's first snapshot


class Scales(NamedTuple):
    sweep_time: float  # in which a typical configuration makes one jump per site
    crossing: float  # sweeps in which one phase can invade the other, or 0 if the model knows no phases
    contrast: float  # the escape rate of the least active start, over a typical one


def _crossing(plain: Engine) -> tuple[float, float]:
    """Follow the least active starts beside typical ones with no bias, until half of their lag in activity is gone."""
    settings = plain.settings
    clones = max(settings.learners, FEWEST_LEARNERS)
    typical = np.arange(clones) % 2 == 0
    configs, rates = jax.device_get(plain.starts((Stream.SCALES, 0, 0), np.where(typical, np.nan, 0)))
    rate, least = (float(rates[half].mean()) for half in (typical, ~typical))
    sweep, gap = settings.size / rate * plain.clock_rate, 1 - least / rate
    budget = min(plain.longest_call(rate / plain.clock_rate, clones), (settings.time or np.inf) * plain.clock_rate / 8)
    elapsed, middle, closed = 0, 0.0, 0.0
    while gap > 0 and closed < 1 / 2 and elapsed < budget:
        steps = max(1, round(min(max(sweep, elapsed / 2), budget - elapsed)))
        rows = plain.fetch(configs, (Stream.SCALES, 1, elapsed), Schedule(1, steps, hold=1))
        usual, confined = (rows.records.jumps[0, half].mean() + 1 / clones for half in (typical, ~typical))
        configs, middle, elapsed = rows.last, elapsed + steps / 2, elapsed + steps
        closed = min(1 - (1 - confined / usual) / gap, 1)
    return MARGIN * middle / sweep / max(closed, LEAST_CLOSED), least / rate


def measure_scales(engine: Engine) -> Scales:
    """The scales at the engine's field. The model is checked first."""
    settings = engine.settings
    configs, rates = jax.device_get(engine.starts((Stream.START, 0, 0), np.full(settings.learners, np.nan)))
    check_model(engine.model, configs)
    if not 1e-12 < (rate := rates.mean(dtype=float)) < 1e25:
        raise SettingError("s", f"at s = {engine.s:g} this model jumps at rate {rate:.3g}, beyond the reach of float32")
    if type(engine.model).confined is Model.confined:
        return Scales(settings.size / rate, 0.0, 1.0)
    neutral = None if settings.control is None else as_potential(settings.control).neutral()
    plain = Engine(dataclasses.replace(settings, control=neutral), 0.0, engine.key_data, engine.mesh)
    return Scales(settings.size / rate, *_crossing(plain))


def row_steps(engine: Engine, scales: Scales, sweeps: float = 0) -> int:
    """Steps between the snapshots of a round: at least `sweeps`, half a sweep, and enough for a crossing a round."""
    sweep = scales.sweep_time * engine.clock_rate
    longest = engine.longest_call(engine.settings.size / sweep, engine.settings.learners) // 64
    return max(1, min(round(max(sweeps, 1 / 2, scales.crossing / ROWS) * sweep), longest))
