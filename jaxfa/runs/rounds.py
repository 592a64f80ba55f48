"""The loop of a run. Learning, comparing starts, burn-in, repairs, a given error and resuming are all rounds of it."""

from collections.abc import Callable

import numpy as np

from jaxfa.analysis.estimators import Yardsticks
from jaxfa.core.rows import Schedule
from jaxfa.core.trial import Trial
from jaxfa.host.journal import Journal, unstacked
from jaxfa.result import with_error
from jaxfa.runs import measuring, scouts
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.learning import Learned, first_state, next_state, round_work
from jaxfa.runs.planning import USUAL_ROWS, more_rows, tallied_work, usual_work
from jaxfa.runs.remedies import repaired
from jaxfa.runs.report import Report, report_on
from jaxfa.runs.settings import CALL_WORK
from jaxfa.runs.starts import Starts, drawn
from jaxfa.runs.state import Run

QUIETER = 16.0  # a ratio of variances, so of 4 in the errors, which the noise of a short round does not explain


def run_rounds(
    engine: Engine,
    first: Callable[[], Run],
    starts: Callable[[], Starts],
    journal: Journal,
    name: str,
    watch: Callable[[Run, Report | None], None] = lambda *_: None,
) -> tuple[Run, Report]:
    """The run at its end, and its report. `watch` sees every state, with a report if a round has just ended.

    Each step takes a few seconds at most, and follows from the state alone, so the journal can resume from any.
    """
    reports: list[Report] = []

    def step(run: Run) -> Run | None:
        watch(run, None)
        engine.report(*_progress(engine, run, reports))
        run = run._replace(calls=run.calls + 1)
        if run.learned is None:
            return _learning(engine, starts(), run)
        if run.seen is None:
            return _with_scouts(engine, starts(), run)
        if run.scouts and run.scouts.schedule.rows.any():
            group, seen = scouts.move_on(engine, starts(), run.scouts, run.seen, (Stream.SCOUTING, run.calls))
            return run._replace(scouts=group, seen=seen)
        if run.measuring is None:
            return _scouting(engine, starts, run, None) or _from_the_scouts(engine, starts(), run)
        if run.measuring.due or run.twin and run.twin.due:
            return measuring.move_on(engine, run)
        if run.is_burning_in:
            return measuring.after_burn_in(engine, run)
        reports[:] = [report := report_on(engine, run)]
        watch(run, report)
        if engine.deadline.left() < 0:
            return None
        if engine.settings.error and not report.findings:
            # Work that the error needs is not taken from the budget for repairs.
            run = run._replace(planned=max(run.planned, tallied_work(engine, run.main)))
        rows = more_rows(engine, run, report)
        # Scouts cannot be judged by a run that is still finding its own feet.
        is_early = rows and any("time" in each.remedies for each in report.findings)
        is_doubted = run.seen is not None and bool(scouts.unconfirmed(run.seen, report.likeness).any())
        changed = is_doubted and _scouting(engine, starts, run, report) or repaired(engine, run, report, starts)
        changed = changed or not is_early and _scouting(engine, starts, run, report)
        return changed or (measuring.with_rows(engine, run, rows) if rows else None)

    return journal.loop(name, Run, first, step), reports[0]


def first_run(engine: Engine, starts: Starts) -> Run:
    """The state before the first round. Staying in any start already gives a bound on G."""
    settings = engine.settings
    bound = max(settings.system.known_bound(engine.s), *(engine.events(kind).bound.max() for kind in starts.configs))
    times = starts.sweep_time, starts.crossing_time, 0.0
    known = Yardsticks(*times, settings.scales.amount, float(np.finfo(engine.dtype).eps), engine.ranges(starts.configs))
    trial = Trial.plain(len(engine.parameters)) if settings.has_trial else None
    return Run(known, float(bound), trial=trial)


