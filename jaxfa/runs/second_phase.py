"""A second phase that a run cannot see, because its clones leave it at once and never return.

In a large system the weight that has left an inactive phase dwarfs the weight that has stayed, even where that phase
grows faster and wins in the end. So it is followed on its own, and set beside the phase that the run has measured.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis import coexistence
from jaxfa.analysis.coexistence import FEWEST_REPLICAS, Replicas, errors_of, jackknife
from jaxfa.analysis.diagnosis import EVERYTHING, Caution
from jaxfa.analysis.estimators import RELAXED
from jaxfa.analysis.pooling import critical
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule
from jaxfa.errors import RunError
from jaxfa.host.journal import Journal
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.measuring import Measuring
from jaxfa.runs.settings import POPULATIONS
from jaxfa.runs.starts import CORES, Starts, drawn, first_interval, longest_call, tilted_rates, unbiased
from jaxfa.runs.transitions.sampler import ROWS, Sampler

BATCHES = 8  # rows in a call of the probe, and parts of its growth whose scatter gives an error


class Probe(NamedTuple):
    """One stratified population with U = 0, from the least active starts."""

    population: Population
    interval: float
    stayed: np.ndarray  # whether each clone's lineage has kept to its half of the order parameter
    growth: float  # the log of the whole weight
    rows: np.ndarray  # [row]: the steps so far, and the log weight of those lineages in the core
    returned: float  # the share of the core's weight that has been in the other half


def _is_ruled_out(engine: Engine, probe: Probe, scgf: float) -> bool:
    """Whether this phase clearly grows more slowly. That lineages come back to it says nothing: the run's may not."""
    if not np.isfinite(probe.rows).all():
        return False
    steps, growth = np.diff(probe.rows[len(probe.rows) // BATCHES - 1 :: len(probe.rows) // BATCHES], axis=0).T
    # The logarithm of a noisy weight errs low.
    most = growth.mean() + growth.var() / 2 + critical(len(growth) - 1) * growth.std(ddof=1) / math.sqrt(len(growth))
    return bool(engine.clock.scgf(most / steps.mean()) < scgf)


def _probe(engine: Engine, starts: Starts, scgf: float, journal: Journal, name: str) -> Probe | None:
    """It lasts a few crossing times, unless the phase is ruled out. For that the field must favour it."""
    if not (engine.s and engine.clock.is_random and starts.crossing_time):
        return None
    least, typical = (np.mean(tilted_rates(engine, x).sum(axis=1) + engine.events(x).bound) for x in starts.configs[:2])
    if not least > typical:
        return None
    engine = unbiased(engine).at(engine.s)
    clones, crossing = starts.configs.shape[1], starts.crossing_time * engine.clock.rate
    steps = max(1, round(min(crossing, longest_call(engine, starts.sweep_time, clones)) / BATCHES))
    shortest = min(first_interval(engine, starts.sweep_time), steps)
    strata = starts.strata(clones)._replace(count=math.isqrt(clones))

    def step(probe: Probe) -> Probe | None:
        if len(probe.rows) and (probe.rows[-1, 0] > POPULATIONS * crossing or not np.isfinite(probe.rows).all()):
            return None
        if len(probe.rows) and _is_ruled_out(engine, probe, scgf):
            return None
        engine.report("looking for a second phase", 1)
        schedule = Schedule(BATCHES, steps, probe.interval, True, strata=strata, shortest=shortest, is_graded=True)
        rows = engine.fetch(probe.population, (Stream.ALONE, 2, len(probe.rows)), schedule)
        stayed, growth = probe.stayed, probe.growth + np.cumsum(rows.records.log_growth, dtype=float)
        inside, kept = stayed, []
        for configs, log_weights, ancestors in zip(
            rows.configs[1:], rows.log_weights, rows.records.ancestors, strict=True
        ):
            way = starts.way(engine.order(configs))
            stayed, inside = stayed[ancestors] & (way < 1 / 2), way <= CORES[0]
            kept.append(np.logaddexp.reduce(log_weights[stayed & inside], dtype=float))
        whole = np.logaddexp.reduce(rows.log_weights[-1][inside], dtype=float)
        new = np.column_stack([np.cumsum(rows.steps) + probe.rows[-1:, 0].sum(), growth + kept])
        returned = float(-np.expm1(kept[-1] - whole)) if np.isfinite(whole) else probe.returned
        return Probe(rows.last, rows.interval, stayed, growth[-1], np.r_[probe.rows, new], returned)

    population = Population(starts.configs[0], np.zeros(clones))
    first = Probe(population, shortest, np.ones(clones, bool), 0.0, np.zeros((0, 2)), 0.0)
    with contextlib.suppress(RunError):  # as when every clone of an absorbing model dies
        return None if _is_ruled_out(engine, probe := journal.loop(name, Probe, lambda: first, step), scgf) else probe


def turn_time(engine: Engine, starts: Starts, scgf: float, journal: Journal, name: str) -> float:
    """Roughly how long a second phase that may grow as fast as this takes to come back, or 0 if there is none."""
    if (probe := _probe(engine, starts, scgf, journal, name)) is None:
        return 0.0
    time = probe.rows[-1, 0] / engine.clock.rate
    return time / math.sqrt(max(probe.returned, 1e-300)) if probe.returned <= 1 / 2 else 0.0


def _measured(sampler: Sampler, replicas: Replicas) -> tuple[np.ndarray, np.ndarray]:
    """G, the mean and G'' of the phase, with errors that include what a later start would change."""
    values, later = (coexistence.alone(replicas, span) for span in sampler.spans[:2])
    return values, np.hypot(errors_of(jackknife(replicas, sampler.spans[0], coexistence.alone)), later - values)


def _on_its_own(sampler: Sampler, scgf: float, is_walled: bool, journal: Journal, name: str) -> tuple[np.ndarray, ...]:
    """From replicas that start and end in the phase, with or without a wall half way. Fewer do if it clearly loses."""
    engine = sampler.engine

    def step(replicas: Replicas) -> Replicas | None:
        if (done := len(replicas.fields)) >= FEWEST_REPLICAS // 4:
            values, errors = _measured(sampler, replicas)
            loses = values[0] + critical(done - 1) * errors[0] < scgf
            if loses or done >= FEWEST_REPLICAS or engine.deadline.left() < 0:
                return None
        engine.report("measuring a second phase", 1)
        rows = sampler.run(engine.s, 0, (Stream.ALONE, 4 - is_walled, done), 1, is_walled=is_walled)
        arrays = sampler.summary(engine.s, rows)[..., :1, None]
        return replicas.join(Replicas(np.full(arrays.shape[1], engine.s), *arrays))

    none = Replicas(np.zeros(0), *np.zeros((3, 0, ROWS, 1, 1)))
    return _measured(sampler, journal.loop(name, Replicas, lambda: none, step))


def _warns(summary: dict[str, Any], *codes: str) -> bool:
    return any(code in codes for code, _ in summary["warnings"])


def _beside_the_run(engine: Engine, starts: Starts, state: Measuring, summary: dict[str, Any]) -> Starts | None:
    """The starts, with the run's own clones for the typical ones, so that a wall half way cannot cut through those.

    It gives None unless some clones are in the typical phase, and the run has not seen them take turns with another.
    """
    is_long = "time" in engine.settings.open or summary["settings"]["time"] > POPULATIONS * starts.crossing_time
    is_slow = summary["relaxation_time"] > starts.crossing_time
    has_taken_turns = is_slow and not _warns(summary, "run-too-short", "runs-disagree")
    if not is_long or has_taken_turns or math.isnan(summary["scgf"][0]):
        return None
    orders = np.array([engine.order(x).mean() for x in drawn(state.population, starts.configs.shape[1])])
    if (way := starts.way(orders).max()) <= 1 / 2:
        return None
    least, typical, *others = starts.orders
    return starts._replace(orders=np.array([least, least + min(way, 1) * (typical - least), *others]))


def _in_the_wrong_phase(engine: Engine, summary: dict[str, Any], bound: float) -> dict[str, Any]:
    """The numbers stay if the user has fixed the clones."""
    message = (
        f"the clones stayed in the active phase, but a second one gives G ≥ {bound:.6g}, and the two take turns; "
        "`transition` measures this point, and otherwise use more clones, or the default control"
    )
    summary = summary | {"warnings": [*summary["warnings"], Caution("wrong-phase", message)]}
    if "clones" not in engine.settings.open:
        return summary
    averages = {name: (np.array(pair) * math.nan).tolist() for name, pair in summary["averages"].items()}
    settings = summary["settings"] | {"withheld values": [*EVERYTHING[:3], *averages]}
    return summary | dict.fromkeys(EVERYTHING[:3], [math.nan] * 2) | {"averages": averages, "settings": settings}


def _joined(summary: dict[str, Any], values: np.ndarray, errors: np.ndarray, time: float, returned: float) -> dict:
    (scgf, scgf_error), (mean, mean_error) = summary["scgf"], summary["mean"]
    lead, jump, noise = values[0] - scgf, abs(values[1] - mean), math.hypot(errors[0], scgf_error)
    limit = critical(FEWEST_REPLICAS - 1)
    differs = jump > limit * math.hypot(errors[1], mean_error) or _warns(summary, "runs-disagree")
    ties = lead > -limit * noise and differs and returned <= 1 / 2  # phases that take turns are the run's to measure
    if not ((wins := lead > limit * noise) or ties):
        return summary
    if wins:
        # The weight that returned to the core shows the coupling t, and the losing phase has the share (t / lead)².
        mixed = min(returned * max(1, lead * time) / (lead * time) ** 2, 1 / 2)
        errors = np.hypot(errors, mixed * np.array([lead, jump, 2 * jump**2 / lead]))
        found = dict(zip(EVERYTHING, np.transpose([values, errors]).tolist(), strict=False))
        message = "a phase that the clones leave at once grows faster than theirs, so G and its derivatives are its own"
    else:
        found = {"scgf": [scgf + max(lead, 0), noise], "mean": [(mean + values[1]) / 2, jump / 2 + mean_error]}
        found["variance"] = [math.nan] * 2
        message = "two phases grow equally fast and never take turns, so the error of the mean covers both"
    message += "; the control and the clones belong to the more active phase, and `transition` locates s_c"
    averages = {name: (np.array(pair) * math.nan).tolist() for name, pair in summary["averages"].items()}
    settings = summary["settings"] | {"withheld values": ["variance"] * (not wins) + [*averages]}
    warnings = [Caution("two-phases", message)]
    return summary | found | {"averages": averages, "settings": settings, "warnings": warnings}


def with_second_phase(
    engine: Engine, starts: Starts, state: Measuring, summary: dict[str, Any], journal: Journal, name: str
) -> dict[str, Any]:
    """The summary of a run, which is the same one unless such a phase wins or may win."""
    if (near := _beside_the_run(engine, starts, state, summary)) is None:
        return summary
    (scgf, scgf_error), limit = summary["scgf"], critical(FEWEST_REPLICAS - 1)
    sampler = Sampler(engine.uncontrolled(), near, escapes=True)
    # A wall takes away the lineages that would have come back, about once in a crossing time. The default control makes
    # them come back in the run itself, but under any other a phase that loses by so little may yet win.
    margin = 0 if "control" in engine.settings.open else 1 / (near.crossing_time or math.inf)
    if (probe := _probe(engine, near, scgf - margin, journal, f"{name}/probe")) is None:
        return summary
    try:
        values, errors = _on_its_own(sampler, scgf - margin, True, journal, f"{name}/replicas")
    except RunError:  # no clone stayed, so this is no phase
        return summary
    found, lead = (
        _joined(summary, values, errors, probe.rows[-1, 0] / engine.clock.rate, probe.returned),
        values[0] - scgf,
    )
    if lead * sampler.duration < -RELAXED:
        return summary  # replicas that cannot tell so large a lead from none are too noisy to show a tie
    if lead * sampler.duration < RELAXED and (found is not summary or lead > -margin):
        (free, *_), (doubt, *_) = _on_its_own(sampler, scgf, False, journal, f"{name}/free replicas")
        if free - limit * doubt > max(values[0] + errors[0], scgf + scgf_error):
            return _in_the_wrong_phase(engine, summary, free - limit * doubt)
    if found is not summary and (error := found["scgf"][1]) > (goal := engine.settings.error or math.inf):
        cause = f"the error is {error:.2g}, and {goal:g} was asked for; merge runs with other seeds"
        found["warnings"].append(Caution("target-missed", cause))
    return found
