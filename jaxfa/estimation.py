"""The verbs that run the cloning algorithm."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np
from jax import Array

from jaxfa.errors import SettingError
from jaxfa.host.devices import find_devices
from jaxfa.jumps.controls.base import Control
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.hamiltonian import FIELD, Hamiltonian, require_hamiltonian
from jaxfa.result import GroundState, Result, Transition
from jaxfa.runs.extension import extended, settings_for
from jaxfa.runs.session import open_session
from jaxfa.runs.settings import USUAL_CLONES, Settings, check_field, resolve, usual_clones
from jaxfa.runs.transition import find_transition
from jaxfa.storage.checkpoint import open_checkpoint
from jaxfa.storage.checkpoint_file import read_checkpoint


def _with_usual_clones(settings: Settings, given: int, backend: str | None, checkpoint: Any) -> Settings:
    if given is not USUAL_CLONES:
        return settings
    clones = usual_clones(find_devices(backend, None)[0].platform, settings.size)
    # Version 0.1.0 had the same default everywhere, and its checkpoints must still carry on.
    if clones != settings.clones and checkpoint is not None and (saved := read_checkpoint(Path(checkpoint))):
        clones = settings.clones if saved.identity["clones"] == settings.clones else clones
    return dataclasses.replace(settings, clones=clones)


def estimate(model: Model, s: float, *, key: Array, **options: Any) -> Result:
    """G(s) = lim (1/τ) log <exp(-s A)> and the mean -G'(s), by cloning with feedback. The options are `scan`'s.

    >>> import jax, jaxfa
    >>> model = jaxfa.FredricksonAndersen(L=12, c=0.3)
    >>> result = jaxfa.estimate(model, s=-1, key=jax.random.key(0), time=200)
    >>> round(result.scgf, 2), result.warnings
    (10.53, ())
    """
    return scan(model, [s], key=key, **options)[0]


def scan(
    model: Model,
    s: Iterable[float],
    *,
    key: Array,
    clones: int = USUAL_CLONES,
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
) -> list[Result]:
    """A `Result` for each field in `s`, in the order given. That order has no effect on the results.

    Each field learns from the control of one nearer to 0, and on a CPU the fields share its cores. A value that is
    given twice gives two independent replicas.

    Args:
        key: fixes every random number.
        clones: the population size, N_c. The default is 400 on a CPU, and enough to fill a GPU or a TPU.
        time: the length τ of the measuring run; learning and burn-in come on top. By default it is chosen from the
            rate of jumps, and raised if it proves short of the relaxation time.
        control: "off" for standard cloning, "window", "domain", "edge", "pair", or a potential to start from: any
            Equinox module that maps a configuration to U. The default is chosen by the model.
        d: the range of the window, 4 by default or the widest that fits the ring.
        update: "fixed-point" (S11), "lineage" (S10) or "variance". The default is the first where detailed balance
            and the control allow it, and otherwise the last.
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
    """
    if isinstance(s, str) or not isinstance(s, Iterable) or getattr(s, "ndim", 1) != 1:
        raise SettingError("s", f"a scan needs a sequence of fields, not {s!r}; for one field use estimate")
    fields = [check_field(value) for value in s]
    if isinstance(model, Hamiltonian) and (times is not None or any(value != FIELD for value in fields)):
        raise SettingError("model", "is a Hamiltonian, which has no field s and no time; use ground_state")
    wishes = {"error": error, "max_seconds": max_seconds, "measure": measure, "times": times}
    settings = resolve(model, clones, time, control, d, update, iterations, damping, **wishes)
    if settings.times and max_seconds is not None:
        raise SettingError("max_seconds", "cannot stop the replicas for finite times; shorten the longest time instead")
    settings = _with_usual_clones(settings, clones, backend, checkpoint)
    journal = functools.partial(open_checkpoint, checkpoint)
    with open_session(settings, {"s": sorted(fields)}, key, backend, devices, journal, progress) as session:
        return session.run(fields, on_result=on_result)


def ground_state(hamiltonian: Hamiltonian, *, key: Array, **options: Any) -> GroundState:
    """The lowest energy of a Hamiltonian with no sign problem, by cloning. The options are `scan`'s.

    The learned control is the guiding wave function, exp(-U/2), and `time` is imaginary time.
    """
    require_hamiltonian(hamiltonian)
    return cast(GroundState, estimate(hamiltonian, FIELD, key=key, **options))


def extend(
    result: Result,
    model: Model | None = None,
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
    the random numbers. A result that was merged, or read from a file of format 1, is pooled with a new run instead.
    """
    settings = settings_for(result, model, measure, time, error=error, max_seconds=max_seconds)
    key, task = np.array(divmod(result.settings["seed"], 2**32), np.uint32), {"s": result.s, "extends": result.jumps}
    journal = functools.partial(open_checkpoint, checkpoint)
    with open_session(settings, task, key, backend, devices, journal, progress) as session:
        return extended(session, result)


def transition(
    model: Model,
    *,
    key: Array,
    clones: int = USUAL_CLONES,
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
) -> Transition:
    """s_c and κ = G''(s_c) / sites² at the peak of the susceptibility, by cloning. The options are `scan`'s.

    Short stratified replicas start in each phase, until κ is known to 5%, or less well where that would take long. A
    given `time` is that of all replicas from one phase together, though there are at least 32. If the phases take
    turns too quickly for that, runs of this length cover the peak instead, and Eq. 11 is fitted to them.
    """
    if isinstance(model, Hamiltonian):
        raise SettingError("model", "is a Hamiltonian, which has no field s; use ground_state")
    settings = resolve(model, clones, time, control, d, update, iterations, damping)
    settings = _with_usual_clones(settings, clones, backend, checkpoint)
    journal = functools.partial(open_checkpoint, checkpoint)
    with open_session(settings, {"s": "transition"}, key, backend, devices, journal, progress) as session:
        return find_transition(session)
