"""The model's two extremes and its scales of time, measured before a run. The lengths of its stages follow."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jaxfa.compilation import compiling
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.resampling import MOST_STRATA
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.validation import check_model
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.settings import FEWEST_LEARNERS, ROWS, Settings

MARGIN = 2  # a bias slows the fronts down
LEAST_CLOSED = 1 / 8  # bounds the extrapolation where a front has hardly moved
LEAD = ROWS // 2  # rows of soft selection before a round's first snapshot
PER_STRATUM = 10  # clones
CORES = 1 / 16, 7 / 8  # on the way from the least active configurations to typical ones. Any choice is unbiased
CHEAP_ROUND = 5e8  # `Kernel.cost` of a round of learning that any job can afford, as compiling costs more
PATIENCE = 16  # sweeps for which the search for a second phase goes on at least


class Scales(NamedTuple):
    sweep_time: float  # in which a typical configuration makes one jump per site
    crossing: float  # sweeps in which one phase can invade the other, or 0 if the order parameter tells none apart
    ends: np.ndarray  # [2, clone]: the least active configurations, and typical ones
    orders: np.ndarray  # the mean order parameter of each, and its standard deviation in the second
    scouts: np.ndarray  # the typical ones, or if some moves are too slow to wait for, whatever those lead to

    @property
    def crossing_time(self) -> float:
        return self.crossing * self.sweep_time

    @property
    def has_scouts(self) -> bool:
        return not np.array_equal(self.scouts, self.ends[1])

    def strata(self, clones: int, beyond: float = 0.0) -> Strata:
        """From one end to just past the other, or on to this far `beyond` it."""
        least, typical, spread = self.orders
        way = np.sign(typical - least)
        return strata_between(clones, least, typical + way * max(spread, way * beyond))

    def phase(self, order: np.ndarray) -> np.ndarray:
        """0 or 1 for an order parameter near either end, and -1 in between, where the tails of both phases lie."""
        way = (order - self.orders[0]) / (self.orders[1] - self.orders[0] or 1)
        return np.where(way <= CORES[0], 0, np.where(way >= CORES[1], 1, -1))

    def start(self, phase: int, clones: int) -> np.ndarray:
        return self.ends[phase, np.arange(clones) % self.ends.shape[1]]


def strata_between(clones: int, low: float, high: float) -> Strata:
    return Strata(1 if low == high else min(clones // PER_STRATUM, MOST_STRATA), low, high)


def first_interval(sweep: float, sites: int) -> float:
    """Steps between stratified resamplings until they are tuned, given those of a sweep: a few jumps' worth."""
    return max(1.0, 8 * sweep / sites)


def drawn(population: Any, clones: int) -> np.ndarray:
    """Equally weighted configurations at the quantiles of a population's weights."""
    reached = np.cumsum(softmax(population.log_weights.astype(float)))
    return population.configs[np.searchsorted(reached, (np.arange(clones) + 0.5) / clones)]


def _search_ends(plain: Engine, configs: np.ndarray, sweep: float, budget: float) -> np.ndarray:
    """Let strata lead the clones down the order parameter, until they have not got lower for a while."""
    population: Any = Population._make((configs, np.zeros(len(configs))))
    interval = first_interval(sweep, plain.settings.size)
    order, lowest, elapsed, improved = plain.order(configs), configs, 0, 0
    least = order.min()
    while elapsed < min(budget, max(2 * improved, PATIENCE * sweep)):
        weights = softmax(population.log_weights)
        typical = weights @ order
        high = typical + np.sqrt(weights @ (order - typical) ** 2)
        steps = int(np.clip(max(sweep, elapsed / 4) / 8, 1, MAX_STEPS))
        schedule = Schedule(
            8, steps, interval, tune=True, strata=strata_between(len(configs), least - (high - least) / 4, high)
        )
        rows = plain.fetch(population, (Stream.SCALES, 2, elapsed), schedule)
        population, interval, elapsed = rows.last, float(rows.interval), elapsed + 8 * steps
        order = plain.order(population.configs)
        # A clone that has only just frozen is still there, and is no start.
        living = np.where(plain.escape_rates(population.configs) > 0, order, np.inf)
        if living.min() <= least or lowest is configs:
            improved = elapsed if living.min() < least else improved
            least, lowest = living.min(), population.configs[living == living.min()]
    alive = plain.escape_rates(population.configs) > 0
    typical = drawn(Population(*(part[alive] for part in population)), len(configs))
    return np.array([lowest[np.arange(len(configs)) % len(lowest)], typical])


