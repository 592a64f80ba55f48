"""One field of a diffusion: at a given time step, or at one that is chosen so that its bias is about an error bar.

Short runs halve the step until two in a row agree. The real run takes a quarter of the longer of those two steps,
and is then repeated with that step. What they differ by gives the allowance for the bias of every quantity.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.diffusions.system import SteppedSystem
from jaxfa.errors import ModelError, RunError
from jaxfa.host.journal import Journal
from jaxfa.result import BIAS, STEP, History, Result
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.extension import extended
from jaxfa.runs.merging import GOALS
from jaxfa.runs.point import run_point
from jaxfa.runs.settings import POPULATIONS, SHARE, Settings
from jaxfa.step_bias import RATIO, allowances, quantities, with_bias, without_bias

HALVINGS = 6  # at most, from the first step to that with which the real run is compared
AGREEING = 2.0  # error bars of two short runs. At second order the real run's bias is a twelfth of their gap
COARSE = 3.0  # times the noise in G, above which the allowance calls for a shorter step
NEGLIGIBLE = 1e-5  # share of G. A bias below it joins the error, and calls for no shorter step unless an error does
STATISTICAL = 0.75  # the part of an error that is asked for which the noise may take

Teach = Callable[[Any], None]


class _Failure(RunError):
    """Of a run at this step, which a shorter one might avoid."""

    def __init__(self, error: Exception, step: float) -> None:
        super().__init__(error, step)
        self.error, self.step = error, step

    def explained(self, is_chosen: bool) -> Exception:
        cause, step = str(self.error), f"a time step of {self.step:.3g}"
        if isinstance(self.error, ModelError):
            return ModelError(f"{cause}, which a clone reached with {step}. If x cannot get there, try a shorter step")
        if not cause.startswith("blow-up"):
            cause = "blow-up: a clone's position or weight is no longer finite"
        if is_chosen:
            return RunError(f"{cause}, even with {step}. G may be infinite, or a force or the control may be")
        return RunError(f"{cause}, with {step}. Use a shorter step, or leave it open. If that fails too, G is infinite")


@dataclasses.dataclass(frozen=True)
class _Steady(Settings):
    """Settings with as many learners at every step, since each other number would compile the loop again."""

    kept_learners: int = 0

    @property
    def learners(self) -> int:
        return self.kept_learners


def _system(engine: Engine) -> SteppedSystem:
    return cast(SteppedSystem, engine.settings.system)


def at_given_step(
    engine: Engine, described: dict[str, Any], journal: Journal, name: str, teach: Teach = lambda _: None
) -> Result:
    """`run_point`, with the step in the result's settings and in any failure."""
    _system(engine).require_finite_scgf(engine.s)
    try:
        return _attempt(engine, described, journal, name, teach)
    except _Failure as failure:
        raise failure.explained(False) from None


def _attempt(engine: Engine, described: dict[str, Any], journal: Journal, name: str, *teach: Teach) -> Result:
    step = float(_system(engine).step)
    try:
        return run_point(engine, described | {STEP: step}, journal, name, *teach)
    except (ModelError, RunError) as error:
        if isinstance(error, RunError) and not str(error).startswith(("blow-up", "invalid-weights", "learning-div")):
            raise
        raise _Failure(error, step) from error


def _agree(coarse: Result, fine: Result, share: float) -> bool:
    pairs = [(quantities(coarse)[name], quantities(fine)[name]) for name in ("scgf", "mean")]
    return all(abs(a.value - b.value) <= AGREEING * math.hypot(a.error, b.error, share * b.value) for a, b in pairs)


def _is_coarse(result: Result, goal: float | None) -> bool:
    """Whether the step alone spoils the error of G, as when two short runs agreed by chance."""
    noise = without_bias(result).scgf_error
    if goal is None:
        return result.settings[BIAS]["scgf"] > COARSE * max(noise, NEGLIGIBLE * abs(result.scgf))
    return noise <= STATISTICAL * goal and result.scgf_error > goal


