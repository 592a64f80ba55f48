"""One field, from learning to a checked result."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis import checks
from jaxfa.analysis.checks import Caution
from jaxfa.analysis.estimators import Estimates, averages_from, estimate_from
from jaxfa.analysis.series import Series
from jaxfa.errors import RunError
from jaxfa.host.journal import Journal
from jaxfa.jumps.controls.base import flatten
from jaxfa.jumps.controls.custom import as_potential
from jaxfa.jumps.models.validation import check_model
from jaxfa.result import FiniteTime, History, Result, result_type
from jaxfa.runs.attempts import Report, measure
from jaxfa.runs.engine import Engine
from jaxfa.runs.finite_time import finite_times
from jaxfa.runs.learning import learn, prepare_learning
from jaxfa.runs.measuring import Measuring, Plan
from jaxfa.runs.phases import contest_of, find_phases, first_population, settling_time
from jaxfa.runs.scales import Scales, least_relaxation, measure_scales, row_steps
from jaxfa.runs.settings import ROWS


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
    finite_time: str  # as JSON: G, its error and its warnings at each time
    neutral: bool  # whether U = 0 did better than the parameters, and was used instead


def _learned(engine: Engine, scales: Scales, journal: Journal, name: str, report: Report) -> Learned:
    if not engine.learns:
        neutral = None if engine.settings.iterations == 0 else as_potential(engine.control).neutral()
        parameters = np.zeros(0) if neutral is None else np.asarray(flatten(neutral)[0])
        return Learned(parameters, np.zeros((0, 3)))

    def learning() -> Learned:
        return Learned(*learn(engine, scales, journal, name, lambda done: report("learning", done / 5))[:2])

    return journal.once(name, Learned, learning)


def series_cautions(engine: Engine, state: Measuring, estimates: Estimates, sweep_time: float) -> list[Caution | None]:
    """The checks that a longer run can change."""
    settings, stopped = engine.settings, len(state.series.ages) < state.plan.blocks
    least = least_relaxation(engine, state.configs, sweep_time)
    return [
        checks.check_length(estimates, least),
        checks.check_population(estimates, len(state.configs), least),
        checks.check_finals(state.series),
        checks.check_target(estimates, settings.error, state.plan.time if stopped and settings.time else None),
    ]


class Trial(NamedTuple):
    """A measuring run under one control, and what is wrong with it."""

    engine: Engine
    state: Measuring
    estimates: Estimates
    cautions: list[Caution]


def _trial(engine: Engine, scales: Scales, journal: Journal, name: str, report: Report) -> Trial:
    phases = find_phases(engine, scales, journal, f"{name}/phases")
    first = functools.partial(first_population, engine, phases)
    state = measure(engine, scales, first, journal, name, report, settling_time(engine, phases))
    estimates = estimate_from(state.series)
    # The first check saw only starting configurations, and a claim of detailed balance may fail elsewhere.
    check_model(engine.model, state.configs[:512])
    *starts, measured = (engine.potential(engine.control, each).mean() / 2 for each in (*scales.ends, state.configs))
    dilution, handicaps = len(state.configs) / scales.ends.shape[1], np.array(starts) - measured
    # With no weights neither start can win, so they are suspect only if they have had the time to mix.
    is_early = engine.is_unweighted and phases.steps[0].sum() < 2 * scales.crossing_time * engine.clock_rate
    cautions = [None if is_early else checks.check_phase(estimates, contest_of(engine, phases), handicaps, dilution)]
    cautions.append(checks.check_staying(estimates, max(map(engine.staying, (scales.ends[0], scales.scouts)))))
    cautions += series_cautions(engine, state, estimates, scales.sweep_time)
    if engine.control is None:
        cautions.append(checks.check_jumps(estimates, len(state.configs), *engine.moves(state.configs[:512]), engine.s))
    return Trial(engine, state, estimates, [caution for caution in cautions if caution])


def _without_control(first: Trial, scales: Scales, journal: Journal, name: str, report: Report) -> Trial | None:
    """The run with U = 0, if that does better. A control can suit typical clones, and hide rare ones that matter.

    Behind a slow move it can hide them so well that the run shows no sign of it.
    """
    engine, settings = first.engine, first.engine.settings
    is_open = settings.iterations is settings.time is settings.error is settings.max_seconds is None
    is_starved = any(caution.code == "population-too-small" for caution in first.cautions)
    if not is_open or not (is_starved or scales.has_scouts):
        return None
    if (neutral := as_potential(engine.control).neutral()) is None:
        return None
    try:
        second = _trial(engine.under(np.asarray(flatten(neutral)[0])), scales, journal, f"{name}/neutral", report)
    except RunError:  # as when every clone of an absorbing model dies
        return None
    # A population errs on the low side, so of two values that clearly differ the higher is the better.
    (old, old_error), (new, new_error) = first.estimates[:2], second.estimates[:2]
    clear = 3 * math.hypot(old_error, new_error)
    if is_starved and not second.cautions and new >= old - clear:
        return second
    if new <= old + clear:
        return None
    # A higher G may still lack the phase of which the first run saw signs.
    doubts = {caution.code: caution for caution in first.cautions if caution.code == "wrong-phase"}
    return second._replace(cautions=[*(doubts | {caution.code: caution for caution in second.cautions}).values()])


def _outcome(engine: Engine, journal: Journal, name: str, report: Report, share: Callable[[Learned], None]) -> Outcome:
    scales = journal.once(f"{name}/scales", Scales, lambda: measure_scales(engine, prepare_learning))
    learned = _learned(engine, scales, journal, f"{name}/control", report)
    share(learned)
    trial = _trial(
        engine.under(learned.parameters) if len(learned.parameters) else engine, scales, journal, name, report
    )
    better = _without_control(trial, scales, journal, name, report) if len(learned.history) else None
    doubts = [] if better else [checks.check_learning(History(*learned.history.T).change)]
    engine, state, estimates, cautions = better or trial
    round_time = ROWS / 2 * row_steps(engine, scales) / engine.clock_rate
    doubts.append(checks.check_bound(estimates, learned.history, round_time))
    finite = finite_times(engine, scales, state, journal, f"{name}/finite", report) if engine.settings.times else []
    rare = [caution for caution in cautions if caution.code == "rare-move"]
    finite = [each._replace(warnings=(*each.warnings, *rare)) for each in finite]
    warnings = json.dumps([*cautions, *filter(None, doubts)])
    kept = state.plan, state.series.jumps, warnings, state.configs, state.series
    return Outcome(*learned, estimates, *kept, json.dumps(finite), better is not None)


def measured_fields(estimates: Estimates, plan: Plan, series: Series | None, settings: dict) -> dict[str, Any]:
    """The fields of a `Result` that follow from the measuring run, with what it chose added to `settings`."""
    blocks = plan.blocks if series is None else len(series.ages)
    chosen = {
        "time": plan.time if blocks == plan.blocks else estimates.time,
        "interval": estimates.time / (blocks * plan.intervals),
        "lag": estimates.lag,
    }
    fields = {name: getattr(estimates, name) for name in Result.__annotations__ if name in Estimates._fields}
    if series is None:
        return fields | {"settings": settings | chosen}
    averages = averages_from(series, settings.get("measured shapes", {}))
    chosen["clones"] = series.shape.clones
    return fields | {"settings": settings | chosen, "series": series, "averages": averages}


def run_point(
    engine: Engine,
    described: dict[str, Any],
    journal: Journal,
    name: str,
    report: Report,
    on_learned: Callable[[Any], None] = lambda _: None,
) -> Result:
    """Learn, measure and check, or fetch the outcome from the journal. `described` goes into the result's settings.

    `on_learned` is given the control once, as soon as it is known.
    """
    control, was_finished = engine.settings.control, name in journal.entries

    def built(parameters: np.ndarray) -> Any:
        return flatten(control)[1](parameters) if len(parameters) else control

    outcome = journal.once(
        name, Outcome, lambda: _outcome(engine, journal, name, report, lambda x: on_learned(built(x.parameters)))
    )
    whole = outcome.population.size > 0
    parameters = outcome.parameters if whole or len(outcome.history) else np.zeros(0)
    if was_finished:
        on_learned(built(parameters))
    settings = described | {"iterations": len(outcome.history)}
    return result_type(settings)(
        s=engine.s,
        **measured_fields(outcome.estimates, outcome.plan, outcome.series if whole else None, settings),
        jumps=outcome.jumps,
        warnings=tuple(Caution(*pair) for pair in json.loads(outcome.warnings)),
        control=built(np.zeros_like(parameters) if outcome.neutral else parameters),
        history=History(*outcome.history.T),
        population=outcome.population if whole else None,
        finite_time=tuple(map(FiniteTime.from_json, json.loads(outcome.finite_time))),
    )
