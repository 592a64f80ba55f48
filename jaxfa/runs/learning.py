"""Rounds of feedback: run the clones and update the control until it has settled, then balance its phases."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfa.compilation import SOON_COMPILED, Compiled
from jaxfa.core.population import MAX_STEPS, Population
from jaxfa.core.rows import Schedule, blank_rows
from jaxfa.core.strata import Strata
from jaxfa.errors import RunError
from jaxfa.host.deadline import LEARNING
from jaxfa.host.hosts import from_first_host
from jaxfa.host.journal import Journal
from jaxfa.jumps.controls.base import flatten
from jaxfa.jumps.controls.custom import as_potential
from jaxfa.learning.balance import imbalance
from jaxfa.learning.rules import FEWEST_ROUNDS, MOST_ROUNDS, Rule, has_settled, has_worsened
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.scales import LEAD, Scales, clone_rows, job_sweeps, row_steps
from jaxfa.runs.settings import ROWS
from jaxfa.runs.starts import mixed, refreshed, selected

TWO_PHASES = 0.1  # spread of the order parameter over the clones, below which they are all in one phase
BALANCED = 0.3  # change in U/2 across the population below which a round is the last
BALANCING_ROUNDS, BALANCING_LAG = 3, ROWS // 4

# The gradient of any indexing is a scatter, whose sums a GPU otherwise makes in no fixed order.
_step = Compiled(Rule.step, SOON_COMPILED | {"xla_gpu_deterministic_ops": True})
_imbalance = Compiled(imbalance, SOON_COMPILED)


class Learning(NamedTuple):
    parameters: np.ndarray
    history: np.ndarray  # a row per round, with the columns of `History`
    configs: np.ndarray
    interval: float
    tried: np.ndarray = np.zeros(0)  # the parameters of the latest round that was not undone


class Balancing(NamedTuple):
    learning: Learning
    rounds: int  # made so far, or -1 at the end
    sweeps: float  # in a row


def _rule(engine: Engine) -> Rule:
    settings = engine.settings
    return Rule(str(settings.update), settings.damping, as_potential(engine.control).follows_windows(engine.model))


def prepare_learning(engine: Engine, configs: np.ndarray) -> None:
    """Compile the rule for learners like these, if there is anything to learn."""
    if engine.learns and engine.mesh.size == 1:
        population = Population._make((configs, np.zeros(len(configs), engine.float)))
        shapes = eqx.filter_eval_shape(blank_rows, engine.model, population, ROWS)
        rows = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shapes)
        _step.lower(_rule(engine), engine.model, engine.control, engine.field, engine.clock, rows).compile()
        engine.potential(engine.control, configs)


def learning_round(engine: Engine, rule: Rule, scales: Scales, state: Learning, stratified: bool = False) -> Learning:
    """Run the clones once and apply the rule. The paths never leave the device."""
    engine, number, configs = engine.under(state.parameters), len(state.history), state.configs
    if rule.hold:
        # The lead removes the starts that cannot matter. No control fits those, and trying drives it to extremes.
        configs = refreshed(engine, scales, configs, number) if number and not stratified else configs
        strata = scales.strata(len(configs)) if stratified else Strata()
        schedule = Schedule(ROWS, row_steps(engine, scales), MAX_STEPS, lead=LEAD, hold=rule.hold, strata=strata)
    else:
        # The noise in counts of windows falls only with a round's length, whose best is the root of the run's.
        steps = row_steps(engine, scales, ((engine.settings.time or 0) / scales.sweep_time) ** 0.5 / (ROWS / 2))
        schedule = Schedule(ROWS, steps, state.interval, tune=True, lead=LEAD // 4)
    rows = engine.run(configs, (Stream.LEARNING, 0, number), schedule)
    improved = _step(rule, engine.model, engine.control, engine.field, engine.clock, rows)
    parameters, entry, configs = jax.device_get((*improved, rows.last.configs))
    if not np.isfinite(parameters).all():
        raise RunError(f"learning-diverged: at s = {engine.s:g} the {engine.settings.update} update is not finite")
    # Strata keep the clones in order, and make up for any change in U from one stratum to another.
    entry = entry[[0, 1, 3 if stratified else 2]]
    interval = state.interval if rule.hold else float(jax.device_get(rows.interval))
    history = np.vstack([state.history, from_first_host(entry)])
    return Learning(from_first_host(parameters), history, configs, interval, state.parameters)


def guarded_round(engine: Engine, rule: Rule, scales: Scales, state: Learning, stratified: bool = False) -> Learning:
    """A round. If it shows that the last update did harm, or fails, that update is halved instead."""
    if not state.tried.size or np.allclose(state.tried, state.parameters, atol=1e-3):
        return learning_round(engine, rule, scales, state, stratified)
    halved = state._replace(parameters=(state.tried + state.parameters) / 2)
    try:
        following = learning_round(engine, rule, scales, state, stratified)
    except RunError:
        return halved
    if not has_worsened(following.history):
        return following
    return halved._replace(history=np.vstack([state.history, [*following.history[-1, :2], state.history[-1, 2] / 2]]))


def balancing_round(engine: Engine, scales: Scales, state: Balancing) -> Balancing | None:
    """Weigh one phase against the other, where they take turns too slowly for learning's rounds to see.

    Small errors in a control add up across a large lattice, until one phase has few of the clones. The first round
    only measures the time of those turns. Each later one lasts a few of them, or a quarter of the measuring run.
    """
    order, last = as_potential(engine.control).phase_order(), state.learning
    if order is None or not 0 <= state.rounds <= BALANCING_ROUNDS or engine.deadline.passed(LEARNING):
        return None
    if state.rounds == 0 and engine.potential(order, last.configs).std() < TWO_PHASES:
        return None
    steps = row_steps(engine, scales, state.sweeps)
    schedule = Schedule(ROWS, steps, last.interval, tune=True, lead=LEAD // 4)
    rows = engine.under(last.parameters).run(last.configs, (Stream.BALANCING, 0, state.rounds), schedule)
    change, spread, relaxation = map(float, from_first_host(_imbalance(order, rows, BALANCING_LAG)))
    last = last._replace(configs=np.asarray(rows.last.configs), interval=float(rows.interval))
    if state.rounds == 0:
        longest = (engine.settings.time or np.inf) / (4 * ROWS)
        sweeps = min(relaxation / BALANCING_LAG * steps / engine.clock_rate, longest) / scales.sweep_time
        return Balancing(last, 1 if relaxation > FEWEST_ROUNDS * ROWS else -1, sweeps)
    shifted = last._replace(parameters=last.parameters + change * np.asarray(flatten(order)[0]))
    return Balancing(shifted, -1 if abs(change) * spread / 2 < BALANCED else state.rounds + 1, state.sweeps)


def learn(
    engine: Engine,
    scales: Scales,
    journal: Journal,
    name: str,
    report: Callable[[float], None],
    stratified: bool = False,
) -> Learning:
    """Improve the engine's control. If `stratified`, some clones are kept at every stage between the phases."""
    settings, wanted = engine.settings, engine.settings.iterations
    rule = _rule(engine)
    row_sweeps = row_steps(engine, scales) / (scales.sweep_time * engine.clock_rate)
    affordable = job_sweeps(engine, scales) / (4 * clone_rows(settings) * row_sweeps)

    def start() -> Learning:
        # Counts of windows need a steady state, which on a long ring the starts take many rounds to reach.
        clones = mixed(engine, scales) if rule.hold else selected(engine, scales)
        return Learning(np.asarray(rule.init(engine.control)), np.zeros((0, 3)), clones, 1.0)

    def step(state: Learning) -> Learning | None:
        done, linear = len(state.history), as_potential(engine.control).is_linear(state.configs[0])
        if has_settled(state.history, linear, affordable) if wanted is None else done >= wanted:
            return None
        if done and engine.deadline.passed(LEARNING):
            return None
        report(min(1.0, done / (wanted or 2 * FEWEST_ROUNDS)))
        return guarded_round(engine, rule, scales, state, stratified)

    learned = journal.loop(f"{name}/learning", Learning, start, step)
    # No round has tried the last update. That is safe only if it was small.
    if wanted is None and len(learned.history) >= MOST_ROUNDS and learned.tried.size:
        learned = learned._replace(parameters=learned.tried)
    first = Balancing(learned, 0 if wanted is None and not stratified else -1, 0.0)
    return journal.loop(f"{name}/balancing", Balancing, lambda: first, lambda x: balancing_round(engine, scales, x))[0]
