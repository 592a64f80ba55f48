"""The rounds of the populations that measure: their burn-in, and then those that are tallied."""

import math

import numpy as np

from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.strata import Strata
from jaxfa.core.trial import Trial
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.fitting import affordable_samples, fit
from jaxfa.runs.groups import FEWEST_ROWS, Group, advance, new_group, values_at
from jaxfa.runs.planning import USUAL_ROWS, given_rows, row_after_burn_in, row_steps, tallied_work, usual_work
from jaxfa.runs.settings import CALL_WORK, RATIO, SHARE
from jaxfa.runs.starts import drawn, first_interval, least_relaxation, tilted_rates
from jaxfa.runs.state import Run

BURN_IN_ROWS = 32
RELAXED_WAITS = 5  # of the stillest clone, for which its state is taken to last


def begin(
    engine: Engine, run: Run, configs: np.ndarray, strata: Strata = Strata(), wall: Schedule | None = None
) -> Run:
    """The run, about to burn in from these equally weighted clones, with the engine's control and step.

    Behind a `wall` it keeps to the schedule of the scout that was there.
    """
    settings, sweep_time = engine.settings, run.known.sweep_time
    run = run._replace(trial=run.trial and Trial.plain(len(engine.parameters)), is_burning_in=True)
    steps = row_steps(engine, run, configs.shape[1], settings.work.sweep / (sweep_time * engine.clock.rate))
    interval = first_interval(engine, sweep_time)
    schedule = Schedule(0, 0, interval, True, strata=strata, shortest=max(1.0, interval / 2 * (strata.count > 1)))
    schedule = (wall or schedule)._replace(rows=BURN_IN_ROWS, steps=steps)
    population = Population(configs, np.zeros(configs.shape[:2]))
    twin = (
        new_group(engine.with_step(RATIO * settings.system.time_step), population, schedule)
        if settings.has_twin
        else None
    )
    return run._replace(
        measuring=new_group(engine, population, schedule), twin=twin, snapshots=first_snapshots(engine, configs)
    )


def first_snapshots(engine: Engine, configs: np.ndarray) -> np.ndarray:
    dtype = engine.settings.system.snapshot_type or configs.dtype
    return configs[:, np.arange(engine.settings.snapshots) % configs.shape[1]].astype(dtype)


def move_on(engine: Engine, run: Run) -> Run:
    """One more call for the populations that have rows due. If the seconds are up, the round ends."""
    name, group = ("twin", run.twin) if run.twin and run.twin.due else ("measuring", run.main)
    trial, wanted = None if run.is_burning_in else run.trial, engine.settings.snapshots * (name == "measuring")
    if engine.deadline.left() < 0 and group.tally.rows + group.due > FEWEST_ROWS:
        group = group.with_round(max(0, FEWEST_ROWS - group.tally.rows))
    if group.due:
        before, (group, snapshots) = group.due, advance(engine, group, (Stream.MEASURING, run.calls), trial, wanted)
        run = run._replace(spent=run.spent + (before - group.due) * group.row_work(group.engine(engine)))
        if run.snapshots is not None:
            run = run._replace(snapshots=np.concatenate([run.snapshots[:, snapshots.shape[1] :], snapshots], axis=1))
    return run._replace(**{name: group})


def _refitted(engine: Engine, run: Run, work: float) -> Run:
    """With a better trial function, if this much work buys a fit on as many snapshots as the last one had."""
    if run.trial is None or run.snapshots is None or engine.deadline.left() < 0:
        return run
    group, pool = run.main, np.concatenate(run.snapshots)
    if (count := affordable_samples(engine, work, len(pool))) < max(run.trial.samples, 1):
        return run
    times = group.schedule.steps / engine.clock.rate, run.known.sweep_time
    trial, gain = fit(engine, run.trial, pool[np.arange(count) * len(pool) // count], group.tally.clones, *times)
    # Rounds count by the precision of their trial functions.
    groups = {"measuring": group, "twin": run.twin}
    return run._replace(trial=trial, **{name: each and each.discounted(1 / gain) for name, each in groups.items()})


def with_rows(engine: Engine, run: Run, rows: int) -> Run:
    """The run at the start of a tallied round of this length."""
    engine = run.main.engine(engine)
    run = _refitted(engine, run, SHARE * rows * run.main.row_work(engine)) if run.main.tally.rows else run
    twin = run.twin and run.twin.with_round(
        max((run.main.tally.rows + rows) // RATIO, FEWEST_ROWS) - run.twin.tally.rows
    )
    planned = max(run.planned, tallied_work(engine, run.main) * bool(engine.settings.error))
    return run._replace(measuring=run.main.with_round(rows), twin=twin, planned=planned)


def _with_known_rates(engine: Engine, run: Run) -> Run:
    """A population that is too small holds few different configurations, whose moves may all happen to be fast."""
    rates = [tilted_rates(engine, each) for each in drawn(run.main.clones, engine.settings.learners)]
    slowest = np.min(np.sum(rates, axis=2), where=np.any(rates, axis=2), initial=np.inf)
    least = max(least_relaxation(each, run.known.sweep_time) for each in rates)
    crossing_time = max(run.known.crossing_time, RELAXED_WAITS / slowest)
    return run._replace(known=run.known._replace(least_relaxation=least, crossing_time=crossing_time))


def after_burn_in(engine: Engine, run: Run) -> Run:
    """The burn-in goes on while it calls for much longer rows. Then it gives the rows, their centres and a trial."""
    engine, settings = run.main.engine(engine), engine.settings
    steps, groups = row_after_burn_in(engine, run, run.main), {"measuring": run.main, "twin": run.twin}
    if steps > 2 * run.main.schedule.steps and engine.deadline.left() > 0:
        return run._replace(
            **{k: x and x.afresh(engine, steps=steps).with_round(BURN_IN_ROWS) for k, x in groups.items()}
        )
    row_work = run.main.row_work(engine) * steps / run.main.schedule.steps
    planned = given_rows(engine, run.main) * run.main.row_work(engine) or usual_work(engine, settings.clones)
    run = _refitted(
        engine,
        _with_known_rates(engine, run),
        max(CALL_WORK / 32, min(planned, usual_work(engine, settings.clones)) / 64),
    )
    typical = drawn(run.main.clones, settings.learners)[0]
    local = (
        values_at(engine, run.trial, typical, run.main.tally.clones)[:, :3].mean(axis=0) if run.trial else np.zeros(3)
    )
    potential = engine.potential(typical).mean() / 2 if settings.needs_potential else 0.0

    def tallying(group: Group) -> Group:
        intervals = math.ceil(steps / group.schedule.interval)
        group = group.afresh(engine, steps=steps // intervals * intervals, interval=steps // intervals, tune=False)
        return group._replace(
            tally=group.tally._replace(centres=group.tally.centres._replace(local=local, potential=potential))
        )

    run = run._replace(**{name: x and tallying(x) for name, x in groups.items()}, is_burning_in=False)
    rows = max(USUAL_ROWS, int(min(SHARE * planned, CALL_WORK / 8) / row_work))
    return with_rows(
        engine,
        run._replace(planned=run.planned or planned),
        given if 0 < (given := given_rows(engine, run.main)) < 1.25 * rows else rows,
    )
