"""What a run knows after a round: its values with their whole errors, and what is still short.

An error bar has four parts. The estimators give the first, by the jackknife. The second is what unseen rare states
could add, and the third the bias of a time step. The last covers any other phase that the run cannot rule out.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfa.analysis import diagnosis
from jaxfa.analysis.diagnosis import EVERYTHING, FEW, Caution, Finding
from jaxfa.analysis.estimators import SCALARS, Estimates, estimate_from, last_level
from jaxfa.analysis.jackknife import DRIFTING, Reading
from jaxfa.analysis.pooling import critical
from jaxfa.analysis.step_bias import Bias, step_bias
from jaxfa.analysis.tails import through_the_lag, unseen
from jaxfa.compilation import SOON_COMPILED, Compiled
from jaxfa.core.custom import as_potential
from jaxfa.core.measures import FINAL
from jaxfa.core.randomness import key_of
from jaxfa.core.tally import ADDED, GROWTH, LAGS, MEASURED, STEPS
from jaxfa.core.trial import DEPTH, Trial, probe
from jaxfa.host.journal import unstacked
from jaxfa.runs.engine import Engine, Stream
from jaxfa.runs.groups import Group, values_at
from jaxfa.runs.scouts import TWIN, Sighting, contenders, likeness, may_yet_win
from jaxfa.runs.settings import CALL_WORK
from jaxfa.runs.starts import drawn
from jaxfa.runs.state import Run

MOST_PROBES = 2048
BETTER = 0.8  # the ratio of errors below which the local estimator is preferred

_probe = Compiled(
    lambda system, s, control, words, configs: probe(system, s, control, key_of(words), configs), SOON_COMPILED
)


class Report(NamedTuple):
    values: dict[str, Reading]  # G, the mean, G'' and the averages
    biases: dict[str, Bias]
    found: Estimates
    likeness: Sighting  # with which the scouts are compared
    findings: list[Finding]


def _estimates(engine: Engine, run: Run, group: Group) -> Estimates:
    slowest = run.trial.slowest if run.trial else 0.0
    return estimate_from(group.tally, group.engine(engine).clock, run.known, engine.settings.shapes, slowest)


def _tails(engine: Engine, run: Run, found: Estimates) -> np.ndarray:
    """What rare states could add to G, the mean and G'', by the lineage estimator and by the local one.

    The lineages add up the control's own local values at all times, and the local estimator the trial's once a row.
    Both effects are found from local values, so a run that has none gets no such term.
    """
    if run.trial is None or run.snapshots is None or not found.local:
        return np.zeros((2, 3))
    tally, values = run.main.tally, [each.value for each in found.local]
    # The largest effect that was seen may also come once more.
    effects = np.array([np.zeros(3), through_the_lag(tally.largest / (tally.populations * tally.rows), found.swing)])
    if engine.clock.is_random:
        pool = np.concatenate(run.snapshots).astype(run.main.clones.configs.dtype)
        count = int(np.clip(CALL_WORK / 32 / (3 * DEPTH * engine.settings.local_work), MOST_PROBES / 16, MOST_PROBES))
        starts = pool[np.arange(count) * len(pool) // count]
        probes = jax.device_get(_probe(*engine.arguments, engine.words((Stream.PROBING, tally.rows)), starts))
        times = found.time / tally.populations, found.time * tally.clones
        # The way to a rare state and back adds to A too.
        swings = np.hypot(found.swing, run.known.amount * np.arange(1, DEPTH + 1))[:, None]
        plain = Trial.plain(run.trial.parameters.shape[1]), [*values[:2], 0], 0.0
        for n, (trial, usual, spacing) in enumerate((plain, (run.trial, values, found.row_time))):
            met = values_at(engine, trial, np.concatenate(probes.configs), tally.clones).reshape(-1, count, 6)
            deviations = np.abs(met[..., :3] - usual) * np.exp(-np.clip(met[..., 3:4], -99, 99))
            missed = unseen(probes, through_the_lag(deviations, swings), values[0], (spacing, *times))
            effects[n] = np.maximum(effects[n], missed)
    return effects


def _widened(reading: Reading, *more: Any) -> Reading:
    return reading._replace(error=np.sqrt(reading.error**2 + sum(np.square(x) for x in more)))


def _better(lineage: tuple[Reading, Bias], local: tuple[Reading, Bias] | None = None) -> tuple[Reading, Bias]:
    """The lineage estimator, unless the local one has a clearly smaller error.

    If the two contradict each other, the value is their midpoint, and half of their gap joins the error.
    """
    if local is None or not np.isfinite(local[0][:2]).all():
        return lineage
    (first, _), (second, _) = lineage, local
    reading, bias = local if second.error < BETTER * first.error else lineage
    if abs(gap := second.value - first.value) > DRIFTING * math.hypot(first.error, second.error):
        reading = _widened(reading._replace(value=first.value + gap / 2), gap / 2)
        bias = bias._replace(least=abs(gap) / 2)  # of a diffusion, whose step may be too long for its twin to show that
    return reading, bias


def _cover_rivals(engine: Engine, run: Run, values: dict[str, Reading], own: Sighting) -> Finding | None:
    """A scout in another phase may grow as fast. This moves and widens the `values` to cover both."""
    if run.seen is None:
        return None
    # With no weights every start ends alike, and the stillest has just not had the time.
    is_rival = contenders(run.seen, own) & ((run.seen.likely >= own.lower) | ~run.seen.is_elsewhere(own))
    is_rival &= run.seen.is_mature | (not engine.is_unweighted)
    if not is_rival.any():
        return None
    rivals, start = unstacked(run.seen, is_rival), MEASURED
    is_phase = rivals.is_elsewhere(own).any()
    gaps, cover = (rivals.means - own.means) * (is_phase | rivals.beyond(own, TWIN)), {}
    gaps = np.take_along_axis(gaps, np.abs(gaps).argmax(axis=0)[None], axis=0)[0]
    for name, shape in engine.settings.shapes.items():
        cover[name] = gaps[start : (start := start + math.prod(shape))].reshape(shape)
    cover |= {FINAL: cover["profile"]} if FINAL in values else {}
    if not is_phase:
        values |= {name: _widened(values[name], gap) for name, gap in cover.items()}
        message = (
            "some clones stayed in a second phase that grows alike, and the run keeps only one. The errors of the "
            "averages cover both; if a symmetry relates them, declare it with `images`"
        )
        return Finding(Caution("runs-disagree", message))
    if "clones" not in engine.settings.open:
        message = (
            "two long-lived phases grow about equally fast here, and the run has seen only one; `transition` measures "
            "this point, and otherwise use more clones, or a control that sees the size of the inactive region"
        )
        return Finding(Caution("wrong-phase", message))
    for name, gap in (cover | {"mean": gaps[ADDED]}).items():
        values[name] = _widened(values[name]._replace(value=values[name].value + gap / 2), gap / 2)
    values["scgf"] = _widened(values["scgf"], (rivals.upper.max() - own.lower) / DRIFTING)
    message = "two phases grow equally fast and the run has not seen them take turns, so the errors cover both"
    return Finding(Caution("two-phases", f"{message}; `transition` locates s_c"), voids=("variance",), needs="clones")


def best_bound(run: Run) -> tuple[float, int | None]:
    """The highest lower bound on G, and the scout that has shown it, if one has."""
    bounds = np.array([run.bound]) if run.seen is None else np.where(run.seen.is_mature, run.seen.lower, -np.inf)
    return (float(bounds.max()), int(bounds.argmax())) if bounds.max() > run.bound else (run.bound, None)


def _below_bound(engine: Engine, run: Run, own: Sighting) -> Finding | None:
    if own.upper >= (bound := best_bound(run)[0]):
        return None
    # A control that is left open lets phases take turns by itself, so one that it loses is behind a high barrier.
    others = ("wall", "strata") if "control" in engine.settings.open else ("strata", "wall")
    return diagnosis.below_bound(bound, ("starts", *others, "control", "clones"))


def _runaway(engine: Engine, group: Group) -> Finding | None:
    if as_potential(engine.settings.control).is_bounded:
        return None
    energies = np.concatenate([engine.potential(x) for x in drawn(group.clones, engine.settings.learners)])
    rows = group.tally.filled.rows
    return diagnosis.runaway(energies - 2 * group.tally.centres.potential, rows[..., GROWTH] / rows[..., STEPS])


def _walled(group: Group) -> Finding | None:
    message = (
        "a phase that free clones leave at once grows faster than theirs, so a wall keeps the clones in it, and all "
        "values are its own; `transition` locates s_c"
    )
    return Finding(Caution("two-phases", message)) if group.is_walled else None


def _unsteered(engine: Engine, run: Run, own: Sighting) -> Finding | None:
    """With U = 0 nothing brings the clones back to the least active phase, so they cannot show that it loses."""
    is_steered = "control" in engine.settings.open or run.main.parameters.any()
    if is_steered or run.seen is None or not may_yet_win(run.seen, own, run.known.crossing_time):
        return None
    message = (
        "a less active phase grows almost as fast here and may win, and clones with no control do not return to it; "
        "leave the control to the run"
    )
    return Finding(Caution("wrong-phase", message))


def report_on(engine: Engine, run: Run) -> Report:
    engine, group, settings = run.main.engine(engine), run.main, engine.settings
    found, tally = _estimates(engine, run, group), group.tally
    coarse = run.twin and _estimates(engine, run, run.twin)

    def whole(reading: Reading, other: Reading | None, tail: float = 0.0) -> tuple[Reading, Bias]:
        bias = Bias() if other is None else step_bias(reading, other, settings.system.least_order)
        return _widened(reading, tail, bias.allowance), bias

    tails, both = _tails(engine, run, found), {}
    for n, name in enumerate(SCALARS):
        both[name] = [whole(found.lineage[n], coarse and coarse.lineage[n], tails[0, n])]
        both[name] += [whole(found.local[n], coarse and coarse.local[n], tails[1, n])] if found.local else []
    chosen = {name: _better(*pair) for name, pair in both.items()}
    chosen |= {name: whole(each, coarse and coarse.averages[name]) for name, each in found.averages.items()}
    values, biases = {name: x[0] for name, x in chosen.items()}, {name: x[1] for name, x in chosen.items()}

    # A scout has the bias of the step, as the growth rate has. So it is compared with the range of both estimators.
    ends = [x.value + sign * critical(FEW) * x.error for x, _ in both["scgf"] for sign in (-1, 1)]
    means, widths = likeness(tally, found.lineage[1].level)
    own = Sighting(np.nanmin(ends), np.nanmax(ends), np.r_[values["mean"].value, means[1:]], widths)
    # A drift at the longest lag calls for more time if the run limits that lag, and for more clones if the weights do.
    is_drifting = any(values[name].is_drifting for name in SCALARS[: 1 if settings.system.is_ground_state else 3])
    is_uneven = (last := last_level(tally)[0]) + 1 < len(LAGS) and 8 * LAGS[last] <= tally.rows
    least, apart = run.known.least_relaxation, diagnosis.disagreement(values)
    events = engine.events(drawn(group.clones, settings.learners)[0]) if settings.control is None else None
    # One rare move that was made inflates the error, and must not hide behind it.
    tolerance = min(values["scgf"].error, abs(found.scgf_raw) / 4)
    below = _below_bound(engine, run, own)
    rivals = None if below else _cover_rivals(engine, run, values, own)
    findings = (
        _runaway(engine, group),
        values["scgf"].apart and apart,
        below,
        diagnosis.too_short(found, least, tally.populations, is_drifting and not is_uneven),
        diagnosis.too_few_clones(found, least, tally.clones, is_drifting and is_uneven),
        not values["scgf"].apart and apart,
        events and diagnosis.rare_move(events, tally.clones, found.time, tolerance),
        rivals or _walled(group) or not below and _unsteered(engine, run, own),
        FINAL in values and diagnosis.uneven_finals(found.finals_worth, tally.rows * group.clones.log_weights.size),
        diagnosis.unsettled(run.history[:, 2]),
    )
    return Report(values, biases, found, own, [each for each in findings if each])


def withheld(report: Report, left_open: tuple[str, ...]) -> list[str]:
    """What a setting that was left open could not cure."""
    voids = {name for each in report.findings for name in each.withheld(left_open)}
    return [name for name in report.values if name in voids or name not in SCALARS and EVERYTHING[-1] in voids]
