"""The rounds of the populations that measure: their burn-in, and then those that are tallied."""

import math

import numpy as np

from jaxfa.analysis.step_bias import RATIO
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.core.trial import Trial
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.fitting import affordable, fit, with_room
from jaxfa.runs.groups import FEWEST_ROWS, Group, advance, new_group, values_at
from jaxfa.runs.planning import (
    USUAL_ROWS,
    given_rows,
    given_work,
    row_after_burn_in,
    row_steps,
    usual_work,
)
from jaxfa.runs.settings import CALL_WORK, POPULATIONS, SHARE
from jaxfa.runs.starts import drawn, first_interval, least_relaxation, tilted_rates
from jaxfa.runs.state import Run

BURN_IN_ROWS = 32
ROWS_PER_RELAXATION = 8  # more would cost more in snapshots than they gain
RELAXED_WAITS = 5  # of the stillest clone, for which its state is taken to last


def begin(engine: Engine, run: Run, configs: np.ndarray, like: Schedule) -> Run:
    """The run, about to burn in from these equally weighted clones, with the engine's control and step.

    It takes the strata of the schedule `like`. Behind a wall it also keeps that interval.
    """
    settings, sweep_time = engine.settings, run.known.sweep_time
    run = run._replace(trial=run.trial and Trial.plain(len(engine.parameters)), is_burning_in=True)
    steps = row_steps(engine, run, configs.shape[1], settings.work.sweep / (sweep_time * engine.clock.rate))
    schedule, interval = like._replace(rows=BURN_IN_ROWS, steps=steps), first_interval(engine, sweep_time)
    if not like.is_graded:
        shortest = max(1.0, interval / 2 * (like.strata.count > 1))
        schedule = schedule._replace(interval=interval, tune=True, shortest=shortest)
    population, coarse = Population(configs, np.zeros(configs.shape[:2])), RATIO * settings.system.time_step
    twin = new_group(engine.with_step(coarse), population, schedule) if settings.has_twin else None
    main = new_group(engine, population, schedule)
    return run._replace(measuring=main, twin=twin, snapshots=first_snapshots(engine, configs))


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
    times = group.schedule.steps / engine.clock.rate, run.known.sweep_time
    # A clone gives one independent snapshot in each relaxation time.
    independent = group.clones.log_weights.size * max(1, group.round_rows * times[0] / (run.trial.slowest or times[0]))
    count, size = affordable(engine, work, int(min(len(pool), max(independent, run.trial.samples))))
    if count < max(run.trial.samples, 1):
        return run
    samples = pool[np.arange(count) * len(pool) // count]
    trial, gain = fit(engine, with_room(engine, run.trial, size), samples, size, group.tally.clones, *times)
    # Rounds count by the precision of their trial functions.
    return run._replace(trial=trial).with_groups(lambda each: each.discounted(1 / gain))


def with_rows(engine: Engine, run: Run, rows: int) -> Run:
    """The run at the start of a tallied round of this length."""
    engine = run.main.engine(engine)
    run = _refitted(engine, run, SHARE * rows * run.main.row_work(engine)) if run.main.tally.rows else run
    twin_rows = max((run.main.tally.rows + rows) // RATIO, FEWEST_ROWS)
    twin = run.twin and run.twin.with_round(max(0, twin_rows - run.twin.tally.rows))
    return run._replace(measuring=run.main.with_round(rows), twin=twin)


def _with_known_rates(engine: Engine, run: Run) -> Run:
    """A population that is too small holds few different configurations, whose moves may all happen to be fast."""
    rates = [tilted_rates(engine, each) for each in drawn(run.main.clones, engine.settings.learners)]
    slowest = np.min(np.sum(rates, axis=2), where=np.any(rates, axis=2), initial=np.inf)
    least = max(least_relaxation(each, run.known.sweep_time) for each in rates)
    crossing_time = max(run.known.crossing_time, RELAXED_WAITS / slowest)
    return run._replace(known=run.known._replace(least_relaxation=least, crossing_time=crossing_time))


def after_burn_in(engine: Engine, run: Run) -> Run:
    """The burn-in goes on while it calls for much longer rows. Then it gives the rows, their centres and a trial."""
    engine, settings, main = run.main.engine(engine), engine.settings, run.main
    if (steps := row_after_burn_in(engine, run)) > 2 * main.schedule.steps and engine.deadline.left() > 0:
        return run.with_groups(lambda group: group.afresh(engine, steps=steps).with_round(BURN_IN_ROWS))
    usual = usual_work(engine, settings.clones)
    planned = given_work(engine, main) or usual
    run = _with_known_rates(engine, run)
    if run.trial:
        # A small fit comes first, since the large one takes a single step. Both have one form, to compile it once.
        works = [max(CALL_WORK / 32, share * min(planned, usual)) for share in (SHARE**2, SHARE)]
        size = affordable(engine, works[1], POPULATIONS * settings.snapshots)[1]
        run = run._replace(trial=with_room(engine, run.trial, size))
        run = _refitted(engine, _refitted(engine, run, works[0]), works[1])
    if run.trial:
        run = run._replace(least_row=max(run.least_row, run.trial.slowest / ROWS_PER_RELAXATION))
        steps = row_after_burn_in(engine, run)
    typical = drawn(main.clones, settings.learners)[0]
    local = values_at(engine, run.trial, typical, main.tally.clones)[:, :3].mean(axis=0) if run.trial else np.zeros(3)
    centres = {"local": local, "potential": engine.potential(typical).mean() / 2 if settings.needs_potential else 0.0}

    def tallying(group: Group) -> Group:
        interval = steps // (intervals := math.ceil(steps / group.schedule.interval))
        group = group._replace(tally=group.tally._replace(centres=group.tally.centres._replace(**centres)))
        return group.afresh(engine, steps=interval * intervals, interval=interval, tune=False)

    run = run.with_groups(tallying)._replace(is_burning_in=False, planned=run.planned or planned)
    row_work = main.row_work(engine) * steps / main.schedule.steps
    rows, given = max(USUAL_ROWS, int(min(SHARE * planned, CALL_WORK / 8) / row_work)), given_rows(engine, run.main)
    return with_rows(engine, run, given if 0 < given < 1.25 * rows else rows)
