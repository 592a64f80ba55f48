"""One field, from learning to a checked result."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis import checks
from jaxfa.analysis.estimators import Estimates, estimate_from
from jaxfa.analysis.series import Series
from jaxfa.models.validation import check_model
from jaxfa.potentials.base import flatten
from jaxfa.result import History, Result
from jaxfa.runs.engine import Engine
from jaxfa.runs.journal import Journal
from jaxfa.runs.learning import learn
from jaxfa.runs.measuring import Measuring, Plan, burn_in, measure_on
from jaxfa.runs.phases import contest_of, find_phases, first_population
from jaxfa.runs.scales import Scales, measure_scales

# A run whose time was left open is made again, longer, if it proves shorter than this many relaxation times.
ENOUGH_RELAXATION_TIMES = 50
LONGEST_EXTENSION = 8

Report = Callable[[str, float], None]


class Learned(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray


class Outcome(NamedTuple):
    """All that a finished point leaves in the journal."""

    parameters: np.ndarray
    history: np.ndarray
    estimates: Estimates
    plan: Plan
    jumps: int
    warnings: str  # as JSON
    population: np.ndarray  # empty if a checkpoint of format 1 held this point
    series: Series


def _outcome(engine: Engine, journal: Journal, name: str, report: Report) -> Outcome:
    settings, learned = engine.settings, Learned(np.zeros(0), np.zeros((0, 3)))
    scales = journal.once(f"{name}/scales", Scales, lambda: measure_scales(engine))
    if settings.iterations != 0:

        def learning() -> Learned:
            return Learned(*learn(engine, scales, journal, f"{name}/control", lambda x: report("learning", x / 5))[:2])

        learned = journal.once(f"{name}/control", Learned, learning)
        engine = engine.under(learned.parameters)

    phases = find_phases(engine, scales, journal, f"{name}/phases")

    def measure(time: float | None, attempt: int) -> tuple[Measuring, Estimates]:
        def start() -> Measuring:
            given = first_population(engine, phases), time, scales, journal, f"{name}/{attempt}/burn-in", attempt
            return burn_in(engine, *given, lambda done: report("burn-in", 0.2 + done / 10))

        def step(state: Measuring) -> Measuring | None:
            report("measuring", 0.3 + 0.7 * state.done / (state.plan.blocks * state.plan.intervals))
            return measure_on(engine, attempt, state)

        state = journal.loop(f"{name}/{attempt}/measuring", Measuring, start, step)
        return state, estimate_from(state.series)

    state, estimates = measure(settings.time, 0)
    shortfall = settings.effort * ENOUGH_RELAXATION_TIMES * estimates.relaxation_time / estimates.time
    if settings.time is None and shortfall > 1:
        longer = float(f"{state.plan.time * min(2 * shortfall, LONGEST_EXTENSION):.2g}")
        state, estimates = measure(longer, 1)

    # The first check saw only starting configurations, and a claim of detailed balance may fail elsewhere.
    check_model(engine.model, state.configs[:512])
    *starts, measured = (engine.potential(engine.control, each).mean() / 2 for each in (*scales.ends, state.configs))
    dilution = settings.clones / scales.ends.shape[1]
    cautions = [
        checks.check_phase(estimates, contest_of(engine, phases), np.array(starts) - measured, dilution),
        checks.check_length(estimates, scales.sweep_time),
        checks.check_population(estimates, settings.clones, scales.sweep_time),
        checks.check_learning(History(*learned.history.T).change),
    ]
    warnings = json.dumps([caution for caution in cautions if caution])
    return Outcome(*learned, estimates, state.plan, state.series.jumps, warnings, state.configs, state.series)


def run_point(engine: Engine, described: dict[str, Any], journal: Journal, name: str, report: Report) -> Result:
    """Learn, measure and check, or fetch the outcome from the journal. `described` goes into the result's settings."""
    outcome = journal.once(name, Outcome, lambda: _outcome(engine, journal, name, report))
    estimates, plan, control = outcome.estimates, outcome.plan, engine.settings.control
    if len(outcome.history):
        control = flatten(control)[1](outcome.parameters)
    chosen = {
        "time": plan.time,
        "iterations": len(outcome.history),
        "interval": estimates.time / (plan.blocks * plan.intervals),
        "lag": estimates.lag,
    }
    return Result(
        s=engine.s,
        **{name: getattr(estimates, name) for name in Result.__annotations__ if name in Estimates._fields},
        jumps=outcome.jumps,
        warnings=tuple(checks.Caution(*pair) for pair in json.loads(outcome.warnings)),
        control=control,
        history=History(*outcome.history.T),
        settings=described | chosen,
        population=outcome.population if outcome.population.size else None,
        series=outcome.series if outcome.population.size else None,
    )
