"""The verbs that run the cloning algorithm."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxfa.analysis.step_bias import RATIO
from jaxfa.core.control import Control
from jaxfa.core.identity import identify
from jaxfa.core.scales import Scales, scales_of
from jaxfa.core.varying import Varying
from jaxfa.diffusions.model import Diffusion
from jaxfa.diffusions.particles.model import Particles
from jaxfa.errors import SettingError, require_finite, require_fraction, require_integer
from jaxfa.host.deadline import Deadline
from jaxfa.host.devices import find_devices
from jaxfa.host.memory import make_room_for_code
from jaxfa.host.progress import progress_bar
from jaxfa.jumps.models.hamiltonian import FIELD, Hamiltonian, require_hamiltonian
from jaxfa.result import STEP, FiniteResult, GroundState, Result, Transition
from jaxfa.runs.engine import clock_at
from jaxfa.runs.extension import extended, options_for
from jaxfa.runs.planning import MARGIN
from jaxfa.runs.session import Session, open_session
from jaxfa.runs.settings import CALL_WORK, Settings, check_field, resolve
from jaxfa.runs.trajectory import Trajectory, follow_lineage
from jaxfa.runs.transitions.merging import further_key, merged_transitions
from jaxfa.runs.transitions.search import find_transition, judged
from jaxfa.storage.checkpoint import chosen_in, open_checkpoint
from jaxfa.systems import built_in_model, system_of


def _precision(scales: Scales, earlier: str | None, platform: str) -> Any:
    """A context with float64 if the model needs it. A run that goes on keeps its own, unless that lost digits."""
    is_needed = not scales.has_digits or (earlier == "float64" if earlier else not scales.is_in_range)
    if is_needed and platform == "tpu":
        cause = "a TPU has no float64, and this model's numbers are too large, too small or too close for float32"
        raise SettingError("backend", f"{cause}; write it in units that make them of order 1, or use a CPU or a GPU")
    return jax.enable_x64(is_needed or jax.enable_x64.value)


def for_job(settings: Settings, fields: list[float], may_enrich: bool) -> Settings:
    """A job that is shorter than its compilation is compiled quickly. Any other may get a richer control."""
    if settings.time and not settings.error and not settings.times:
        # A random clock ticks faster than any clone jumps. A diffusion's step, and so its work, is not yet known.
        clocks = [clock_at(settings.system, s) for s in fields]
        work = settings.time * settings.clones * settings.work.event
        if all(clock.is_random and clock.rate * work < 2 * CALL_WORK for clock in clocks):
            return dataclasses.replace(settings, is_brief=True)
    is_open = may_enrich and "control" in settings.open
    if not (is_open and (richer := settings.system.richer(settings.control, max(fields, default=0)))):
        return settings
    return dataclasses.replace(settings, control=richer, work=settings.system.workload(richer))


@contextlib.contextmanager
def _session(
    model: Any,
    task: dict[str, Any],
    key: Any,
    backend: str | None = None,
    devices: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = False,
    strongest: float = 0.0,
    step: float | None = None,
    dtype: str | None = None,
    **options: Any,
) -> Iterator[Session]:
    began = Deadline()
    make_room_for_code()
    found = find_devices(backend, devices)
    with progress_bar(progress, "exploring the model") as bar:
        system = system_of(model, abs(strongest), step, functools.partial(bar.update, 0))
    is_chosen = bool(system.time_step) and step is None
    # The system's own step is that of the twin.
    system = system.with_step(system.time_step / RATIO) if is_chosen else system
    scales = scales_of(system, options.get("measure"), strongest)
    check_field(scales, strongest)
    chosen = chosen_in(checkpoint, type(system.named).__name__)
    with _precision(scales, chosen.pop("dtype", dtype), found[0].platform):
        settings = resolve(system, found[0].platform, chosen, scales, **options)
        settings = settings.with_chosen_step() if is_chosen else settings
        if isinstance(task.get("s"), list):
            settings = for_job(settings, task["s"], may_enrich=not chosen.get("control"))
        journal = functools.partial(open_checkpoint, checkpoint, settings=settings)
        task = task if step is None else task | {STEP: float(step)}
        deadline = dataclasses.replace(began, seconds=settings.max_seconds or math.inf)
        with open_session(settings, task, key, found, devices is not None, journal, progress, deadline) as session:
            yield session


def _resumed(result: Result, measure: Any) -> dict[str, Any]:
    saved = {"strongest": result.s, "step": result.settings.get(STEP), "dtype": result.settings["dtype"]}
    return options_for(result, measure) | saved


def _require_model_of(result: Result, session: Session, setting: str) -> None:
    saved, settings = result.model_identity, session.settings
    is_comparable = settings.shapes == result.settings.get("measured shapes", {})
    saved = saved if is_comparable else saved._replace(values=None)
    if difference := saved.difference(identify(settings.system, settings.measures, saved)):
        raise SettingError(setting, f"the model has changed since the run, or is another: {difference}")


def estimate(model: Any, s: float, *, key: Array, **options: Any) -> Result:
    """G(s) = lim (1/τ) log <exp(-s A)> and the mean -G'(s), by cloning with feedback. The options are `scan`'s.

    >>> import jax, jaxfa
    >>> model = jaxfa.FredricksonAndersen(L=12, c=0.3)
    >>> result = jaxfa.estimate(model, s=-1, key=jax.random.key(0), time=200)
    >>> round(result.scgf, 2), result.warnings
    (10.53, ())
    """
    return scan(model, [s], key=key, **options)[0]


def scan(
    model: Any,
    s: Iterable[float],
    *,
    key: Array,
    clones: int | None = None,
    time: float | None = None,
    control: str | Control | None = None,
    d: int | None = None,
    update: str | None = None,
    iterations: int | None = None,
    damping: float | None = None,
    backend: str | None = None,
    devices: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    on_result: Callable[[Result], None] | None = None,
    error: float | None = None,
    max_seconds: float | None = None,
    measure: Any = None,
    times: Iterable[float] | None = None,
    step: float | None = None,
    on_stop: Callable[[Result], None] | None = None,
) -> list[Result]:
    """A `Result` for each field in `s`, in the order given. That order has no effect on the results.

    Each field learns from the control of one nearer to 0, and on a CPU the fields share its cores. A value that is
    given twice gives two independent replicas.

    Args:
        key: fixes every random number.
        clones: the size of one population, N_c. It begins at 400 on a CPU, or at enough to fill a GPU or a TPU.
        time: the length τ of the measuring run, which four populations share; learning and burn-in come on top. By
            default the run goes on until its errors are small enough to plot. It raises either setting if that was
            left open and proves short.
        control: "off" for standard cloning, the name of a control, such as "window" or "pair", or a potential to start
            from: any Equinox module that maps a configuration to U. By default the run chooses one for the model.
        d: the range of the window, 4 by default or the widest that fits the ring.
        update: "fixed-point" (S11), "lineage" (S10) or "variance". The default is the first under detailed balance,
            the second without it, and the last for a control of your own.
        iterations: rounds of learning. By default they go on until the control settles; 0 keeps it as it is.
        damping: the a of S10, ½ by default.
        backend: "cpu", "gpu" or "tpu". The default is JAX's.
        devices: how many to use, one per host by default. If this is given, each runs one field at a time.
        checkpoint: a folder in which progress is saved. The same call carries on from there.
        progress: whether long work shows a bar on standard error.
        on_result: called with each result when it is ready, outwards from s = 0.
        error: the error in G to reach. `time` and `clones` are then only where the run begins.
        max_seconds: the time on the clock after which the whole scan stops with what it has.
        measure: what to average over the biased trajectories: "profile", "structure-factor", a function of the
            configuration, or a list or a dict of those. They come back in `Result.averages`.
        times: finite times at which G is wanted too. They come back in `Result.finite_time`.
        step: the time step of a diffusion. By default it is chosen, and the errors cover what is left of its bias.
        on_stop: called after Ctrl-C with the last sound answer of each field that was under way.
    """
    if isinstance(s, str) or not isinstance(s, Iterable) or getattr(s, "ndim", 1) != 1:
        raise SettingError("s", f"a scan needs a sequence of fields, not {s!r}; for one field use estimate")
    fields = [require_finite("s", value) for value in s]
    if isinstance(model, Hamiltonian) and (times is not None or any(value != FIELD for value in fields)):
        raise SettingError("model", "is a Hamiltonian, which has no field s and no time; use ground_state")
    options = {"clones": clones, "time": time, "control": control, "d": d, "update": update, "iterations": iterations}
    options |= {"damping": damping, "error": error, "max_seconds": max_seconds, "measure": measure, "times": times}
    options |= {"step": step, "strongest": max(fields, key=abs, default=0.0)}
    # The caller's function keeps the caller's precision.
    is_wide = jax.enable_x64.value

    def report(listener: Callable[[Result], None] | None, result: Result) -> None:
        with jax.enable_x64(is_wide):
            if listener is not None:
                listener(result)

    with _session(model, {"s": sorted(fields)}, key, backend, devices, checkpoint, progress, **options) as session:
        return session.run(fields, None, functools.partial(report, on_result), functools.partial(report, on_stop))


def ground_state(hamiltonian: Hamiltonian, *, key: Array, **options: Any) -> GroundState:
    """The lowest energy of a Hamiltonian with no sign problem, by cloning. The options are `scan`'s.

    The learned control is the guiding wave function, exp(-U/2), and `time` is imaginary time.
    """
    require_hamiltonian(hamiltonian)
    return cast(GroundState, estimate(hamiltonian, FIELD, key=key, **options))


def _model_of(result: Result, model: Any) -> Any:
    if model is None and (model := built_in_model(result.model_identity)) is None:
        raise SettingError("model", f"must be given again, since a result does not hold its {result.settings['model']}")
    return model


def _extended_transition(found: Transition, model: Any, time: Any, error: Any, seconds: Any, *where: Any) -> Transition:
    model, more, task = _model_of(found.points[0], model), None, {"s": "transition"}
    if error is not None:
        if (share := found.kappa_error / found.kappa) <= (error := require_fraction("error", error)):
            return judged(found, error)
        task["target error"] = more = min((MARGIN * error**-2 - share**-2) ** -0.5, 1 / 4)  # type: ignore
    with _session(model, task, further_key(found), *where, time=time, max_seconds=seconds) as session:
        _require_model_of(found.points[0], session, "model")
        return judged(merged_transitions([found, find_transition(session, more)]), error)


def extend(
    result: Result | Transition,
    model: Any = None,
    *,
    time: float | None = None,
    error: float | None = None,
    max_seconds: float | None = None,
    measure: Any = None,
    backend: str | None = None,
    devices: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Any:
    """`result` after `time` more, or once G has this `error`. It goes on from its control and its population.

    A `model` of your own must be given again, and so must functions of your own in `measure`. The result's seed fixes
    the random numbers. A result that has no blocks to add to, such as a merged one, is pooled with a new run instead.
    So is a `Transition`, for which `error` is that of κ as a share of it.
    """
    if not isinstance(result, Result | Transition):
        raise SettingError("result", f"must be one result of cloning, or a transition, not {type(result).__name__}")
    if isinstance(result, FiniteResult):
        raise SettingError("result", "has only finite trajectories; run them again with another seed, and merge both")
    if (time is None) == (error is None):
        raise SettingError("time", "give either more time or the error to reach")
    if isinstance(result, Transition):
        if measure is not None:
            raise SettingError("measure", "does not apply to a transition")
        return _extended_transition(result, model, time, error, max_seconds, backend, devices, checkpoint, progress)
    options: dict[str, Any] = _resumed(result, measure) | {"time": time, "error": error, "max_seconds": max_seconds}
    key, task = np.array(divmod(result.settings["seed"], 2**32), np.uint32), {"s": result.s, "extends": result.jumps}
    with _session(_model_of(result, model), task, key, backend, devices, checkpoint, progress, **options) as session:
        if session.settings.shapes != (shapes := result.settings.get("measured shapes", {})):
            raise SettingError("measure", f"must be what the run measured, which is {', '.join(shapes) or 'nothing'}")
        _require_model_of(result, session, "model")
        # The jumps so far give each extension random numbers of its own.
        with session.engine(result.s, result.jumps + 1) as engine:
            return extended(engine, result, session.described, session.journal)


def trajectory(
    model: Any, result: Result, *, key: Array, time: float, frames: int | None = None, backend: str | None = None
) -> Trajectory:
    """`frames` snapshots of a surviving lineage over about `time`, with the field, control and clones of `result`.

    By default there are 1000, or one for each step if those are fewer.
    """
    time, frames = require_finite("time", time), None if frames is None else require_integer("frames", frames, 1, 10**7)
    with _session(model, {}, key, backend, **_resumed(result, ())) as session:
        _require_model_of(result, session, "result")
        with session.engine(result.s, 0) as engine:
            return follow_lineage(engine, result, time, frames)


def transition(
    model: Any,
    *,
    key: Array,
    clones: int | None = None,
    time: float | None = None,
    control: str | Control | None = None,
    d: int | None = None,
    update: str | None = None,
    iterations: int | None = None,
    damping: float | None = None,
    backend: str | None = None,
    devices: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    error: float | None = None,
    max_seconds: float | None = None,
) -> Transition:
    """s_c and κ = G''(s_c) / sites² at the peak of the susceptibility, by cloning. The options are `scan`'s.

    Short stratified replicas start in each phase, until κ is known to 5%, or less well where that would take long.
    With `error` they go on until κ is known to that share of itself. A given `time` is that of all replicas from one
    phase together, though there are at least 32. If the phases take turns too quickly for that, runs of this length
    cover the peak instead, and Eq. 11 is fitted to them.
    """
    if isinstance(model, Hamiltonian):
        raise SettingError("model", "is a Hamiltonian, which has no field s; use ground_state")
    if isinstance(model, Varying):
        raise SettingError("model", "changes in time, and `transition` is for fixed rates; scan across the peak")
    if isinstance(model, Diffusion | Particles):
        raise SettingError("model", "is a diffusion, and `transition` is for jump processes; scan across the peak")
    options = {"clones": clones, "time": time, "control": control, "d": d, "update": update, "iterations": iterations}
    where = backend, devices, checkpoint, progress
    error = None if error is None else require_fraction("error", error)
    task = {"s": "transition"} | ({"target error": error} if error else {})
    with _session(model, task, key, *where, **options, damping=damping, max_seconds=max_seconds) as session:
        return find_transition(session, error)