def _crossing(plain: Engine, ends: np.ndarray, sweep: float, budget: float) -> float:
    """Follow clones from both ends, until the two have closed half of their gap in the order parameter."""
    second = np.arange(ends.shape[1]) % 2
    configs, elapsed, closed = ends[second, np.arange(len(second))], 0, 0.0

    def gap() -> float:
        return np.subtract(*(plain.order(configs)[second == half].mean() for half in (0, 1)))

    first = gap()
    while first and closed < 1 / 2 and elapsed < budget:
        steps = max(1, round(min(max(sweep, elapsed / 2), budget - elapsed)))
        configs = plain.fetch(configs, (Stream.SCALES, 1, elapsed), Schedule(1, steps, hold=1)).last.configs
        elapsed, closed = elapsed + steps, min(1 - gap() / first, 1)
    return MARGIN * elapsed / sweep / max(closed, LEAST_CLOSED)


def measure_scales(engine: Engine, meanwhile: Callable[[Engine, np.ndarray], None] = lambda *_: None) -> Scales:
    """The scales at the engine's field. The model is checked first. Only the sweep time feels the bias.

    The first run takes long to compile, and `meanwhile` may compile other code for the configurations it is given.
    """
    settings, clones = engine.settings, max(engine.settings.learners, FEWEST_LEARNERS)
    configs = np.asarray(engine.starts((Stream.START, 0, 0), np.full(clones, np.nan)))
    check_model(engine.model, configs)
    if not 1e-12 < (rate := engine.escape_rates(configs).mean()) < 1e25:
        raise SettingError("s", f"at s = {engine.s:g} this model jumps at rate {rate:.3g}, beyond the reach of float32")
    plain = engine.unbiased()
    with compiling(plain.lower(configs)):
        meanwhile(engine, configs)
        plain.order(configs)
    sweep = settings.size / plain.escape_rates(configs).mean() * plain.clock_rate
    budget = min(plain.longest_call(settings.size / sweep, clones), (settings.time or np.inf) * plain.clock_rate / 8)
    if type(engine.model).confined is Model.confined:
        ends = _search_ends(plain, configs, sweep, budget)
    else:
        ends = np.array([jax.device_get(engine.starts((Stream.SCALES, 0, 0), np.zeros(clones))), configs])
    least, typical = map(plain.order, ends)
    orders = np.array([least.mean(), typical.mean(), typical.std()])
    crossing = _crossing(plain, ends, sweep, budget) if orders[0] != orders[1] else 0.0
    # Λ is twice the sum of the bounds on all rates. In a trap every move is slow, and so is the sweep.
    fast = plain.clock_rate * max(1 / sweep, 1 / (2 * settings.moves))
    if min(map(plain.slowest_rate, ends)) >= fast / PATIENCE:
        return Scales(settings.size / rate, crossing, ends, orders, ends[1])
    # Each scout is one try at a state that no run would reach, so a small population must not mean few tries.
    ends = ends[:, np.arange(max(clones, settings.usual_learners)) % clones]
    return Scales(settings.size / rate, crossing, ends, orders, plain.scouts(ends[1]))


def least_relaxation(engine: Engine, configs: np.ndarray, sweep_time: float) -> float:
    """A sweep, or the median wait for an allowed move if that is longer. Rare moves are left to the scouts.

    A few fast moves can make all the jumps of a sweep while the other sites stand still. Their noise also hides the
    slower ones from the measured relaxation time.
    """
    rates, increments = engine.moves(configs[:FEWEST_LEARNERS])
    rates = rates * np.exp(np.minimum(-engine.s * increments, 600))
    usual = np.sort(rates[rates * sweep_time * PATIENCE > 1])
    return max(sweep_time, 1 / usual[len(usual) // 2]) if len(usual) else sweep_time


def job_sweeps(engine: Engine, scales: Scales) -> float:
    """The measuring run's sweeps, of all its clones together. There is no telling how many an error will take."""
    settings = engine.settings
    if settings.error is not None:
        return math.inf
    return settings.clones * (
        settings.time / scales.sweep_time if settings.time else settings.usual_jumps / settings.size
    )


def clone_rows(settings: Settings) -> int:
    """The rows of one round, of all its clones together."""
    return (LEAD + ROWS) * settings.learners


def row_steps(engine: Engine, scales: Scales, sweeps: float = 0) -> int:
    """Steps between the snapshots of a round: at least `sweeps`, and half a sweep unless the job is too small.

    A round also holds a crossing, as far as a quarter of a usual measuring run allows.
    """
    settings, sweep = engine.settings, scales.sweep_time * engine.clock_rate
    crossing = min(scales.crossing / ROWS, settings.usual_jumps / (4 * (LEAD + ROWS) * settings.size))
    allowed = max(job_sweeps(engine, scales) / 2, CHEAP_ROUND / (settings.size * settings.cost))
    most = allowed / clone_rows(settings) if settings.time else math.inf
    longest = engine.longest_call(settings.size / sweep, settings.learners) // 64
    return max(1, min(round(max(sweeps, min(max(1 / 2, crossing), most)) * sweep), longest))
