"""The verbs for trajectories of a finite duration."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from jaxfa.analysis.estimators import RELAXED
from jaxfa.analysis.step_bias import RATIO
from jaxfa.core.identity import Identity, identify
from jaxfa.core.scales import Scales
from jaxfa.core.varying import start_of
from jaxfa.core.zero import ZeroPotential
from jaxfa.courses import course_of
from jaxfa.errors import RunError, SettingError, require_finite, require_integer, require_positive, require_times
from jaxfa.estimation import estimate, scan
from jaxfa.finite import distribution as ladder, moments
from jaxfa.finite.bins import bins_for, require_range
from jaxfa.finite.sampling import POPULATIONS, Field, Sampler
from jaxfa.host.deadline import Deadline
from jaxfa.host.devices import count_cores, find_devices
from jaxfa.host.memory import make_room_for_code
from jaxfa.host.progress import progress_bar
from jaxfa.jumps.models.hamiltonian import Hamiltonian
from jaxfa.result import BIAS, BINS, START, STEP, Average, Distribution, Result, finite_result
from jaxfa.runs.session import kept_identity
from jaxfa.runs.settings import MAX_CLONES, check_field, key_data_of
from jaxfa.storage.checkpoint import open_checkpoint
from jaxfa.systems import system_of

USUAL_CLONES, ACCELERATED_CLONES, FEWEST_CLONES = 512, 2**13, 64  # in a replica
KEPT_ENTRIES = 2**27  # in all rows of a pass that learns


@dataclasses.dataclass(frozen=True)
class _Job:
    """The options that both verbs share."""

    model: Any
    key: Any
    clones: int | None = None
    control: str | None = None
    iterations: int | None = None
    error: float | None = None
    max_seconds: float | None = None
    step: float | None = None
    backend: str | None = None
    devices: int | None = None
    checkpoint: str | os.PathLike | None = None
    progress: bool = True

    @classmethod
    def of(cls, model: Any, key: Any, options: dict[str, Any]) -> "_Job":
        options = {name: value for name, value in options.items() if value is not None}
        for name in options.keys() - {field.name for field in dataclasses.fields(cls)}:
            raise SettingError(name, "does not apply to a distribution, or to trajectories from the initial state")
        if isinstance(model, Hamiltonian):
            raise SettingError("model", "is a Hamiltonian, which has no field s and no time; use ground_state")
        if options.get("control") not in (None, "off", ZeroPotential.kind):
            raise SettingError("control", "must be off or zero here, or be left open for one that changes in time")
        for name in options.keys() & {"error", "max_seconds"}:
            options[name] = require_positive(name, options[name])
        for name, limits in {"clones": (FEWEST_CLONES, MAX_CLONES), "iterations": (0, 1000)}.items():
            options |= {name: require_integer(name, options[name], *limits)} if name in options else {}
        return cls(model, key_data_of(key), **options)

    @contextlib.contextmanager
    def opened(
        self, durations: Iterable[float], task: dict[str, Any]
    ) -> Iterator[tuple[list[Sampler], dict, Identity]]:
        """A sampler for each duration, the settings of the results, and the model's identity. All is in float64."""
        deadline, devices = Deadline(self.max_seconds or math.inf), find_devices(self.backend, self.devices)
        make_room_for_code()
        if devices[0].platform == "tpu" or jax.process_count() > 1:
            cause = "need float64, which a TPU lacks" if jax.process_count() == 1 else "run on one host; merge several"
            raise SettingError("backend", f"finite trajectories with a control in time {cause}")
        with jax.enable_x64(), jax.default_device(devices[0]), progress_bar(self.progress, "a pilot") as bar:
            courses = [course_of(self.model, duration, self.step) for duration in durations]
            if self.control is not None:
                courses = [x._replace(form=None if self.control == "off" else ZeroPotential()) for x in courses]
            identity = identify(courses[0].system)
            settings = identity.fields | {"clones": self.clones, "control": self.control or "in time", "d": None}
            settings |= {"seed": int(self.key[0]) << 32 | int(self.key[1]), "backend": devices[0].platform}
            settings |= {"devices": len(devices), "dtype": "float64", "iterations": self.iterations} | task
            settings |= {name: x for name, x in {"target error": self.error, STEP: self.step}.items() if x}
            places = devices * (count_cores() if self.devices is None and devices[0].platform == "cpu" else 1)

            def report(stage: str) -> None:
                if stage:
                    bar.set_description_str(stage, refresh=False)
                bar.update(0)

            with threadpool_limits(1, "blas"), open_checkpoint(self.checkpoint, settings) as journal:
                has_twin = bool(courses[0].system.time_step) and self.step is None
                shared = places, journal, deadline, report, has_twin, self.clones is None, self.iterations
                samplers = [Sampler(x, (*self.key.tolist(), n), *shared) for n, x in enumerate(courses)]
                yield samplers, settings, kept_identity(identity, courses[0].system, (), journal)

    def unbiased(self, sampler: Sampler) -> Field:
        course = sampler.course
        usual = USUAL_CLONES if sampler.places[0].platform == "cpu" else ACCELERATED_CLONES
        fitting = KEPT_ENTRIES // (POPULATIONS * len(course.knots) * course.system.blank().size)
        return Field(0.0, course.no_control, self.clones or int(np.clip(fitting, FEWEST_CLONES, usual)))


