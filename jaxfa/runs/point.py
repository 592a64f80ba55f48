"""One field, from learning to a checked result."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis import checks
from jaxfa.analysis.estimators import Estimates, estimate_from
from jaxfa.errors import SettingError
from jaxfa.feedback.parameters import flatten
from jaxfa.models.validation import check_model
from jaxfa.potentials.domain import DomainPotential
from jaxfa.result import History, Result
from jaxfa.runs.balancing import balance
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.journal import Journal
from jaxfa.runs.learning import learn
from jaxfa.runs.measuring import Measuring, Plan, begin_measuring, burn_in, measure_on
from jaxfa.runs.probes import run_probes
from jaxfa.runs.settings import Settings
from jaxfa.runs.starts import first_population

# A run whose time was left open is made again, longer, if it proves shorter than this many relaxation times.
ENOUGH_RELAXATION_TIMES = 50
LONGEST_EXTENSION = 8

Report = Callable[[str, float], None]


class Outcome(NamedTuple):
    """All that a finished point leaves in the journal."""

    parameters: np.ndarray
    history: np.ndarray
    estimates: Estimates
    plan: Plan
    jumps: int
    warnings: str  # as JSON


def sweep_time_of(engine: Engine) -> float:
    """The time in which a typical configuration makes one jump per site. The model is checked first."""
    configs, rates = engine.starts(Stream.START, 0, np.full(engine.clones, np.nan))
    check_model(engine.model, configs[:512])
    if not 1e-12 < (rate := rates.mean(dtype=float)) < 1e25:
        raise SettingError("s", f"at s = {engine.s:g} this model jumps at rate {rate:.3g}, beyond the reach of float32")
    return engine.size / rate


def _measure(
    engine: Engine,
    settings: Settings,
    sweep_time: float,
    journal: Journal,
    name: str,
    attempt: int,
    report: Report,
) -> tuple[Measuring, Plan]:
    configs, plan = burn_in(
        engine,
        lambda: first_population(engine, sweep_time),
        settings,
        sweep_time,
        journal,
        f"{name}/burn-in",
        attempt,
        lambda done: report("burn-in", 0.2 + done / 10),
    )

    def step(state: Measuring) -> Measuring | None:
        report("measuring", 0.3 + 0.7 * state.done / (plan.blocks * plan.intervals))
        return measure_on(engine, plan, attempt, state)

    return journal.loop(f"{name}/measuring", Measuring, lambda: begin_measuring(engine, configs, plan), step), plan


def _outcome(engine: Engine, settings: Settings, journal: Journal, name: str, report: Report) -> Outcome:
    parameters, history = np.zeros(0), np.zeros((0, 3))
    engine = engine.under(settings.control)
    sweep_time = sweep_time_of(engine)
    if settings.control is not None and settings.iterations != 0:
        learned = learn(engine, settings, sweep_time, journal, f"{name}/learning", lambda x: report("learning", x / 5))
        parameters, history = learned.parameters, learned.history
        engine = engine.under(flatten(settings.control)[1](parameters))
        if settings.iterations is None and isinstance(engine.control, DomainPotential):
            balanced = balance(engine, learned.configs, settings.time, sweep_time, journal, f"{name}/balancing")
            parameters, engine = np.asarray(flatten(balanced)[0]), engine.under(balanced)

    state, plan = _measure(engine, settings, sweep_time, journal, f"{name}/0", 0, report)
    estimates = estimate_from(state.series)
    shortfall = settings.effort * ENOUGH_RELAXATION_TIMES * estimates.relaxation_time / estimates.time
    if settings.time is None and shortfall > 1:
        longer = float(f"{plan.time * min(2 * shortfall, LONGEST_EXTENSION):.2g}")
        state, plan = _measure(
            engine, dataclasses.replace(settings, time=longer), sweep_time, journal, f"{name}/1", 1, report
        )
        estimates = estimate_from(state.series)

    # The first check saw only starting configurations, and a claim of detailed balance may fail elsewhere.
    check_model(engine.model, state.configs[:512])
    probes = run_probes(engine, state.configs, plan, estimates, sweep_time, journal, f"{name}/probes")
    cautions = [
        checks.check_phase(estimates, probes),
        checks.check_length(estimates, sweep_time),
        checks.check_population(estimates, engine.clones, sweep_time),
        checks.check_learning(History(*history.T).change),
    ]
    return Outcome(parameters, history, estimates, plan, state.series.jumps, json.dumps([c for c in cautions if c]))


def run_point(
    engine: Engine, settings: Settings, described: dict[str, Any], journal: Journal, name: str, report: Report
) -> Result:
    """Learn, measure and check, or fetch the outcome from the journal. `described` goes into the result's settings."""
    outcome = journal.once(name, Outcome, lambda: _outcome(engine, settings, journal, name, report))
    estimates, plan, control = outcome.estimates, outcome.plan, settings.control
    if control is not None and len(outcome.history):
        control = flatten(control)[1](outcome.parameters)
    chosen = {
        "time": plan.time,
        "iterations": len(outcome.history),
        "interval": estimates.time / (plan.blocks * plan.intervals),
        "lag": estimates.lag,
    }
    return Result(
        s=engine.s,
        scgf=estimates.scgf,
        scgf_error=estimates.scgf_error,
        scgf_raw=estimates.scgf_raw,
        mean=estimates.mean,
        mean_error=estimates.mean_error,
        mean_raw=estimates.mean_raw,
        relaxation_time=estimates.relaxation_time,
        jumps=outcome.jumps,
        warnings=tuple(checks.Caution(*pair) for pair in json.loads(outcome.warnings)),
        control=control,
        history=History(*outcome.history.T),
        settings=described | chosen,
    )
