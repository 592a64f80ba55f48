"""One field, from the pool of starts to a result."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.estimators import SCALARS
from jaxfa.analysis.step_bias import RATIO
from jaxfa.core.measures import FINAL
from jaxfa.core.system import Outgrown
from jaxfa.core.tally import LAGS
from jaxfa.errors import ModelError, RunError
from jaxfa.host.journal import Entry, Journal, from_entry, to_entry
from jaxfa.result import BIAS, STEP, Result, result_from
from jaxfa.runs.engine import Engine
from jaxfa.runs.finite_time import finite_times
from jaxfa.runs.learning import Learned, prepare_learning
from jaxfa.runs.merging import pooled
from jaxfa.runs.planning import given_rows, shortfall
from jaxfa.runs.report import Report, best_bound, withheld
from jaxfa.runs.rounds import first_run, run_rounds
from jaxfa.runs.starts import Starts, drawn, find_starts
from jaxfa.runs.state import Run

Teach = Callable[[Any], None]
FIRST_PART = (
    "first part of"  # begins the journal's name for what a point had measured before it was resumed, if it ended
)


class Outcome(NamedTuple):
    """All that a finished point leaves in the journal."""

    learned: Learned
    parameters: np.ndarray  # under which it was measured
    summary: str  # as JSON: what `result_from` takes
    population: np.ndarray | None = None
    series: Entry | None = None


def _missed_target(engine: Engine, run: Run, report: Report, is_stopped: bool) -> Caution | None:
    settings, error = engine.settings, report.values["scgf"].error
    if settings.error and error > settings.error:
        advice = "extend the run, or allow it more seconds"
        if 2 * report.found.resolution >= settings.error:
            advice = f"round-off alone causes {report.found.resolution:.1g}, so set JAX_ENABLE_X64=1"
        elif (bias := report.biases["scgf"].allowance) > error / 2:
            advice = f"the time step causes {bias:.2g} of it; {advice}"
        return Caution("target-missed", f"the error is {error:.2g}, and {settings.error:g} was asked for; {advice}")
    is_short = run.main.tally.rows < given_rows(engine, run.main) and not settings.error
    is_short |= not (settings.time or settings.error) and engine.deadline.left() < 0 and shortfall(engine, report) > 1
    if not (is_short or is_stopped):
        return None
    cause = f"{'the run was stopped' if is_stopped else 'the seconds ran out'} at time {report.found.time:.3g}"
    return Caution("target-missed", f"{cause}{f' of {settings.time:g}' if settings.time else ''}; `extend` can go on")


def _series(engine: Engine, run: Run) -> Entry:
    """What `extend` needs beside the clones and the control, and the three numbers that other verbs read."""
    kept = run.with_groups(lambda group: group._replace(population=None, lineages=None))
    kept = kept._replace(learned=None, scouts=None, snapshots=None)
    labels = {"best bound": best_bound(run)[0], "clock rate": run.main.engine(engine).clock.rate}
    labels["birthmark"] = run.main.tally.centres.amounts.sum()
    return to_entry(kept) | {name: np.asarray(value) for name, value in labels.items()}


def outcome_of(engine: Engine, run: Run, report: Report, is_stopped: bool = False) -> Outcome:
    settings, group, found = engine.settings, run.main, report.found
    hidden = withheld(report, settings.open)
    shown = {
        name: (np.array(x[:2]) * (math.nan if name in hidden else 1)).tolist() for name, x in report.values.items()
    }
    summary: dict[str, Any] = {name: shown.pop(name) for name in SCALARS} | {"averages": shown}
    summary |= {name: getattr(found, name) for name in ("scgf_raw", "mean_raw", "relaxation_time")}
    warnings = *(each.caution for each in report.findings), _missed_target(engine, run, report, is_stopped)
    summary |= {"jumps": group.tally.events, "warnings": [each for each in warnings if each]}
    summary["settings"] = {
        "clones": group.tally.clones,
        "time": settings.time if group.tally.rows == given_rows(engine, group) else found.time,
        "interval": found.row_time * group.schedule.interval / group.schedule.steps,
        "lag": found.row_time * int(LAGS[report.values["mean"].level]),
        "left open": list(settings.open),
        "withheld values": hidden,
    }
    summary["settings"] |= {STEP: group.step} if group.step else {}
    if run.twin:
        biases = {name: np.asarray(bias.allowance).tolist() for name, bias in report.biases.items()}
        summary["settings"][BIAS] = {name if name in SCALARS else f"average {name}": x for name, x in biases.items()}
    clones = np.concatenate(drawn(group.clones, group.tally.clones))
    return Outcome(
        run.learned or Learned(group.parameters), group.parameters, json.dumps(summary), clones, _series(engine, run)
    )


def result_of(engine: Engine, outcome: Outcome, described: dict[str, Any]) -> Result:
    control, history = engine.under(outcome.parameters).settings.control, outcome.learned.history
    if len(outcome.parameters) < len(engine.parameters):
        described = described | control.describe()
    return result_from(engine.s, json.loads(outcome.summary), described, control, history, *outcome[3:])


def first_part(engine: Engine, described: dict[str, Any], journal: Journal, name: str) -> Result | None:
    entry = journal.entries.get(f"{FIRST_PART} {name}")
    return result_of(engine, from_entry(Outcome, entry), described) if entry else None


def starts_of(engine: Engine, journal: Journal, name: str) -> Callable[[], Starts]:
    """They are found when they are first needed."""

    def find() -> Starts:
        return find_starts(engine, lambda configs: prepare_learning(engine, configs))

    return functools.cache(lambda: journal.once(name, Starts, find))


def checked(engine: Engine, run: Run, report: Report) -> Outcome:
    """The first check of the model saw only starts, and a claim of detailed balance may fail elsewhere."""
    clones = np.asarray((outcome := outcome_of(engine, run, report)).population)
    engine.settings.system.check(clones[:: len(clones) // engine.settings.learners or 1])
    return outcome


def _run(engine: Engine, journal: Journal, name: str, watch: Callable) -> Outcome:
    starts = starts_of(engine, journal, f"{name}/starts")
    given = lambda: first_run(engine, starts()), starts, journal, f"{name}/rounds"  # noqa: E731
    run, report = run_rounds(engine, *given, functools.partial(watch, engine))
    outcome = checked(engine, run, report)
    if not engine.settings.times:
        return outcome
    summary = json.loads(outcome.summary)
    summary["finite_time"], biases = finite_times(engine, starts(), run, report, journal, name)
    summary["settings"].get(BIAS, {}).update(biases)
    return outcome._replace(summary=json.dumps(summary))


def _given_up(engine: Engine, caution: Caution) -> Outcome:
    settings, unknown = engine.settings, [math.nan, math.nan]
    shapes = settings.shapes | ({FINAL: settings.shapes["profile"]} if settings.profile else {})
    summary: dict[str, Any] = dict.fromkeys(SCALARS, unknown)
    summary |= dict.fromkeys(("scgf_raw", "mean_raw", "relaxation_time"), math.nan)
    summary["averages"] = {name: np.full((2, *shape), math.nan).tolist() for name, shape in shapes.items()}
    summary |= {"jumps": 0, "warnings": [caution]}
    summary["finite_time"] = [[time, *unknown, []] for time in settings.times]
    summary["settings"] = dict.fromkeys(("time", "interval", "lag"), 0.0)
    summary["settings"] |= {"left open": list(settings.open), "withheld values": [*SCALARS, *shapes]}
    return Outcome(Learned(engine.parameters), engine.parameters, json.dumps(summary))


def _blown_up(error: Exception, step: float, is_chosen: bool) -> Exception:
    cause, named = str(error), f"a time step of {step:.3g}"
    if isinstance(error, ModelError):
        return ModelError(f"{cause}, which a clone reached with {named}. If x cannot get there, try a shorter step")
    if not cause.startswith("blow-up"):
        cause = "blow-up: a clone's position or weight is no longer finite"
    if is_chosen:
        return RunError(f"{cause}, even with {named}. G may be infinite, or a force or the control may be")
    return RunError(f"{cause}, with {named}. Use a shorter step, or leave it open. If that fails too, G is infinite")


def _within_bounds(engine: Engine, journal: Journal, name: str, watch: Callable) -> Outcome:
    """A run begins again with wider bounds if its clones outgrow them, and with a shorter step if they blow up."""
    settings, step = engine.settings, engine.settings.system.time_step
    try:
        return _run(engine, journal, name, watch)
    except Outgrown as error:
        if (system := settings.system.enlarged()) is None:
            return _given_up(engine, Caution("runaway", f"the clones ran away, so G may be infinite: {error}"))
        return _within_bounds(engine.at(system=system), journal, f"{name}/wider", watch)
    except (ModelError, RunError) as error:
        is_blown = isinstance(error, ModelError) or str(error).startswith(
            ("blow-up", "invalid-weights", "learning-div")
        )
        if not (step and is_blown):
            raise
        if step / RATIO < settings.shortest_step:
            raise _blown_up(error, step, settings.has_twin) from None
    return _within_bounds(engine.with_step(step / RATIO), journal, f"{name}/finer", watch)


def run_point(
    engine: Engine, described: dict[str, Any], journal: Journal, name: str, teach: Teach = lambda _: None
) -> Result:
    """Learn, measure and report, or fetch the outcome from the journal. `described` goes into the result's settings.

    `teach` is given the learned control once, as soon as it is known.
    """
    taught, first, time = [], first_part(engine, described, journal, name), engine.settings.time
    engine = engine.at(time=time and max(time - first.settings["time"], time / 4)) if first else engine

    def on_learned(learned: Learned | None) -> None:
        if learned and not taught:
            taught.append(teach(engine.under(learned.parameters).settings.control))

    def watch(own: Engine, run: Run, report: Report | None) -> None:
        on_learned(run.learned)
        if report and not own.settings.times and "scgf" not in withheld(report, own.settings.open):
            engine.offer(lambda: result_of(own, outcome_of(own, run, report, is_stopped=True), described))

    def outcome() -> Outcome:
        if not engine.settings.system.diverges(engine.s):
            return _within_bounds(engine, journal, name, watch)
        cause = "trajectories gain ever more weight the further out they go, as far as the walks got; use a smaller |s|"
        return _given_up(engine, Caution("infinite-scgf", f"G is infinite at this field, because {cause}"))

    on_learned((found := journal.once(name, Outcome, outcome)).learned)
    result = result_of(engine, found, described)
    return pooled([result, first]) if first else result
