"""The pool of starts, which lie far apart, and the scales of time that they show."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxfa.compilation import compiling
from jaxfa.core.custom import as_potential
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.resampling import MOST_STRATA
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.errors import SettingError
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.settings import SHARE

CORES = 1 / 16, 7 / 8  # of the way from the least active configurations to typical ones. Any choice is unbiased
PER_STRATUM = 10  # clones
PATIENCE = 16  # sweeps for which the search for a second phase goes on at least, and for which a run waits for a move


class Starts(NamedTuple):
    # [kind, clone]: the least active, typical ones, and the emptier and the fuller half of those that roamed
    configs: np.ndarray
    orders: np.ndarray  # the mean order parameter of each kind
    spread: float  # of the order parameter among the typical ones
    sweep_time: float  # in which every part of a typical configuration moves once
    crossing_time: float  # in which one phase can invade the other, or 0 if the order parameter tells none apart

    def strata(self, clones: int, kind: int = 1) -> Strata:
        """From the least active to just past the typical ones, or on to this kind if it lies further."""
        way = np.sign(self.orders[1] - self.orders[0])
        beyond = max(self.spread, way * (self.orders[kind] - self.orders[1]))
        return strata_between(clones, self.orders[0], self.orders[1] + way * beyond)

    def way(self, orders: np.ndarray) -> np.ndarray:
        """From 0 at the least active configurations to 1 at typical ones."""
        return (orders - self.orders[0]) / (self.orders[1] - self.orders[0] or np.inf)

    def of(self, kind: int, clones: int) -> np.ndarray:
        return self.configs[kind, np.arange(clones) % self.configs.shape[1]]


def strata_between(clones: int, low: float, high: float) -> Strata:
    return Strata(1 if low == high else max(1, min(clones // PER_STRATUM, MOST_STRATA)), float(low), float(high))


def first_interval(engine: Engine, sweep_time: float) -> float:
    """Steps between resamplings until they are tuned: as few as an interval costs anyway."""
    work = engine.settings.work
    return float(np.clip(sweep_time * engine.clock.rate * work.interval / work.sweep, 1, MAX_STEPS))


def longest_call(engine: Engine, sweep_time: float, clones: int) -> int:
    """The most steps that typical clones should take in one call."""
    return engine.longest_call(engine.settings.work.sweep / (sweep_time * engine.clock.rate), clones)


def drawn(population: Any, clones: int) -> np.ndarray:
    """Equally weighted configurations at the quantiles of the weights, for one population or for each of several."""
    if population.log_weights.ndim > 1:
        return np.array([drawn(Population(*each), clones) for each in zip(*population, strict=True)])
    reached = np.cumsum(softmax(population.log_weights.astype(float)))
    return population.configs[np.searchsorted(reached, (np.arange(clones) + 0.5) / clones)]


def tilted_rates(engine: Engine, configs: np.ndarray) -> np.ndarray:
    """The rate of each kind of event in each configuration, with U = 0."""
    events = engine.events(configs)
    return events.rates * np.exp(np.minimum(events.log_gains, 600))


def unbiased(engine: Engine) -> Engine:
    """The model's own dynamics, on the same compiled loop if the control has a neutral form."""
    control = engine.settings.control
    return engine.at(0.0, control=None if control is None else as_potential(control).neutral())


def _search_ends(plain: Engine, configs: np.ndarray, sweep_time: float, budget: float) -> list[np.ndarray]:
    """Let strata lead the clones down the order parameter, until they have not got lower for a while."""
    population = Population(configs, np.zeros(len(configs)))
    interval, sweep = first_interval(plain, sweep_time), sweep_time * plain.clock.rate
    order, lowest, elapsed, improved, alive = plain.order(configs), configs, 0, 0, np.ones(len(configs), bool)
    least = order.min()
    while elapsed < min(budget, max(2 * improved, PATIENCE * sweep)):
        weights = softmax(population.log_weights)
        high = weights @ order + np.sqrt(weights @ (order - weights @ order) ** 2)
        steps = int(np.clip(max(sweep, elapsed / 4) / 8, 1, MAX_STEPS))
        strata = strata_between(len(configs), least - (high - least) / 4, high)
        rows = plain.fetch(population, (Stream.SEARCH, 0, elapsed), Schedule(8, steps, interval, True, strata=strata))
        population, interval, elapsed = rows.last, float(rows.interval), elapsed + 8 * steps
        # A clone that has only just frozen is still there, and is no start.
        order, alive = plain.order(population.configs), plain.events(population.configs).rates.any(axis=1)
        if (reached := order[alive].min()) <= least or lowest is configs:
            improved = elapsed if reached < least else improved
            least, lowest = reached, population.configs[alive & (order == reached)]
    typical = drawn(Population(*(part[alive] for part in population)), len(configs))
    return [lowest[np.arange(len(configs)) % len(lowest)], typical]


