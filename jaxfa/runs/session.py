"""Running many fields: their order, their devices, the progress bar and the checkpoint."""

import collections
import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from jaxfa.errors import FileError
from jaxfa.host.deadline import Deadline
from jaxfa.host.devices import count_cores, find_devices
from jaxfa.host.hosts import failing_together
from jaxfa.host.journal import Journal
from jaxfa.host.sharing import side_by_side, teachers
from jaxfa.jumps.models.fingerprint import Fingerprint, fingerprint_of, is_own
from jaxfa.result import Result
from jaxfa.runs.attempts import Report
from jaxfa.runs.engine import Engine, clock_rate_at
from jaxfa.runs.identity import describe_model, digest
from jaxfa.runs.measuring import check_time
from jaxfa.runs.point import run_point
from jaxfa.runs.settings import Settings, check_memory, key_data_of


def point_key(key_data: np.ndarray, s: float, replica: int) -> np.ndarray:
    """A key that depends on the field's value, and not on its place in a scan."""
    field_bits = np.array([s + 0.0]).view(np.uint32)
    return np.random.SeedSequence([*key_data.tolist(), *field_bits.tolist(), replica]).generate_state(2)


@dataclasses.dataclass
class Session:
    """A model with its checked settings, ready to be run at any fields."""

    settings: Settings
    key_data: np.ndarray
    devices: list[Any]
    described: dict[str, Any]
    journal: Journal
    bar: tqdm
    fingerprint: Fingerprint | None
    deadline: Deadline
    threads: int  # points that each device runs at once
    replicas: collections.Counter = dataclasses.field(default_factory=collections.Counter)

    def run(self, fields: Sequence[float], start: Any = None, on_result: Callable | None = None) -> list[Result]:
        """A result for each field, in the order given. `start` replaces the control that learning begins with.

        Fields are run outwards from s = 0, each from the control of one before it, so neither the order in which they
        are given nor the number that run at once changes anything.
        """
        if (time := self.settings.time) is not None:
            for s in fields:
                check_time(time, float(clock_rate_at(self.settings.model, np.asarray(s))), self.settings.clones)
        order = sorted(range(len(fields)), key=lambda i: (fields[i] < 0, abs(fields[i])))
        replica = {}
        for i in order:
            replica[i] = self.replicas[fields[i]]
            self.replicas[fields[i]] += 1
        self.bar.total = self.replicas.total()
        shared = len(fields) < len(self.devices) or jax.process_count() > 1
        places = [self.devices] if shared else [[device] for device in self.devices] * self.threads
        first, x64 = self.settings.control if start is None else start, bool(jax.config.read("jax_enable_x64"))

        def work(turn: int, devices: list[Any], control: Any, teach: Callable[[Any], None]) -> Result:
            mesh, i = Mesh(np.array(devices), ("clones",)), order[turn]
            turns = math.ceil((len(order) - turn) / len(places))
            with jax.default_device(mesh.local_devices[0]), jax.enable_x64(x64):
                return self._point(fields[i], replica[i], control, mesh, turns, teach)

        results: dict[int, Result] = {}
        with side_by_side(work, teachers([fields[i] for i in order]), first, places, self.journal.cancel) as finished:
            for turn, result in finished:
                results[order[turn]] = result
                if on_result is not None:
                    on_result(result)
        return [results[i] for i in range(len(fields))]

    @contextlib.contextmanager
    def engine(self) -> Iterator[Engine]:
        """An engine at s = 0 that shares its clones among all the devices."""
        mesh = Mesh(np.array(self.devices), ("clones",))
        with jax.default_device(mesh.local_devices[0]):
            yield Engine(self.settings, 0.0, self.key_data, mesh)

    def reporter(self, s: float) -> Report:
        """A function that shows the stage and the progress of one point."""
        shown, place = 0.0, "" if self.described.get("ground state") else f"s = {s:.6g}, "

        def report(stage: str, fraction: float) -> None:
            nonlocal shown
            self.bar.set_description_str(place + stage, refresh=False)
            self.bar.update(max(0, min(fraction - shown, self.bar.total - self.bar.n)))
            shown = max(shown, fraction)

        return report

    def _point(self, s: float, replica: int, control: Any, mesh: Mesh, turns: int, on_learned: Callable) -> Result:
        settings, report = dataclasses.replace(self.settings, control=control), self.reporter(s)
        engine = Engine(settings, s, point_key(self.key_data, s, replica), mesh, self.deadline.shared(turns))
        result = run_point(engine, self.described, self.journal, f"{s!r}#{replica}", report, on_learned)
        report("done", 1.0)
        return dataclasses.replace(result, fingerprint=self.fingerprint)


def _fingerprint(settings: Settings, journal: Journal) -> Fingerprint | None:
    """That of the user's own code, which must be the code that began the journal."""
    if not is_own(settings.model, settings.measures):
        return None
    take = functools.partial(fingerprint_of, settings.model, settings.measures, settings.size)
    saved = journal.once("fingerprint", Fingerprint, take)
    if not saved.matches(take(saved.configs)):
        raise FileError(
            f"the checkpoint was made with another {type(settings.model).__name__}, or other measured functions: "
            "the code now computes other values. Undo the change, or use another folder"
        )
    return saved


@contextlib.contextmanager
def open_session(
    settings: Settings,
    task: dict[str, Any],
    key: Any,
    backend: str | None,
    devices: int | None,
    open_journal: Callable[[dict[str, Any]], contextlib.AbstractContextManager[Journal]],
    progress: bool,
) -> Iterator[Session]:
    """A session. A checkpoint must match its model, its settings and `task`, which says what is to be run."""
    deadline = Deadline(settings.max_seconds or math.inf)
    model, found, key_data = settings.model, find_devices(backend, devices), key_data_of(key)
    with failing_together():
        room = check_memory(settings, next(device for device in found if device.process_index == jax.process_index()))
    threads = min(count_cores(), room) if devices is None and found[0].platform == "cpu" else 1
    described = describe_model(model) | settings.describe()
    described |= {
        "seed": int(key_data[0]) << 32 | int(key_data[1]),
        "backend": found[0].platform,
        "devices": len(found),
        "dtype": jax.dtypes.canonicalize_dtype(float).name,
    }
    identity = described | task | {"model arrays": digest(model), "starting control": digest(settings.control)}
    identity.pop("max seconds", None)  # a job that is resumed may be allowed another time
    bar = tqdm(
        total=1,
        disable=not progress or jax.process_index() > 0,
        delay=2,
        leave=False,
        # A log file gets a line now and then, and a terminal or a notebook a live bar.
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        maxinterval=60,
        miniters=0,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}",
    )
    # LAPACK's round-off depends on the number of its threads, and a requeued job may get another number of cores.
    with bar, threadpool_limits(1, "blas"), open_journal(identity) as journal:
        fingerprint = _fingerprint(settings, journal)
        yield Session(settings, key_data, found, described, journal, bar, fingerprint, deadline, threads)