def _chosen(sampler: Sampler, fields: list[Field], biases: dict[str, Any]) -> dict[str, Any]:
    """The settings that say what was done. The time is that of all replicas together."""
    clones, course = fields[0].clones, sampler.course
    time = sum(len(x.found.log_z) * x.clones / clones for x in fields) * float(course.knots[-1])
    step = course.system.time_step / (RATIO * max(x.refinement for x in fields))
    return {"clones": clones, "time": time} | ({STEP: step, BIAS: biases} if sampler.has_twin else {})


def finite_scan(
    model: Any,
    s: Iterable[float],
    times: Iterable[float],
    *,
    key: Array,
    start: str | None = None,
    on_result: Callable[[Result], None] = lambda _: None,
    on_stop: Callable[[Result], None] | None = None,
    **options: Any,
) -> list[Result]:
    """`finite_time` for each of several fields."""
    if start_of(model, start) == "stationary":
        return scan(model, s, key=key, times=times, on_result=on_result, on_stop=on_stop, **options)
    fields, times, results = [require_finite("s", value) for value in s], require_times(times, False), []
    job = _Job.of(model, key, options)
    with job.opened(times, {START: "initial", "finite times": list(times), "all fields": fields}) as found:
        samplers, settings, identity = found
        check_field(Scales(max(sampler.course.increment for sampler in samplers)), max(fields, key=abs, default=0.0))
        for number, value in enumerate(fields):
            parts = []
            for turn, sampler in enumerate(samplers):
                # Each of the runs that are left has an equal share of the seconds.
                deadline = sampler.deadline.shared((len(fields) - number) * len(times) - turn)
                entropy = *sampler.entropy, fields[:number].count(value)
                own = dataclasses.replace(sampler, deadline=deadline, entropy=entropy)
                parts.append(moments.finite_time(own, f"{number} {turn}", job.unbiased(own), value, job.error))
            found, biases, ends = zip(*parts, strict=True)
            allowances = {f"time {x.time!r}": bias.allowance.tolist() for x, bias in zip(found, biases, strict=True)}
            described = settings | _chosen(samplers[-1], [ends[-1]], allowances)
            results.append(finite_result(value, described, finite_time=found, identity=identity))
            on_result(results[-1])
    return results


def finite_time(
    model: Any, s: float, times: Iterable[float], *, key: Array, start: str | None = None, **options: Any
) -> Result:
    """G = (1/t) log <exp(-sA)>, the mean -G' and the variance G'' at each of `times`, in `Result.finite_time`.

    `start` is "stationary", the default, or "initial", which draws from `model.initial` and is the default for a
    `Varying` model. The options are `scan`'s. From the initial state they are `clones`, `control` ("off" or "zero"),
    `iterations`, `error`, `max_seconds`, `step`, `backend`, `devices`, `checkpoint` and `progress`.
    """
    return finite_scan(model, [s], times, key=key, start=start, **options)[0]


class _Pool(NamedTuple):
    configs: np.ndarray  # from a run with no bias
    gap: float  # the time after which they have forgotten where that left them


def _stationary(job: _Job) -> _Pool:
    where = {"backend": job.backend, "progress": job.progress, "step": job.step}
    result = estimate(job.model, 0.0, key=job.key, **where, max_seconds=job.max_seconds and job.max_seconds / 4)
    for code, message in (each for each in result.warnings if each.code != "target-missed"):
        raise RunError(f"{code}: the stationary state was not found, so use the initial start: {message}")
    return _Pool(np.asarray(result.population), max(RELAXED * result.relaxation_time, 2 * result.settings["lag"]))


def distribution(
    model: Any,
    duration: float,
    between: tuple[float, float],
    *,
    key: Array,
    start: str | None = None,
    bins: int | None = None,
    **options: Any,
) -> Distribution:
    """log P(A) after a `duration`, for A `between` two values, however unlikely. jaxfa chooses the fields.

    An A that is not an integer gets `bins`, 40 by default, and the log of a density. `start` and the options are those
    of `finite_time` from the initial state, with `error` that of log P. A value that is withheld is NaN.
    """
    duration, between, job = (
        require_positive("duration", duration),
        require_range(between),
        _Job.of(model, key, options),
    )
    task = {START: (start := start_of(model, start)), "asked range": [duration, *between, bins]}
    if start == "stationary" and ((system := system_of(model)).ages or system.is_mortal):
        raise SettingError("start", "must be initial, since this model has no stationary state")
    with job.opened([duration], task) as ((sampler,), settings, identity):
        edges, is_integer = bins_for(between, bins, sampler.course.is_integer)
        sampler = dataclasses.replace(sampler, bins=edges)
        if start == "stationary":
            pool, gap = sampler.journal.once("stationary", _Pool, lambda: _stationary(job))
            sampler = dataclasses.replace(sampler, pool=pool.astype(sampler.course.system.blank().dtype), gap=gap)
        law, warnings, fields = ladder.distribution(sampler, job.unbiased(sampler), job.error)
        if is_integer and any(np.any(x.latest.totals % 1) for x in fields if x.latest):
            raise SettingError("bins", "must be given, since some rare trajectories have an A that is not an integer")
    settings |= _chosen(sampler, fields, {"average log_probability": np.nan_to_num(law.bias.allowance).tolist()})
    settings |= {BINS: edges.described(duration, is_integer), "all fields": [field.s for field in fields]}
    found = Average(law.log_probabilities - math.log(edges.width), law.errors)
    return finite_result(0.0, settings, warnings, averages={"log_probability": found}, identity=identity)
