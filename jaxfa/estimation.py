"""The verbs that run the cloning algorithm."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any

from jax import Array

from jaxfa.errors import SettingError
from jaxfa.models.base import Model
from jaxfa.potentials.base import Control
from jaxfa.result import Result, Transition
from jaxfa.runs.session import open_session
from jaxfa.runs.settings import check_field, resolve
from jaxfa.runs.transition import find_transition
from jaxfa.storage.checkpoint import open_checkpoint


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
    clones: int = 400,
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
) -> list[Result]:
    """A `Result` for each field in `s`, in the order given. That order has no effect on the results.

    Each field learns from its neighbour's control. A value that is given twice gives two independent replicas.

    Args:
        key: fixes every random number.
        clones: the population size, N_c.
        time: the length τ of the measuring run; learning and burn-in come on top. By default it is chosen from the
            rate of jumps, and raised if it proves short of the relaxation time.
        control: "off" for standard cloning, "window", "domain", or a potential to start from: any Equinox module
            that maps a configuration to U. The default is the best one built in for the model.
        d: the range of the window, 4 by default or the widest that fits the ring.
        update: "fixed-point" (S11), "lineage" (S10) or "variance". The default is the first where detailed balance
            and the control allow it, and otherwise the last.
        iterations: rounds of learning. By default they go on until the control settles; 0 keeps it as it is.
        damping: the a of S10, ½ by default.
        backend: "cpu", "gpu" or "tpu". The default is JAX's.
        devices: how many to use, one per host by default.
        checkpoint: a folder in which progress is saved. The same call carries on from there.
        progress: whether long work shows a bar on standard error.
        on_result: called with each result as soon as it is ready.
    """
    if isinstance(s, str) or not isinstance(s, Iterable) or getattr(s, "ndim", 1) != 1:
        raise SettingError("s", f"a scan needs a sequence of fields, not {s!r}; for one field use estimate")
    fields = [check_field(value) for value in s]
    settings = resolve(model, clones, time, control, d, update, iterations, damping)
    journal = functools.partial(open_checkpoint, checkpoint)
    with open_session(settings, {"s": sorted(fields)}, key, backend, devices, journal, progress) as session:
        return session.run(fields, on_result=on_result)


def transition(
    model: Model,
    *,
    key: Array,
    clones: int = 400,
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
    settings = resolve(model, clones, time, control, d, update, iterations, damping)
    journal = functools.partial(open_checkpoint, checkpoint)
    with open_session(settings, {"s": "transition"}, key, backend, devices, journal, progress) as session:
        return find_transition(session)