@dataclasses.dataclass
class _Ladder:
    """The runs of one field. Each has random numbers of its own, and begins with the control of the one before."""

    engine: Engine
    described: dict[str, Any]
    journal: Journal
    name: str
    shortest: float
    runs: int = 0
    pilots: list[Result] = dataclasses.field(default_factory=list)

    def run(self, step: float, turns: Any, **changes: Any) -> Result:
        """It may take one in `turns` of the seconds that are left."""
        engine, system, self.runs = self.engine, _system(self.engine).with_step(step), self.runs + 1
        if self.pilots:
            changes = {"control": self.pilots[-1].control} | changes
        engine = dataclasses.replace(
            engine.at(system=system, work=system.workload(engine.settings.control), **changes),
            key_data=engine.words((len(Stream) + 1, self.runs)),
            deadline=engine.deadline.shared(turns),
            report=lambda stage, done: self.engine.report(f"step {step:.3g}, {stage}", done),
        )
        return _attempt(engine, self.described, self.journal, f"{self.name} run {self.runs} at {step!r}")

    def _pilot(self, step: float, error: float | None) -> None:
        """A run with a share of the real one's work. It repairs nothing, since only its numbers are wanted."""
        settings = self.engine.settings
        iterations = 0 if self.pilots and settings.iterations else settings.iterations
        length = {"time": settings.time and settings.time * RATIO * SHARE, "effort": SHARE, "error": error}
        changes = {"iterations": iterations, "measures": (), "times": (), "open": ("time",) * bool(error)}
        self.pilots.append(self.run(step, 2 * RATIO, **length, **changes))

    def descend(self, step: float, error: float | None = None) -> float:
        """The first step, from this one down, that gives the same G and mean as one half as long."""
        self._pilot(step, error)
        while True:
            self._pilot(step / 2, error)
            agree = _agree(self.pilots[-2], self.pilots[-1], NEGLIGIBLE * (error is None))
            if agree or step <= self.shortest or self.engine.deadline.is_half_over():
                return step
            step /= 2

    def measure(self, step: float) -> Result:
        """The real run at a fraction of this step, with the allowances from its twin at this step."""
        goal, learned = self.engine.settings.error, [x for x in self.pilots if len(x.history.scgf)]
        # A long step gets furthest from a start that is slow to be forgotten. With no weights, no phase is lost so.
        ends = max(self.pilots, key=lambda pilot: pilot.settings["time"]).population
        relaxed = np.array(np.split(ends, POPULATIONS)) if self.engine.is_unweighted and ends is not None else None
        result = self.run(step / RATIO, 1.5, iterations=0, error=goal and STATISTICAL * goal, relaxed=relaxed)
        history = History(*np.concatenate([np.zeros((3, 0)), *(x.history for x in learned)], axis=1))
        warnings = [x for last in learned[-1:] for x in last.warnings if x.code == "learning-not-converged"]
        settings = result.settings | {"iterations": len(history.scgf)}
        result = dataclasses.replace(result, history=history, warnings=(*result.warnings, *warnings), settings=settings)
        if math.isnan(result.scgf) and not result.finite_time:
            return with_bias(result, dict.fromkeys(quantities(result), 0.0))
        same = {"control": result.control, "clones": settings["clones"], "time": settings["time"]}
        twin = self.run(step, 1, iterations=0, error=None, open=(), relaxed=relaxed, **same)
        coarser, order = [x for x in self.pilots if x.settings[STEP] == RATIO * step], _system(self.engine).least_order
        return with_bias(result, allowances(result, twin, coarser[-1] if coarser else None, order))

    def climb(self, step: float, teach: Teach) -> Result:
        step, goal, deadline = self.descend(step), self.engine.settings.error, self.engine.deadline
        if goal and self.pilots[-1].scgf_error > goal and not deadline.is_half_over():
            step = self.descend(step, goal)
        teach(self.pilots[-1].control)
        result = self.measure(step)
        while _is_coarse(result, goal) and step > self.shortest and not deadline.is_half_over():
            result = self.measure(step := step / 2)
        return _judged(result, goal)


def _judged(result: Result, goal: float | None) -> Result:
    """With a warning just if the whole error misses the goal."""
    if goal is None or math.isnan(result.scgf):
        return result
    others = [each for each in result.warnings if each.code != "target-missed"]
    if result.scgf_error > goal:
        cause = f"the error is {result.scgf_error:.2g}, and {goal:g} was asked for"
        share = f"the time step causes {result.settings[BIAS]['scgf']:.2g} of it"
        advice = "allow the run more seconds, or set JAX_ENABLE_X64=1 for less round-off in short steps"
        others.append(Caution("target-missed", f"{cause}; {share}; {advice}"))
    return dataclasses.replace(result, warnings=tuple(others))


def at_chosen_step(
    engine: Engine, described: dict[str, Any], journal: Journal, name: str, teach: Teach = lambda _: None
) -> Result:
    """`run_point` for the continuous dynamics. The steps that are tried begin with the system's own."""
    _system(engine).require_finite_scgf(engine.s)
    step, settings, taught = float(_system(engine).step), engine.settings, []
    fields = {field.name: getattr(settings, field.name) for field in dataclasses.fields(Settings)}
    engine = dataclasses.replace(engine, settings=_Steady(**fields, kept_learners=settings.learners))
    ladder = _Ladder(engine, described, journal, name, step / 2**HALVINGS)

    def teach_once(control: Any) -> None:
        if not taught:
            taught.append(teach(control))

    while True:
        try:
            return ladder.climb(step, teach_once)
        except _Failure as failure:
            if (step := failure.step / 2) <= ladder.shortest:
                raise failure.explained(True) from None
            ladder.pilots.clear()


def extended_at_its_step(engine: Engine, result: Result, goals: dict[str, Any], journal: Journal) -> Result:
    """`extended`. More time keeps the step and its allowances, so an error that those rule out takes a new run."""
    if BIAS not in result.settings:
        return extended(engine, result, goals, journal)
    biases, goal = result.settings[BIAS], engine.settings.error
    if goal is None or biases["scgf"] < STATISTICAL * goal or result.scgf_error <= goal:
        engine = engine.at(error=goal and math.sqrt(goal**2 - biases["scgf"] ** 2))
        return _judged(with_bias(extended(engine, without_bias(result), goals, journal), biases), goal)
    described = {k: v for k, v in result.settings.items() if k not in (*GOALS, BIAS)}
    described |= {k: goals[k] for k in GOALS if k in goals}
    engine = engine.at(system=_system(engine).with_step(RATIO * result.settings[STEP]))
    finer = at_chosen_step(engine, described, journal, "extension")
    settings = finer.settings | {BIAS: biases | finer.settings[BIAS], "iterations": result.settings["iterations"]}
    kept = {"history": result.history, "finite_time": result.finite_time, "identity": result.identity}
    return dataclasses.replace(finer, settings=settings, **kept)
