"""One field, from the pool of starts to a result."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis.diagnosis import EVERYTHING, Caution
from jaxfa.analysis.pooling import Pooled
from jaxfa.analysis.series import Series
from jaxfa.core.measures import FINAL
from jaxfa.core.strata import Strata
from jaxfa.core.system import Outgrown
from jaxfa.host.journal import Journal
from jaxfa.result import Result, result_from
from jaxfa.runs.choice import thriftiest
from jaxfa.runs.engine import Engine
from jaxfa.runs.finite_time import finite_times
from jaxfa.runs.learning import Learned, learn, prepare_learning
from jaxfa.runs.measuring import Attempt, Measuring, burn_in
from jaxfa.runs.repairs import examine, measure
from jaxfa.runs.second_phase import with_second_phase
from jaxfa.runs.settings import SHARE
from jaxfa.runs.settling import settle
from jaxfa.runs.starts import Starts, drawn, find_starts, unbiased


class Outcome(NamedTuple):
    """All that a finished point leaves in the journal."""

    learned: Learned
    parameters: np.ndarray  # under which it was measured
    summary: str  # as JSON: what `result_from` takes
    population: np.ndarray | None = None
    series: Series | None = None


def _measured(engine: Engine, starts: Starts, learned: Learned, journal: Journal, name: str) -> Measuring:
    def first() -> Measuring:
        settled = settle(engine, starts, learned, journal, f"{name}/settling")
        known = settled.parameters, Strata(), settled.bound, settled.time * settled.coexisting, settled.lift
        attempt = Attempt(0, engine.settings.clones, engine.settings.time, *known, settled.underrated)
        configs = settled.configs if engine.settings.relaxed is None else engine.settings.relaxed
        given = starts, attempt, configs, math.inf if settled.coexisting else settled.time
        return burn_in(engine.under(settled.parameters), *given, journal, f"{name}/burn-in")

    return measure(engine, first, lambda: starts, journal, name)


def outcome_of(engine: Engine, learned: Learned, state: Measuring) -> Outcome:
    """The report of the last attempt. What a setting that was left open could not cure is withheld."""
    settings, series = engine.settings, state.series
    found, findings = examine(engine.under(state.attempt.parameters), state, learned.history[:, 2])
    voids = {name for each in findings for name in each.withheld(settings.open)}
    withheld = [name for name in ("scgf", "mean", "variance") if name in voids]
    withheld += [name for name in found.averages if "averages" in voids or name == FINAL in voids]

    def shown(name: str, pooled: Pooled) -> list:
        return (np.array(pooled[:2]) * (math.nan if name in withheld else 1)).tolist()

    summary: dict[str, Any] = {name: shown(name, getattr(found, name)) for name in ("scgf", "mean", "variance")}
    summary |= {name: getattr(found, name) for name in ("scgf_raw", "mean_raw", "relaxation_time")}
    summary["averages"] = {name: shown(name, each) for name, each in found.averages.items()}
    summary |= {"jumps": series.events, "warnings": [each.caution for each in findings]}
    summary["settings"] = {
        "clones": series.shape.clones,
        "time": state.time if len(series.ages) == state.blocks else found.time,
        "interval": found.time / (len(series.means) * state.done),
        "lag": found.lag,
        "left open": list(settings.open),
        "withheld values": withheld,
    }
    clones = np.concatenate(drawn(state.population, series.shape.clones))
    # The first check saw only starting configurations, and a claim of detailed balance may fail elsewhere.
    settings.system.check(clones[:: len(clones) // settings.learners or 1])
    return Outcome(learned, state.attempt.parameters, json.dumps(summary), clones, series)


def _run(engine: Engine, journal: Journal, name: str, on_learned: Callable[[Learned], None]) -> Outcome:
    starts = journal.once(f"{name}/starts", Starts, lambda: find_starts(engine, lambda x: prepare_learning(engine, x)))
    on_learned(learned := learn(engine, starts, journal, f"{name}/control"))
    chosen = journal.once(f"{name}/choice", Learned, lambda: thriftiest(engine, starts, learned))
    engine = engine.under(chosen.parameters) if len(chosen.parameters) < len(learned.parameters) else engine
    # On the way to an error, a short run comes first.
    pilot = engine.at(effort=SHARE * engine.settings.effort) if engine.settings.error else engine
    state = _measured(pilot, starts, chosen, journal, f"{name}/measuring")
    outcome = outcome_of(engine, learned, state)
    own = json.loads(outcome.summary)
    if (summary := with_second_phase(engine, starts, state, own, journal, f"{name}/second")) is not own:
        outcome = outcome._replace(summary=json.dumps(summary), series=None)
    if not engine.settings.times:
        return outcome
    # A short run with no bias finds the stationary state, and the time in which it forgets itself.
    plain = unbiased(engine).at(clones=state.attempt.clones, time=None, error=None, measures=(), effort=SHARE)
    stationary = _measured(plain, starts, Learned(plain.parameters), journal, f"{name}/stationary")
    found = finite_times(engine.under(outcome.parameters), plain, starts, state, stationary, journal, f"{name}/finite")
    return outcome._replace(summary=json.dumps(json.loads(outcome.summary) | {"finite_time": found}))


def _given_up(engine: Engine, caution: Caution) -> Outcome:
    settings, unknown = engine.settings, [math.nan, math.nan]
    shapes = settings.shapes | ({FINAL: settings.shapes["profile"]} if settings.has_finals else {})
    summary: dict[str, Any] = dict.fromkeys(EVERYTHING[:3], unknown)
    summary |= dict.fromkeys(("scgf_raw", "mean_raw", "relaxation_time"), math.nan)
    summary["averages"] = {name: np.full((2, *shape), math.nan).tolist() for name, shape in shapes.items()}
    summary |= {"jumps": 0, "warnings": [caution]}
    summary["finite_time"] = [[time, *unknown, []] for time in settings.times]
    summary["settings"] = dict.fromkeys(("time", "interval", "lag"), 0.0)
    summary["settings"] |= {"left open": list(settings.open), "withheld values": [*EVERYTHING[:3], *shapes]}
    return Outcome(Learned(engine.parameters), engine.parameters, json.dumps(summary))


def _within_bounds(engine: Engine, journal: Journal, name: str, on_learned: Callable[[Learned], None]) -> Outcome:
    """A run whose clones have outgrown the system's bounds begins again, with wider ones."""
    if engine.settings.system.diverges(engine.s):
        cause = "trajectories gain ever more weight the further out they go, as far as the walks got; use a smaller |s|"
        return _given_up(engine, Caution("infinite-scgf", f"G is infinite at this field, because {cause}"))
    try:
        return _run(engine, journal, name, on_learned)
    except Outgrown as error:
        if (system := engine.settings.system.enlarged()) is None:
            return _given_up(engine, Caution("runaway", f"the clones ran away, so G may be infinite: {error}"))
    return _within_bounds(engine.at(system=system), journal, f"{name}/wider", on_learned)


def result_of(engine: Engine, outcome: Outcome, described: dict[str, Any]) -> Result:
    control, history = engine.under(outcome.parameters).settings.control, outcome.learned.history
    if len(outcome.parameters) < len(engine.parameters):
        described = described | control.describe()
    return result_from(engine.s, json.loads(outcome.summary), described, control, history, *outcome[3:])


def run_point(
    engine: Engine,
    described: dict[str, Any],
    journal: Journal,
    name: str,
    teach: Callable[[Any], None] = lambda _: None,
) -> Result:
    """Learn, measure and report, or fetch the outcome from the journal. `described` goes into the result's settings.

    `teach` is given the learned control once, as soon as it is known.
    """
    taught = []

    def on_learned(learned: Learned) -> None:
        if not taught:
            taught.append(teach(engine.under(learned.parameters).settings.control))

    outcome = journal.once(name, Outcome, lambda: _within_bounds(engine, journal, name, on_learned))
    on_learned(outcome.learned)
    return result_of(engine, outcome, described)
