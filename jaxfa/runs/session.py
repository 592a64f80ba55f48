"""Running many fields: their order, their devices and their checkpoint."""

import collections
import contextlib
import dataclasses
import functools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits

from jaxfa.core.identity import Identity, digest, identify
from jaxfa.core.system import System
from jaxfa.errors import FileError
from jaxfa.host.deadline import Deadline
from jaxfa.host.devices import count_cores
from jaxfa.host.hosts import failing_together
from jaxfa.host.journal import Journal
from jaxfa.host.progress import progress_bar, reporter
from jaxfa.host.sharing import side_by_side, teachers
from jaxfa.result import Result
from jaxfa.runs.engine import Engine, clock_at
from jaxfa.runs.planning import check_time
from jaxfa.runs.point import run_point
from jaxfa.runs.settings import Settings, key_data_of

T = TypeVar("T")


@dataclasses.dataclass
class Session:
    """A system with its checked settings, ready to be run at any fields."""

    settings: Settings
    key_data: np.ndarray
    devices: list[Any]
    described: dict[str, Any]
    journal: Journal
    bar: Any
    identity: Identity
    deadline: Deadline
    threads: int  # calls that each device runs at once
    replicas: collections.Counter = dataclasses.field(default_factory=collections.Counter)

    @contextlib.contextmanager
    def engine(self, s: float, replica: int, devices: list[Any] | None = None, turns: int = 1) -> Iterator[Engine]:
        """One whose key depends on the field's value, and not on its place in a scan. It has a share of the seconds."""
        mesh, bits = Mesh(np.array(devices or self.devices), ("clones",)), np.array([s + 0.0]).view(np.uint32)
        key_data = np.random.SeedSequence([*self.key_data.tolist(), *bits.tolist(), replica]).generate_state(2)
        report = reporter(self.bar, "" if self.settings.system.is_ground_state else f"s = {s:.6g}, ")
        with jax.default_device(mesh.local_devices[0]):
            threads = self.threads if mesh.size == 1 else 1
            yield Engine(self.settings, s, key_data, mesh, self.deadline.shared(turns), report, threads)
        report("done", 1.0)

    def places(self, tasks: float = math.inf) -> list[list[Any]]:
        """The devices of each thread. Too few tasks are each sharded over all of them."""
        shared = tasks < len(self.devices) or jax.process_count() > 1
        return [self.devices] if shared else [[device] for device in self.devices] * self.threads

    def each(self, engine: Engine, task: Callable[[Engine, int], T], count: int) -> list[T]:
        """`task` for each number below `count`, with this engine on whichever core or device is free."""

        def work(number: int, devices: list[Any], *_: Any) -> T:
            mesh = Mesh(np.array(devices), ("clones",))
            with jax.default_device(mesh.local_devices[0]):
                return task(dataclasses.replace(engine, mesh=mesh, threads=1), number)

        with side_by_side(work, [None] * count, None, self.places(), self.journal.cancel) as finished:
            return [result for _, result in finished]

    def run(
        self, fields: Sequence[float], start: Any = None, on_result: Any = None, on_stop: Any = None
    ) -> list[Result]:
        """A result for each field, in the order given. `start` replaces the control that learning begins with.

        Fields are run outwards from s = 0, each from the control of one before it, so neither the order in which they
        are given nor the number that run at once changes anything. If the scan is interrupted, `on_stop` is
        given the last sound answer of each field that was under way.
        """
        order, replicas = sorted(range(len(fields)), key=lambda i: (fields[i] < 0, abs(fields[i]))), []
        for i in order:
            replicas.append(self.replicas[fields[i]])
            self.replicas[fields[i]] += 1
        self.bar.total = self.replicas.total()
        places, unfinished = self.places(len(fields)), {}

        def work(turn: int, devices: list[Any], control: Any, teach: Callable[[Any], None]) -> Result:
            s, replica = fields[order[turn]], replicas[turn]
            with self.engine(s, replica, devices, math.ceil((len(order) - turn) / len(places))) as engine:
                engine = dataclasses.replace(engine, threads=max(1, engine.threads // len(fields)))
                engine = dataclasses.replace(engine, offer=functools.partial(unfinished.__setitem__, turn))
                engine = engine.at(control=control, clones=self.settings.clones_at(s))
                result = run_point(engine, self.described, self.journal, f"{s!r}#{replica}", teach)
            return dataclasses.replace(result, identity=self.identity)

        results, first = {}, self.settings.control if start is None else start
        taught_by, on_result = teachers([fields[i] for i in order]), on_result or (lambda _: None)
        try:
            with side_by_side(work, taught_by, first, places, self.journal.cancel) as finished:
                for turn, results[order[turn]] in finished:
                    on_result(results[order[turn]])
        except KeyboardInterrupt:
            for turn, answer in sorted(unfinished.items()):
                if order[turn] not in results and on_stop is not None and jax.process_count() == 1:
                    on_stop(dataclasses.replace(answer(), identity=self.identity))
            raise
        return [results[i] for i in range(len(fields))]


def kept_identity(identity: Identity, system: System, measures: tuple, journal: Journal) -> Identity:
    """The identity with which the journal began, if the model still has it."""
    saved = journal.once("identity", Identity, lambda: identity._replace(fields=json.dumps(identity.fields)))
    saved = saved._replace(fields=identity.fields)
    if not np.array_equal(np.asarray(saved.configs), np.asarray(identity.configs)):
        identity = identify(system, measures, saved)
    if difference := saved.difference(identity):
        cause = f"the checkpoint was made with another {identity.fields['model']}: {difference}"
        raise FileError(f"{cause}. Undo the change, or use another folder")
    return identity


@contextlib.contextmanager
def open_session(
    settings: Settings,
    task: dict[str, Any],
    key: Any,
    devices: list[Any],
    is_alone: bool,
    open_journal: Callable,
    progress: bool,
    deadline: Deadline,
) -> Iterator[Session]:
    """A session. A checkpoint must match its model, its settings and `task`, which says what is to be run.

    If `is_alone`, each of the `devices` runs one field at a time.
    """
    key_data, platform = key_data_of(key), devices[0].platform
    for s in task["s"] if isinstance(task.get("s"), list) and settings.time else ():
        check_time(settings.time or 0, clock_at(settings.system, s), settings.clones)
    with failing_together():
        room = settings.room(next(device for device in devices if device.process_index == jax.process_index()))
    threads = 1 if is_alone or platform != "cpu" else max(1, int(min(count_cores(), room)))
    identity = identify(settings.system, settings.measures)
    described = identity.fields | settings.describe() | {"seed": int(key_data[0]) << 32 | int(key_data[1])}
    described |= {"backend": platform, "devices": len(devices), "dtype": jax.dtypes.canonicalize_dtype(float).name}
    repeated = described | task | {"starting control": digest(settings.control)}
    repeated.pop("max seconds", None)  # a job that is resumed may be allowed another time
    # LAPACK's round-off depends on the number of its threads, and a requeued job may get another number of cores.
    with progress_bar(progress) as bar, threadpool_limits(1, "blas"), open_journal(repeated) as journal:
        identity = kept_identity(identity, settings.system, settings.measures, journal)
        yield Session(settings, key_data, devices, described, journal, bar, identity, deadline, threads)
