"""From the pool of starts to populations that can be measured, and to the control under which to measure them.

A population begins from each kind of start, under each control that competes. Strata let it keep every phase that it
meets, so its growth is a lower bound on G that no later population may fall below.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxfa.analysis.diagnosis import FEW
from jaxfa.analysis.estimators import RELAXED
from jaxfa.analysis.pooling import critical, pool
from jaxfa.analysis.series import Underrated
from jaxfa.core.custom import as_potential
from jaxfa.core.genealogy import whole_lines
from jaxfa.core.measures import Measure
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.errors import RunError
from jaxfa.host.journal import Journal, stacked
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.learning import Learned
from jaxfa.runs.settings import CALL_WORK, POPULATIONS, ROWS, SHARE
from jaxfa.runs.starts import PATIENCE, Starts, drawn, first_interval, longest_call
from jaxfa.runs.underrated import underrated

QUIETER = 16.0  # a ratio of variances, so of 4 in the errors, which the noise of a short run does not explain


class Settling(NamedTuple):
    """The first axis of each array is the kind of start."""

    configs: np.ndarray
    log_weights: np.ndarray
    intervals: np.ndarray
    rows: np.ndarray  # [row]: the steps, the log growth, and the mean and the variance of the order parameter


class Settled(NamedTuple):
    configs: np.ndarray  # [population, clone], equally weighted
    parameters: np.ndarray
    bound: float  # on G, from below
    time: float  # that each population took
    coexisting: bool  # whether some stayed in different phases, and grew alike
    lift: float  # as in `Shape`
    underrated: Underrated


class _Verdict(NamedTuple):
    """What the later half of the rows says."""

    sources: np.ndarray  # for each population: itself, or the winner if it is stuck in a losing phase
    coexisting: bool
    is_on_its_way: bool  # whether the least active start is still spreading, with some of its weight left behind
    bound: float
    ceiling: float  # the growth rate that the winner does not exceed
    noise: float  # the variance of its log growth in a step

    @property
    def is_final(self) -> bool:
        """Whether waiting longer would change nothing."""
        return not (self.coexisting or self.is_on_its_way)


def _verdict(engine: Engine, state: Settling) -> _Verdict:
    steps, growth, means, variances = np.moveaxis(state.rows[:, state.rows.shape[1] // 2 :], -1, 0)
    rates, n = growth / steps, steps.shape[1]
    batches = rates.reshape(len(rates), 8, -1).mean(axis=2).T
    # A population also gains or loses a factor of order 1 as it forgets its start.
    margins = critical(len(batches) - 1) * pool(batches).error + 1 / (2 * steps.sum(axis=1))
    # While it is still forgetting, its growth falls from one quarter to the next.
    lower = np.minimum(rates.mean(axis=1), rates[:, n // 2 :].mean(axis=1)) - 2 * margins
    # While the least active start is still spreading, it can outgrow G for as long as it takes to fill the system.
    way = np.sign(means[1].mean() - means[0].mean()) * means[0]
    if is_spreading := way[: n // 4].max() < way[-(n // 4) :].min():
        lower[0] = -np.inf
    orders, width, best = means.mean(axis=1), np.sqrt(variances.mean(axis=1)), np.argmax(rates.mean(axis=1) - margins)
    # Lineages that end in the other phase make their population wide, so there the narrowest sets the scale.
    reach = 2 * width.min() if engine.settings.control is None else width + width[best]
    apart = np.abs(orders - orders[best]) > reach + 1e-6 * abs(orders[best])
    lost = apart & (rates[best].mean() - rates.mean(axis=1) > np.hypot(margins, margins[best]))
    is_on_its_way = is_spreading and not lost[0] and width[0] > 2 * width.min()
    bound, ceiling = (float(engine.clock.scgf(x)) for x in (lower.max(), rates[best].mean() + margins[best]))
    if _duration(engine, state) < RELAXED * engine.settings.system.memory:
        # A start can outgrow G for as long as it is remembered, by a factor that is exponential in the system's size.
        bound = -np.inf
    sources, noise = np.where(lost, best, np.arange(len(lost))), float(rates[best].var() * steps[best].mean())
    return _Verdict(sources, bool(np.any(apart & ~lost)), bool(is_on_its_way), bound, ceiling, noise)


def _settle(engine: Engine, starts: Starts, journal: Journal, name: str, most_rounds: float) -> Settling:
    """Go on, a crossing time a round, while populations that grow alike are in different phases, or between two."""
    settings, clones, count = engine.settings, starts.configs.shape[1], round(SHARE * ROWS)
    cheap = SHARE * CALL_WORK / (clones * settings.work.sweep * settings.work.event) * starts.sweep_time
    allowed = max(SHARE * 2 * (settings.time or np.inf), cheap) / POPULATIONS
    duration = min(max(starts.crossing_time * min(most_rounds, 1), starts.sweep_time), allowed / 2)
    longest = longest_call(engine, starts.sweep_time, clones) // (2 * POPULATIONS)
    steps = max(1, min(round(duration * engine.clock.rate / count), longest))
    shortest = max(1, first_interval(engine, starts.sweep_time) / 2)

    def advance(kind: int, state: Settling) -> Settling:
        strata = starts.strata(clones, kind)
        schedule = Schedule(count, steps, state.intervals[kind], True, strata=strata, shortest=shortest)
        population = Population(state.configs[kind], state.log_weights[kind])
        rows = engine.fetch(population, (Stream.SETTLING, kind, state.rows.shape[1]), schedule)
        orders, shares = np.array([engine.order(row) for row in rows.configs[1:]]), softmax(rows.log_weights, axis=1)
        means = np.sum(shares * orders, axis=1)
        variances = np.sum(shares * (orders - means[:, None]) ** 2, axis=1)
        if settings.control is None:
            # Without a control even an inactive trajectory ends active, so only its early ancestors show its phase.
            ancestral = np.take_along_axis(orders, whole_lines(rows.records.ancestors)[1:], axis=1) @ shares[-1]
            means = np.repeat(ancestral[: count // 2], 2)
        new = np.column_stack([rows.steps, rows.records.log_growth, means, variances])
        return Settling(rows.last.configs, rows.last.log_weights, rows.interval, np.r_[state.rows[kind], new])

    def step(state: Settling) -> Settling | None:
        done = state.rows.shape[1] // count
        is_spent = done >= most_rounds or done * duration >= allowed or engine.deadline.is_half_over()
        if done and (is_spent or _verdict(engine, state).is_final):
            return None
        engine.report("comparing starts", 0.2)
        return stacked(engine.each(lambda kind: advance(kind, state), POPULATIONS))

    intervals = np.full(POPULATIONS, 2.0 * shortest)
    first = Settling(starts.configs, np.zeros((POPULATIONS, clones)), intervals, np.zeros((POPULATIONS, 0, 4)))
    return journal.loop(name, Settling, lambda: first, step)


def _duration(engine: Engine, state: Settling) -> float:
    return float(state.rows[0, :, 0].sum() / engine.clock.rate)


def _survivors(state: Settling, sources: np.ndarray) -> np.ndarray:
    return drawn(Population(state.configs, state.log_weights), state.configs.shape[1])[sources]


def _lift(engine: Engine, starts: Starts, plain: np.ndarray, are_unsettled: bool) -> float:
    """`Shape.lift`, from populations that ran with U = 0. It is infinite if the control hides a whole phase.

    Populations that agree in their growth and their order, and yet span most of the range of U, have broken a symmetry.
    One that the model declares does no harm.
    """
    if not engine.settings.measures:
        return 1.0
    halves = np.array([engine.potential(configs) for configs in plain]) / 2
    span = np.ptp([engine.potential(configs) for configs in starts.configs]) / 2
    if not are_unsettled and np.ptp(halves.mean(axis=1)) > max(span / 2, np.log(FEW)):
        imaged = engine.at(measures=(Measure("potential", engine.settings.control, ()),))
        if np.ptp([imaged.sample((Stream.SAMPLING,), configs)[:, 0].mean() for configs in plain]) > span:
            return np.inf
    return np.exp(min(np.quantile(halves, 0.99) + np.logaddexp.reduce(-halves.ravel()) - np.log(halves.size), 99))


def settle(engine: Engine, starts: Starts, learned: Learned, journal: Journal, name: str) -> Settled:
    """U = 0 competes with a control that was learned, which can suit typical clones and hide rare ones that matter."""
    engine, settings = engine.under(learned.parameters), engine.settings
    state = _settle(engine, starts, journal, f"{name}/learned", PATIENCE)
    verdict = _verdict(engine, state)
    bound = max(verdict.bound, *(engine.events(kind).bound.max() for kind in starts.configs))
    bound, lift, missed = max(bound, settings.system.known_bound(engine.s)), 1.0, Underrated()
    if len(learned.history) and settings.iterations is None and as_potential(engine.settings.control).neutral():
        neutral = engine.under(0 * learned.parameters)
        try:
            rival = _verdict(neutral, ends := _settle(neutral, starts, journal, f"{name}/rival", 2 * SHARE))
            lift = _lift(engine, starts, plain := _survivors(ends, rival.sources), rival.coexisting)
            planned = settings.time or settings.effort * settings.usual_events / settings.work.sweep * starts.sweep_time
            missed = underrated(engine, plain, max(verdict.ceiling, bound), _duration(engine, state), planned)
        except RunError:  # as when every clone of an absorbing model dies, or one outgrows the bounds
            rival = verdict
        bound = max(bound, rival.bound)
        is_quieter = QUIETER * rival.noise < verdict.noise and rival.ceiling > verdict.bound
        if rival.bound > verdict.ceiling or is_quieter:
            engine, state = neutral, _settle(neutral, starts, journal, f"{name}/neutral", PATIENCE)
            verdict, lift, missed = _verdict(engine, state), 1.0, Underrated()
    time, sources = _duration(engine, state), verdict.sources
    # With no weights no start can lose, and the least active ones may just not have had the time to catch up.
    if is_early := engine.is_unweighted and time < 2 * starts.crossing_time:
        sources[0] = 1
    is_coexisting = verdict.coexisting and not is_early
    return Settled(
        _survivors(state, sources), engine.parameters, float(bound), time, is_coexisting, float(lift), missed
    )
