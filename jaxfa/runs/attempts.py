"""Measuring until the goal is met: going on for longer, or beginning again with longer blocks or more clones."""

import math
from collections.abc import Callable

import numpy as np

from jaxfa.analysis import checks
from jaxfa.analysis.estimators import Estimates, estimate_from
from jaxfa.errors import SettingError
from jaxfa.host.journal import Journal
from jaxfa.runs.engine import Engine
from jaxfa.runs.measuring import LONGEST_EXTENSION, Measuring, burn_in, measure_on, most_blocks, with_entries
from jaxfa.runs.scales import Scales, least_relaxation
from jaxfa.runs.settings import MAX_CLONES, check_memory

# A run whose time was left open is made again, longer, if it proves shorter than this many relaxation times.
ENOUGH_RELAXATION_TIMES = 50
PILOT = 1 / 8  # of a usual run, to begin with when an error is aimed at
# A run that stopped the moment that its error bar dipped below the goal would understate its error. So its length is
# fixed ahead from the blocks so far, with this margin, and the error is looked at again only at that end.
MARGIN = 1.3
MOST_GROWTH = 16  # of the number of blocks at one look. Beyond it, longer blocks are cheaper
MORE_CLONES, MOST_ATTEMPTS = 4, 6

Report = Callable[[str, float], None]


def shortfall(estimates: Estimates, error: float | None) -> float:
    """The factor by which a run should be longer in order to reach this error. It is 1 if round-off forbids that."""
    if error is None or not estimates.resolution < error < estimates.scgf_error:
        return 1.0
    return MARGIN * (estimates.scgf_error**2 - estimates.resolution**2) / (error**2 - estimates.resolution**2)


def lengthened(state: Measuring, factor: float) -> Measuring:
    blocks = math.ceil(factor * state.plan.blocks)
    return state._replace(plan=state.plan._replace(blocks=blocks, time=state.plan.time * blocks / state.plan.blocks))


def carry_on(
    engine: Engine,
    journal: Journal,
    name: str,
    attempt: int,
    start: Callable[[], Measuring],
    report: Report,
    is_final: Callable[[Measuring, Estimates], bool] = lambda *_: True,
) -> Measuring:
    """Measure to the end of the plan, and on to the error that is wanted if this attempt `is_final`."""

    def step(state: Measuring) -> Measuring | None:
        state = with_entries(state, engine.settings.entries)
        report("measuring", 0.3 + 0.7 * state.done / (state.plan.blocks * state.plan.intervals))
        following = measure_on(engine, attempt, state)
        if following is not None or engine.settings.error is None or len(state.series.ages) < state.plan.blocks:
            return following
        estimates = estimate_from(state.series)
        factor = min(shortfall(estimates, engine.settings.error), most_blocks(engine.settings) / state.plan.blocks)
        return lengthened(state, factor) if factor > 1 and is_final(state, estimates) else None

    return journal.loop(f"{name}/{attempt}/measuring", Measuring, start, step)


def _next_attempt(
    engine: Engine, scales: Scales, attempt: int, state: Measuring, estimates: Estimates
) -> tuple[Engine, float] | None:
    """The engine and the time with which to begin again, if that is better than to go on."""
    settings, time = engine.settings, state.plan.time
    if attempt + 1 == MOST_ATTEMPTS or engine.deadline.affordable_jumps(0) < 2 * state.series.jumps:
        return None
    if settings.error is None:
        short = settings.effort * ENOUGH_RELAXATION_TIMES * estimates.relaxation_time / estimates.time
        if settings.time is not None or attempt or short <= 1:
            return None
        return engine, time * min(2 * short, LONGEST_EXTENSION)
    least = least_relaxation(engine, state.configs, scales.sweep_time)
    if checks.check_length(estimates, least):
        return engine, time * LONGEST_EXTENSION
    factor = shortfall(estimates, settings.error)
    if checks.check_population(estimates, settings.clones, least):
        larger = engine.at(engine.s, clones=min(MORE_CLONES * settings.clones, MAX_CLONES))
        try:
            check_memory(larger.settings, engine.mesh.local_devices[0])
            return larger, time
        except SettingError:
            pass  # the warning stays, and asks for more clones
    if factor > min(MOST_GROWTH, most_blocks(settings) / state.plan.blocks):
        return engine, time * factor
    return None


def measure(
    engine: Engine,
    scales: Scales,
    configs: Callable[[], np.ndarray],
    journal: Journal,
    name: str,
    report: Report,
    settling_time: float = math.inf,
) -> Measuring:
    """The last attempt. The first starts from `configs`."""
    if engine.settings.error is not None:
        engine = engine.at(engine.s, effort=PILOT * engine.settings.effort)

    def attempt(engine: Engine, number: int, time: float | None, configs: Callable[[], np.ndarray]) -> Measuring:
        def start() -> Measuring:
            settled = math.inf if number else settling_time  # a second attempt follows slow relaxation
            given = configs(), time, scales, journal, f"{name}/{number}/burn-in", number
            return burn_in(engine, *given, lambda done: report("burn-in", 0.2 + done / 10), settled)

        def is_final(state: Measuring, estimates: Estimates) -> bool:
            return _next_attempt(engine, scales, number, state, estimates) is None

        state = carry_on(engine, journal, name, number, start, report, is_final)
        if (following := _next_attempt(engine, scales, number, state, estimate_from(state.series))) is None:
            return state
        copies = np.arange(following[0].settings.clones) % len(state.configs)
        return attempt(following[0], number + 1, float(f"{following[1]:.2g}"), lambda: state.configs[copies])

    return attempt(engine, 0, engine.settings.time, configs)
