"""Rounds of feedback: run the clones and update the control, until it has settled."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfa.compilation import BRIEF, Compiled
from jaxfa.core.control import flatten
from jaxfa.core.custom import as_potential
from jaxfa.core.periodic import BACKWARD
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.rows import Schedule, blank_rows
from jaxfa.core.strata import Strata
from jaxfa.core.system import Outgrown
from jaxfa.errors import RunError
from jaxfa.finite.learning import periodic_round
from jaxfa.host.hosts import from_first_host
from jaxfa.host.journal import Journal
from jaxfa.learning.rules import FEWEST_ROUNDS, MOST_ROUNDS, Rule, has_settled, has_worsened
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.settings import CALL_WORK, ROW_WORK, ROWS, SHARE, SOLVED
from jaxfa.runs.starts import Starts, longest_call, tilted_rates

FRESH = 0.3  # the share of the clones that start each later round afresh

_step = Compiled(Rule.step, BRIEF)


class Learning(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray  # a row per round, with the columns of `History`
    configs: np.ndarray
    interval: float = 1.0
    tried: np.ndarray | None = None  # the parameters of the latest round that was not undone
    memory: np.ndarray | None = None  # the rule's


def rule_of(engine: Engine) -> Rule:
    settings = engine.settings
    return Rule(str(settings.update), settings.damping, settings.system.own_rule(settings.control))


def _learns(engine: Engine) -> bool:
    if engine.settings.iterations is not None:
        return engine.settings.iterations > 0
    return not engine.is_unweighted or as_potential(engine.settings.control).neutral() is None


def prepare_learning(engine: Engine, configs: np.ndarray) -> None:
    """Compile the rule for learners like these, if there is anything to learn."""
    if _learns(engine) and engine.mesh.size == 1 and engine.settings.update not in (SOLVED, BACKWARD):
        population = Population(configs, np.zeros(len(configs), engine.arguments[1].dtype))
        shapes = eqx.filter_eval_shape(blank_rows, engine.arguments[0], population, ROWS)
        rows = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)
        _step.lower(rule := rule_of(engine), *engine.arguments, rows, rule.blank_memory(engine.parameters)).compile()


def _job_sweeps(engine: Engine, starts: Starts) -> float:
    """The measuring run's sweeps, over the rows of a round's clones. There is no telling how many an error takes."""
    settings = engine.settings
    sweeps = settings.time / starts.sweep_time if settings.time else settings.usual_events / settings.work.sweep
    return np.inf if settings.error else sweeps * settings.clones / (1.5 * ROWS * settings.learners)


def row_steps(engine: Engine, starts: Starts, sweeps: float = 0, pace: float = 1.0) -> int:
    """Steps between the snapshots of a round: at least `sweeps`, and a part of a sweep unless the job is too small.

    A round also holds a crossing, as far as a quarter of a usual measuring run allows. The clones may move at a `pace`
    above that of the starts.
    """
    settings, work = engine.settings, engine.settings.work
    crossing = min(starts.crossing_time / starts.sweep_time, settings.usual_events / (6 * work.sweep)) / ROWS
    # The first rounds together may always cost a little beside compiling.
    cheap = SHARE * CALL_WORK / (FEWEST_ROUNDS * work.sweep * work.event * 1.5 * ROWS * settings.learners)
    most = max(_job_sweeps(engine, starts) / 2, cheap) if settings.time else np.inf
    # Over many jumps of a few busy sites, a mean weight rests on rare paths, and the moment rule would underrate it.
    part = SHARE if engine.clock.is_random and rule_of(engine).hold == 1 else 1 / 2
    steps = max(sweeps, min(max(part, crossing), most)) * starts.sweep_time * engine.clock.rate / max(1, pace)
    return max(1, min(round(steps), longest_call(engine, starts.sweep_time, settings.learners) // 64))


def _fresh(engine: Engine, starts: Starts, number: int, count: int) -> np.ndarray:
    """Starts with every extent of activity, and some from the pool. They teach a control about other phases."""
    clones = starts.configs.shape[1]
    extents, places = np.arange(clones) % count / (count - 1), np.random.default_rng(number).permutation(clones)
    configs = engine.starts((Stream.LEARNING, 0, number), extents)
    for kind in (2, 3) if engine.settings.system.confines else (0, 2, 3):
        configs[kind::8] = starts.configs[kind, places[kind::8]]
    return configs[:count]


def learning_round(engine: Engine, starts: Starts, state: Learning, strata: Strata = Strata()) -> Learning:
    """Run the clones once and apply the rule. The paths never leave the device."""
    engine, rule, number, configs = engine.under(state.parameters), rule_of(engine), len(state.history), state.configs
    if rule.update == BACKWARD:
        seed = np.random.SeedSequence(engine.words((Stream.LEARNING, 1, number)))
        given = engine.settings.system, engine.s, engine.settings.control, configs, starts.sweep_time, seed
        parameters, entry, configs = periodic_round(*given)
        return Learning(parameters, np.vstack([state.history, entry]), configs, tried=state.parameters)
    if rule.hold:
        if number and strata.count == 1:
            fresh = _fresh(engine, starts, number, round(len(configs) * FRESH))
            configs = np.r_[fresh, configs[np.linspace(0, len(configs) - 1, len(configs) - len(fresh), dtype=int)]]
        pace = tilted_rates(engine, state.configs).sum(axis=1).mean() * starts.sweep_time / engine.settings.work.sweep
        # The lead removes the starts that cannot matter. No control fits those, and trying drives it to extremes.
        steps = row_steps(engine, starts, pace=pace)
        schedule = Schedule(ROWS, steps, MAX_STEPS, lead=ROWS // 2, hold=rule.hold, strata=strata)
        if pace > 2 and not as_potential(engine.settings.control).is_bounded:
            # Counts move faster because they are larger, and so they take no less time to relax.
            relaxing = Schedule(0, row_steps(engine, starts), lead=ROWS // 4, hold=1, strata=strata)
            configs = np.asarray(engine.run(configs, (Stream.LEARNING, 3, number), relaxing).last.configs)
    else:
        # The noise in counts falls only with a round's length, whose best is the root of the run's.
        steps = row_steps(engine, starts, ((engine.settings.time or 0) / starts.sweep_time) ** 0.5 / (ROWS / 2))
        schedule = Schedule(ROWS, steps, state.interval, tune=True, lead=round(SHARE * ROWS))
    rows = engine.run(configs, (Stream.LEARNING, 1, number), schedule)
    memory = rule.blank_memory(engine.parameters) if state.memory is None else state.memory
    parameters, memory, entry, configs = jax.device_get(
        (*_step(rule, *engine.arguments, rows, memory), rows.last.configs)
    )
    if not np.isfinite(parameters).all():
        raise RunError(f"learning-diverged: at s = {engine.s:g} the {engine.settings.update} update is not finite")
    # Strata keep the clones in order, and make up for any change in U from one stratum to another.
    history = np.vstack([state.history, from_first_host(entry[[0, 1, 2 + (strata.count > 1)]])])
    return Learning(from_first_host(parameters), history, configs, float(rows.interval), state.parameters, memory)


def fresh_state(engine: Engine, starts: Starts) -> Learning:
    return Learning(*Learned(engine.parameters), _fresh(engine, starts, 0, starts.configs.shape[1]))


def guarded_round(engine: Engine, starts: Starts, state: Learning, strata: Strata = Strata()) -> Learning:
    """A round. If it shows that the last update did harm, or fails, that update is halved instead."""
    if state.tried is None or np.allclose(state.tried, state.parameters, atol=1e-3):
        return learning_round(engine, starts, state, strata)
    halved = state._replace(parameters=(state.tried + state.parameters) / 2)
    try:
        following = learning_round(engine, starts, state, strata)
    except Outgrown:
        raise
    except RunError:
        return halved
    if not has_worsened(following.history):
        return following
    return halved._replace(history=np.vstack([state.history, [*following.history[-1, :2], state.history[-1, 2] / 2]]))


class Learned(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray = np.zeros((0, 3))


def round_work(engine: Engine, starts: Starts) -> float:
    """Roughly, with the features of its snapshots."""
    work, sweeps = engine.settings.work, row_steps(engine, starts) / (starts.sweep_time * engine.clock.rate)
    row = (
        max(sweeps * work.sweep, work.interval) * work.event
        + ROW_WORK
        + 20 * (engine.settings.size + len(engine.parameters))
    )
    return 1.5 * ROWS * starts.configs.shape[1] * row


def first_state(engine: Engine, starts: Starts) -> Learning | Learned:
    """Before the first round, or the outcome if there is nothing to learn."""
    if not _learns(engine):
        # With no bias and no deaths the weights are all equal under U = 0, and any other control would only add noise.
        return Learned(engine.parameters if engine.settings.iterations == 0 else 0 * engine.parameters)
    if engine.settings.update == SOLVED:
        if (solved := engine.settings.system.solved(engine.s)) is None:
            return Learned(0 * engine.parameters)
        return Learned(from_first_host(np.asarray(flatten(solved[0])[0])), np.array([[solved[1], 0, 0]]))
    first = flatten(engine.settings.system.head_start(engine.s, engine.settings.control))[0]
    state = fresh_state(engine.under(np.asarray(first)), starts)
    if rule_of(engine).hold:
        return state
    # Counts need a steady state, which in a large system the starts take many rounds to reach.
    schedule = Schedule(0, row_steps(engine, starts), lead=3 * ROWS // 2, hold=1)
    return state._replace(configs=np.asarray(engine.run(state.configs, (Stream.LEARNING, 2), schedule).last.configs))


def next_state(engine: Engine, starts: Starts, state: Learning, strata: Strata = Strata()) -> Learning | Learned:
    """After one more round, or the outcome. `strata` keep some clones at every stage between the phases."""
    wanted, done = engine.settings.iterations, len(state.history)
    affordable = _job_sweeps(engine, starts) * starts.sweep_time * engine.clock.rate / (4 * row_steps(engine, starts))
    is_linear = as_potential(engine.settings.control).is_linear(starts.configs[1, 0])
    is_over = has_settled(state.history, is_linear, affordable) if wanted is None else done >= wanted
    if not (is_over or engine.deadline.is_half_over()):
        return guarded_round(engine, starts, state, strata)
    # No round has tried the last update. That is safe only if it was small.
    is_restless = wanted is None and done >= MOST_ROUNDS
    return Learned(state.tried if is_restless and state.tried is not None else state.parameters, state.history)


def learn(engine: Engine, starts: Starts, journal: Journal, name: str, strata: Strata) -> Learned:
    """The rounds of learning alone, for replicas that do their own measuring."""
    states = []

    def step(state: Learning | Learned) -> Learning | None:
        engine.report("learning", 0)
        states[:] = [next_state(engine, starts, state, strata) if isinstance(state, Learning) else state]
        return states[0] if isinstance(states[0], Learning) else None

    def learning() -> Learned:
        journal.loop(f"{name}/learning", Learning, lambda: first_state(engine, starts), step)
        return states[0]

    return journal.once(name, Learned, learning)
