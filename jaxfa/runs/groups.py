"""A group of populations that run alike, and the pure function that takes one through some rows."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jaxfa.analysis.batches import Tally
from jaxfa.compilation import Compiled
from jaxfa.core.fusion import CPU_OPTIONS
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.randomness import key_of
from jaxfa.core.rows import Rows, Schedule
from jaxfa.core.strata import Strata
from jaxfa.core.tally import ADDED, MEASURED, MOST_EXPONENT, Centres, Lineages, lineage_sums, local_sums
from jaxfa.core.trial import Trial, values_by_row
from jaxfa.errors import RunError
from jaxfa.host.journal import stacked, unstacked
from jaxfa.runs.engine import INVALID_MEASURE, Engine, Label
from jaxfa.runs.starts import CORES

FEWEST_ROWS = 16  # from which anything can be estimated


class Group(NamedTuple):
    """The first axis of `population` and `lineages` runs over the populations. A stored result lacks those two."""

    population: Population | None
    lineages: Lineages | None
    parameters: np.ndarray  # of the control
    step: float  # of a diffusion, or 0
    schedule: Schedule  # whose `rows` are still due in this round
    tally: Tally
    round_rows: int = 0
    age: int = 0  # rows that the lineages remember
    is_plain: bool = False  # whether it has no control, in a run whose control cannot be set to U = 0

    @property
    def due(self) -> int:
        return int(self.schedule.rows)

    @property
    def strata(self) -> Strata:
        return self.schedule.strata

    @property
    def is_walled(self) -> bool:
        return bool(np.isfinite(self.strata[3:]).any())

    @property
    def clones(self) -> Population:
        assert self.population is not None
        return self.population

    def engine(self, engine: Engine) -> Engine:
        return (engine.uncontrolled() if self.is_plain else engine.under(self.parameters)).with_step(float(self.step))

    def with_round(self, rows: float) -> "Group":
        return self._replace(schedule=self.schedule._replace(rows=int(rows)), round_rows=int(rows))

    def afresh(self, engine: Engine, **changes: Any) -> "Group":
        """With these changes to its schedule, and an empty tally that is centred on what the last one showed."""
        schedule, tally, amounts = self.schedule._replace(**changes), self.tally, self.tally.amounts
        amounts[ADDED] *= schedule.steps * tally.populations * tally.rows / tally.steps
        centres = tally.centres._replace(growth=tally.growth, amounts=amounts)
        tally = Tally.empty(tally.populations, tally.clones, centres, engine.settings.profile)
        return self._replace(schedule=schedule, tally=tally).with_clones(engine, self.clones)

    def with_clones(self, engine: Engine, population: Population) -> "Group":
        """With clones whose past is not known."""
        blank = Lineages.blank(self.tally.clones, len(self.tally.centres.amounts), engine.dtype)
        return self._replace(population=population, lineages=stacked([blank] * self.tally.populations), age=0)

    def discounted(self, weight: float) -> "Group":
        """With the local sums so far counted at this weight."""
        sums = self.tally.sums._replace(local=weight * self.tally.sums.local)
        return self._replace(tally=self.tally._replace(sums=sums, largest=weight * self.tally.largest))

    def pace(self, engine: Engine) -> float:
        """The events of a clone in a step. An interval costs some, even if no clone moves."""
        work, tally = engine.settings.work, self.tally
        events = tally.events / (tally.clones * tally.steps) if tally.rows else 0.0
        return max(events, 1.5 * work.interval / min(self.schedule.interval, self.schedule.steps))

    def row_work(self, engine: Engine) -> float:
        """Of one row of all its populations."""
        return self.clones.log_weights.size * self.schedule.steps * self.pace(engine) * engine.settings.work.event


def new_group(engine: Engine, population: Population, schedule: Schedule) -> Group:
    """A group with the engine's control and step, whose first round has the schedule's rows."""
    centres = Centres(0.0, np.zeros(MEASURED + engine.settings.entries), np.zeros(3), 0.0)
    populations, clones = population.log_weights.shape
    tally = Tally.empty(populations, clones, centres, engine.settings.profile)
    schedule = schedule._replace(steps=int(np.clip(schedule.steps, 1, MAX_STEPS)))
    group = Group(None, None, engine.parameters, engine.settings.system.time_step, schedule, tally, schedule.rows)
    return group.with_clones(engine, population)


def _lineage_sums(
    system: Any, s: Any, control: Any, measures: Any, profile: Any, rows: Rows, words: Any, *rest: Any
) -> tuple:
    return lineage_sums(system, s, control, measures, profile, rows, key_of(words), *rest)


_PURE = _lineage_sums, values_by_row, local_sums
_COMPILED = (
    Compiled(_lineage_sums, CPU_OPTIONS),
    Compiled(values_by_row, CPU_OPTIONS),
    Compiled(local_sums, CPU_OPTIONS),
)


def _observe(programs: tuple, shared: tuple, rows: Rows, words: Any, lineages: Lineages) -> tuple:
    """The lineages after these rows, their `Sums`, and their `Tally.largest`."""
    arguments, measures, profile, trial, centres, place, is_weighted = shared
    given = measures, profile, rows, words, lineages, centres, place, is_weighted
    lineages, sums, weights = programs[0](*arguments, *given)
    if trial is None:
        return lineages, sums, np.zeros(3)
    values = programs[1](*arguments[:2], *trial, rows.configs, place.rows)
    anchors, local, largest = programs[2](rows, values, weights, lineages.anchors, centres, place)
    return lineages._replace(anchors=anchors), sums._replace(local=local), largest


@Compiled
def _all_at_once(follow: Any, shared: tuple, rest: tuple, population: Population, words: Any, lineages: Any) -> tuple:
    """On an accelerator all populations move and are observed in one call."""

    def one(population: Population, words: Any, lineages: Lineages) -> tuple:
        rows = follow(*shared[0], population, words, *rest)
        return rows, *_observe(_PURE, shared, rows, words, lineages)

    return jax.vmap(one)(population, words, lineages)


def as_floats(engine: Engine, tree: Any) -> Any:
    """In the precision of the clones, so that one compiled program serves."""
    return jax.tree.map(lambda x: np.asarray(x, engine.dtype), tree)


def _for_call(engine: Engine, trial: Trial) -> tuple:
    return engine.form_of(trial), as_floats(engine, tuple(trial[:2]))


def values_at(engine: Engine, trial: Trial, configs: np.ndarray, clones: int) -> np.ndarray:
    """`trial.local_values` of any configurations, by the program that serves a population of this size."""
    rows, dtype = engine.settings.capacity(clones), engine.settings.system.snapshot_type or configs.dtype
    found, given = [], (*engine.arguments[:2], *_for_call(engine, trial))
    for part in np.split(configs, range(rows * clones, len(configs), rows * clones)):
        count, table = math.ceil(len(part) / clones), np.zeros((rows + 1, clones, *part.shape[1:]), dtype)
        table[1 : count + 1] = np.resize(part, (count, *table.shape[1:]))
        values = _COMPILED[1].suited(engine.settings.is_brief)(*given, table, np.int32(count))
        found.append(np.asarray(values).reshape(-1, 6)[: len(part)])
    return np.concatenate(found).astype(float)


def _snapshots(rows: Rows, count: int, wanted: int, words: np.ndarray) -> np.ndarray:
    """Configurations from the first `count` rows, drawn by their weights."""
    reached = np.cumsum(softmax(np.asarray(rows.log_weights)[:count].astype(float), axis=1)) / count
    places = np.searchsorted(reached[:-1], (np.arange(wanted) + np.random.default_rng(words).random(wanted)) / wanted)
    configs = np.asarray(rows.configs)[1:]
    return configs.reshape(-1, *configs.shape[2:])[places]


def _ending_in_the_core(engine: Engine, strata: Strata, first: np.ndarray, rows: Rows, count: int) -> Rows:
    """The rows, as if only trajectories that end in the least active configurations counted. That changes no value.

    Behind a wall most of the weight is on its way there, and would swamp the sums with its noise. `first` holds the
    log weights before the rows.
    """
    rows = jax.tree.map(np.array, rows)
    orders = np.array([engine.order(row.astype(rows.last.configs.dtype)) for row in rows.configs[: count + 1]])
    is_outside = (orders - strata.low) / (strata.high - strata.low) > CORES[0]
    log_weights = np.vstack([first, rows.log_weights[:count]]) - MOST_EXPONENT * is_outside
    rows.records.log_growth[:count] += np.diff(np.logaddexp.reduce(log_weights, axis=1))
    rows.log_weights[:count] = log_weights[1:]
    return rows


def advance(
    engine: Engine, group: Group, label: Label, trial: Trial | None = None, samples: int = 0
) -> tuple[Group, np.ndarray]:
    """The group after one more call, which takes a few seconds at most.

    Also its share of the `samples` snapshots that each population gives in a round.
    """
    engine, settings = group.engine(engine), engine.settings
    populations, clones = group.clones.log_weights.shape
    # Before its first row nothing is known of its pace, and a row is taken to hold a sweep.
    work = (
        group.row_work(engine) if group.tally.rows else populations * clones * settings.work.sweep * settings.work.event
    )
    count = int(np.clip(engine.call_work // work, 1, group.due))
    tally = group.tally.with_room(count := min(count, settings.capacity(clones)))
    schedule, words = group.schedule._replace(rows=count), [engine.words((*label, n)) for n in range(populations)]
    shared = engine.arguments, settings.measures, settings.profile, trial and _for_call(engine, trial)
    shared += as_floats(engine, tally.centres), tally.place(count, group.age), np.bool_(not engine.has_even_weights)
    wanted = samples * group.due // group.round_rows - samples * (group.due - count) // group.round_rows

    programs = tuple(each.suited(settings.is_brief) for each in _COMPILED)

    def kept(number: int, rows: Rows, *observed: Any) -> tuple:
        events = np.asarray(rows.records.jumps)[:count].sum(dtype=np.int64)
        return (
            *jax.device_get((rows.last, rows.interval, *observed)),
            events,
            _snapshots(rows, count, wanted, words[number]),
        )

    def one(number: int) -> tuple:
        rows = engine.run(unstacked(group.clones, number), (*label, number), schedule)
        if group.is_walled:
            rows = _ending_in_the_core(engine, group.strata, group.clones.log_weights[number], rows, count)
        return kept(number, rows, *_observe(programs, shared, rows, words[number], unstacked(group.lineages, number)))

    if engine.runs_all_at_once and not group.is_walled:
        compiled, arguments = engine.call(unstacked(group.clones, 0), label, schedule)
        given = (
            group.clones._replace(log_weights=as_floats(engine, group.clones.log_weights)),
            np.array(words),
            group.lineages,
        )
        together = jax.device_get(_all_at_once(compiled.function, shared, arguments[5:], *given))
        parts = [unstacked(together, number) for number in range(populations)]
        found = [kept(number, engine.sound(part[0]), *part[1:]) for number, part in enumerate(parts)]
    else:
        found = engine.each(one, populations)
    population, intervals, lineages, sums, largest, events, snapshots = stacked(found)
    if not np.isfinite(sums.rows).all():
        raise RunError(INVALID_MEASURE)
    totals = softmax(population.log_weights.astype(float), axis=1) * lineages.totals
    tally = tally._replace(
        sums=jax.tree.map(np.add, tally.sums, sums),
        rows=tally.rows + count,
        events=tally.events + int(events.sum()),
        total=tally.total + totals.sum() / populations,
        largest=np.fmax(tally.largest, largest.max(axis=0)),
    )
    lineages = lineages._replace(totals=as_floats(engine, lineages.totals - totals.sum(axis=1, keepdims=True)))
    interval = float(np.exp(np.log(intervals.astype(float)).mean())) if schedule.tune else schedule.interval
    schedule = schedule._replace(rows=group.due - count, interval=interval)
    changes = {"population": population, "lineages": lineages, "schedule": schedule, "tally": tally}
    return group._replace(**changes, age=group.age + count), snapshots


def alone(engine: Engine) -> Engine:
    """For work that already has a core of its own."""
    return dataclasses.replace(engine, threads=1)