def _learning(engine: Engine, starts: Starts, run: Run) -> Run:
    if engine.settings.has_twin:
        # A step that is too long to measure with is short enough to learn with.
        engine = engine.with_step(2 * engine.settings.system.time_step)
    state = first_state(engine, starts) if run.learning is None else next_state(engine, starts, run.learning)
    if isinstance(state, Learned):
        return run._replace(learning=None, learned=state, spent=len(state.history) * round_work(engine, starts))
    return run._replace(learning=state)


def _with_scouts(engine: Engine, starts: Starts, run: Run) -> Run:
    assert run.learned is not None
    engine, work = engine.under(run.learned.parameters), engine.settings.work
    cheap = engine.call_work / 64 / (starts.configs.shape[1] * work.sweep * work.event) * starts.sweep_time
    group, seen = scouts.send_out(engine, starts, cheap)
    return run._replace(scouts=group, seen=seen)


def _scouting(engine: Engine, starts: Callable[[], Starts], run: Run, report: Report | None) -> Run | None:
    """Another round for the scouts that are wanted, within a budget that goes by that of the measuring."""
    if run.scouts is None or run.seen is None:
        return None
    going = scouts.wanted(engine, starts(), run.seen, report and report.likeness)
    group = scouts.next_round(engine, run.scouts, run.seen, going)
    work = sum(2 * scouts.ROWS * unstacked(run.scouts, n).row_work(engine) for n in np.flatnonzero(going))
    planned = run.planned or usual_work(engine, engine.settings.learners) * (engine.settings.time is None)
    allowed = max(CALL_WORK, planned, tallied_work(engine, run.measuring) if run.measuring else 0) * (
        2 if report else 1 / 2
    )
    is_over = run.scouted + work > allowed or engine.deadline.is_half_over()
    if not going.any() or is_over and run.seen.rounds.min() > 1:
        return None
    return run._replace(scouts=group, scouted=run.scouted + work, spent=run.spent + work)


def _from_the_scouts(engine: Engine, starts: Starts, run: Run) -> Run:
    """Each population goes on from the scout of its own kind of start, unless that is slower or still on its way.

    A learned control gives way to U = 0 if that is far quieter.
    """
    assert run.scouts is not None and run.seen is not None
    seen, parameters = run.seen, run.scouts.parameters
    sources, is_neutral = scouts.sources(seen), ~parameters.any(axis=1) & ~seen.is_walled & np.isfinite(seen.upper)
    is_quieter = (
        is_neutral & (QUIETER * seen.noise < seen.noise[sources].min()) & (seen.upper > seen.lower[sources].max())
    )
    if "control" in engine.settings.open and parameters.any() and is_neutral.any() and is_quieter[is_neutral].all():
        sources = np.resize(np.flatnonzero(is_neutral), len(sources))
    configs = np.concatenate([drawn(unstacked(run.scouts, n).clones, engine.settings.clones) for n in sources])
    run = run._replace(known=run.known._replace(crossing_time=scouts.crossing_time(starts, seen)))
    # The first round lasts a crossing, unless the scouts were done with the other phase sooner than that.
    run = run._replace(least_row=min(run.known.crossing_time, seen.lasted[scouts.STILLEST]) / USUAL_ROWS)
    return measuring.begin(engine.under(parameters[sources[0]]), run, configs, Schedule(0, 0))


def _progress(engine: Engine, run: Run, reports: list[Report]) -> tuple[str, float]:
    """What to show: the latest values once there are any."""
    if run.learned is None:
        return "learning", min(1.0, len(run.learning.history) / 8) / 5 if run.learning else 0.0
    if run.measuring is None or not reports:
        return ("comparing starts", 0.2) if run.measuring is None else ("measuring", 0.3)
    names = (
        {"scgf": "G"} if engine.settings.system.is_ground_state else {"scgf": "G", "mean": "mean", "variance": "G''"}
    )
    values = [f"{shown} = {with_error(*reports[0].values[name][:2])}" for name, shown in names.items()]
    return ", ".join(values), 0.3 + 0.7 * min(1.0, tallied_work(engine, run.measuring) / run.planned)