def _crossing_steps(plain: Engine, ends: list[np.ndarray], sweep: float, budget: float) -> float:
    """Follow clones from both ends, until the two have closed half of their gap in the order parameter."""
    second = np.arange(len(ends[0])) % 2
    configs, elapsed, closed = np.array(ends)[second, np.arange(len(second))], 0, 0.0

    def gap() -> float:
        return np.subtract(*(plain.order(configs)[second == half].mean() for half in (0, 1)))

    first = gap()
    while first and closed < 1 / 2 and elapsed < budget:
        steps = max(1, round(min(max(sweep, elapsed / 2), budget - elapsed)))
        configs = plain.fetch(configs, (Stream.SEARCH, 1, elapsed), Schedule(1, steps, hold=1)).last.configs
        elapsed, closed = elapsed + steps, min(1 - gap() / first, 1)
    # A bias slows the fronts down, and one that has hardly moved cannot be extrapolated far.
    return 2 * elapsed / max(closed, SHARE)


def _pace(plain: Engine, configs: np.ndarray) -> tuple[float, float]:
    """The time of a sweep with no bias, and the steps that a search may take."""
    settings = plain.settings
    sweep_time = settings.work.sweep / plain.events(configs).rates.sum(axis=1).mean()
    longest = longest_call(plain, sweep_time, settings.learners)
    return sweep_time, min(longest, SHARE * (settings.time or np.inf) * plain.clock.rate)


def starts_from(engine: Engine, kinds: np.ndarray, usual: np.ndarray) -> Starts:
    """The scales of a pool. The `usual` configurations set the time of a sweep."""
    plain, rate = unbiased(engine), tilted_rates(engine, usual).sum(axis=1).mean()
    (plain_sweep, budget), sweep_time = _pace(plain, usual), engine.settings.work.sweep / rate
    orders, sweep = np.array([plain.order(kind) for kind in kinds]), plain_sweep * plain.clock.rate
    most = engine.settings.system.longest_crossing * sweep
    steps = min(_crossing_steps(plain, [*kinds[:2]], sweep, min(budget, most)), most)
    crossing_time = steps / sweep * sweep_time * (np.ptp(orders[:2].mean(axis=1)) > 0)
    return Starts(kinds, orders.mean(axis=1), orders[1].std(), sweep_time, crossing_time)


def find_starts(engine: Engine, meanwhile: Callable[[np.ndarray], None] = lambda _: None) -> Starts:
    """The model is checked first. While the loop compiles, `meanwhile` may compile other code for typical clones."""
    settings, clones, plain = engine.settings, engine.settings.learners, unbiased(engine)
    settings.system.check(configs := engine.starts((Stream.START, 1), np.full(clones, np.nan)))
    rate, floats = tilted_rates(engine, configs).sum(axis=1).mean(), np.finfo(engine.arguments[1].dtype)
    if not floats.tiny ** (1 / 3) < rate < floats.max ** (2 / 3):
        cause = f"at s = {engine.s:g} this model moves at rate {rate:.3g}, beyond the reach of {floats.dtype}"
        raise SettingError("s", cause)
    compiled, arguments = plain.call(configs, (), Schedule(0, 0))
    with compiling(compiled.lower(*arguments)):
        meanwhile(configs)
        moves = SHARE * engine.call_work / (clones * settings.work.roaming)
        roamed = engine.roamed((Stream.START, 2), configs, int(moves) + 1)
    if settings.system.confines:
        ends = [engine.starts((Stream.START, 0), np.zeros(clones)), configs]
    else:
        ends = _search_ends(plain, configs, *_pace(plain, configs))
    ranked = roamed[np.argsort(roamed.reshape(clones, -1).sum(axis=1), kind="stable")]
    kinds = np.array([*ends, *np.split(np.repeat(ranked, 2, axis=0), 2)])
    return starts_from(engine, kinds, configs)


def least_relaxation(rates: np.ndarray, sweep_time: float) -> float:
    """A sweep, or the median wait for an allowed move if that is longer. The roaming starts stand for rarer moves.

    A few fast moves can make all the events of a sweep while the rest stands still. Their noise also hides the slower
    ones from the measured relaxation time.
    """
    usual = np.sort(rates[rates * sweep_time * PATIENCE > 1])
    return max(sweep_time, 1 / usual[len(usual) // 2]) if len(usual) else sweep_time
