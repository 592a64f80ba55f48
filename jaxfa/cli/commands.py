"""One function per command."""

import contextlib
import functools
import math
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxfa
from jaxfa.cli.hardware import is_first_host, prepare_devices
from jaxfa.cli.models import given, is_built_in, make_model, naming_size, refuse, saved_model
from jaxfa.cli.options import GOALS, RUN_OPTIONS, RUN_SETTINGS
from jaxfa.cli.out_file import OutFile, blaming, require_apart
from jaxfa.cli.printing import finite_time_row, print_rate_function, print_results, print_rows, print_transition, remark
from jaxfa.core.varying import at_first, start_of
from jaxfa.errors import RunError, SettingError, require_integer, require_positive
from jaxfa.jumps.exact.doob import require_field
from jaxfa.jumps.exact.solution import Solution, Withheld
from jaxfa.jumps.models.hamiltonian import FIELD, require_hamiltonian
from jaxfa.jumps.models.validation import count_sites
from jaxfa.jumps.system import JumpSystem
from jaxfa.result import GroundState, Result, Transition
from jaxfa.storage.files import read
from jaxfa.storage.layout import Saved, points_of


class Incomplete(Exception):
    """Everything has been printed and saved, but not every value could be given."""


def _require_all_values(results: Sequence[Result], *lacking: str) -> None:
    if names := dict.fromkeys([*lacking, *(name for result in results for name in result.withheld)]):
        raise Incomplete(f"withheld: {', '.join(names)}; the warnings give the cause and the next step")


def _fields(args: Namespace, model: jaxfa.Model) -> list[float]:
    if args.sL is None:
        return args.s
    if isinstance(model := at_first(model), jaxfa.Diffusion | jaxfa.Particles):
        raise SettingError("sL", "divides by the number of sites, and a diffusion has none; use --s")
    sites = count_sites(model)
    return [value / sites for value in args.sL]


def _exact_fields(args: Namespace, model: jaxfa.Model) -> list[float]:
    """The increments of a built-in model are known, so a field that is too strong is refused before any is solved."""
    is_known = isinstance(model, jaxfa.Model) and is_built_in(args)
    return [require_field(s, JumpSystem(model).usual_amounts[0] if is_known else 0) for s in _fields(args, model)]


def _prepare_cloning(args: Namespace) -> tuple[jaxfa.Model, dict[str, Any], OutFile]:
    """The model, the keywords that `scan` and `transition` share, and the file for their results."""
    # Bad input should not wait for other hosts, but a user's file may start JAX, so it must follow the devices.
    model = make_model(args) if is_built_in(args) else None
    seed = require_integer("seed", args.seed or 0, 0, 2**64 - 1)
    prepare_devices(args.devices, args.distributed)
    # This is jax.random.key(seed), except that it keeps the upper 32 bits whether or not float64 is enabled.
    key = jax.random.wrap_key_data(jnp.array(divmod(seed, 2**32), jnp.uint32), impl="threefry2x32")
    out = OutFile(args.out, bool(args.overwrite), args.checkpoint)
    return model or make_model(args), given(args, RUN_SETTINGS) | {"key": key}, out


def _scan(
    args: Namespace, fields: Callable[[jaxfa.Model], list[float]], verb: Callable | None = None, **wishes: Any
) -> None:
    model, keywords, out = _prepare_cloning(args)
    values = fields(model)
    slots: list[Result | None] = [None] * len(values)

    def finished() -> list[Result]:
        return [result for result in slots if result is not None]

    def keep(result: Result) -> None:
        slots[next(i for i, s in enumerate(values) if s == result.s and slots[i] is None)] = result
        if None in slots:
            out.write(finished(), len(values))

    try:
        with blaming("checkpoint"):
            slots[:] = (verb or jaxfa.scan)(model, values, on_result=keep, on_stop=keep, **keywords, **wishes)
        out.write(finished(), len(values))
    except KeyboardInterrupt:
        if None not in slots:
            out.write(finished(), len(values))
        raise
    finally:
        if is_first_host():
            print_results(finished(), args.json)
            _remark_if_partial(len(finished()), len(values))
    _require_all_values(finished())


@naming_size
def run(args: Namespace) -> None:
    _scan(args, functools.partial(_fields, args), **given(args, (*GOALS, "measure")))


def _remark_if_partial(points: int, planned: int) -> None:
    if 0 < points < planned:
        remark(f"the scan is incomplete: these are {points} of its {planned} points")


def _averages(args: Namespace, solution: Solution) -> dict[str, Any]:
    # They need every configuration, which on a large ring costs more than the solution under its symmetry.
    return solution.averages(args.measure) if args.measure else {}


@contextlib.contextmanager
def _failing_if_withheld() -> Iterator[None]:
    """Let an exact command print all that it has, and then fail with the name of each quantity that it left out."""
    withheld, show = [], warnings.showwarning

    def note(message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, Withheld):
            withheld.append(str(message))
        else:
            # At once, since the repair of the cache must come before JAX writes to it.
            show(message, *details, **more)

    with warnings.catch_warnings(action="always", category=Withheld):
        warnings.showwarning = note
        yield
    if withheld:
        raise Incomplete("withheld: " + "\n".join(withheld))


@naming_size
@_failing_if_withheld()
def exact(args: Namespace) -> None:
    model, rows = make_model(args), []
    fields = _exact_fields(args, model)
    try:
        for s in fields:
            found = jaxfa.exact.solve(model, s, progress=sys.stderr.isatty())
            row = {"s": s, "scgf": found.scgf, "mean": found.mean, "variance": found.variance}
            rows.append(row | _averages(args, found))
    finally:
        print_rows(rows, args.json)
        _remark_if_partial(len(rows), len(fields))


def _is_exact(args: Namespace, *more: str) -> bool:
    if args.method == "exact":
        refuse(args, (*RUN_OPTIONS, *more), "belongs to --method cloning, and the method is exact")
    return args.method == "exact"


@naming_size
def finite_time(args: Namespace) -> None:
    if not _is_exact(args, *GOALS):
        from jaxfa.trajectories import finite_scan  # the other commands need not wait for it

        return _scan(args, functools.partial(_fields, args), finite_scan, **given(args, (*GOALS, "times", "start")))
    model, rows = make_model(args), []
    try:
        for s in _exact_fields(args, model):
            for each in jaxfa.exact.finite_moments(
                model, s, args.times, start=args.start, progress=sys.stderr.isatty()
            ):
                row = finite_time_row(each, start_of(model, args.start), args.json)
                plain = {name: getattr(each, name) for name in ("scgf", "mean", "variance")}
                rows.append({"s": s} | row | ({} if args.json or each.table[1].any() else plain))
    finally:
        print_rows(rows, args.json)


@naming_size
def distribution(args: Namespace) -> None:
    if _is_exact(args, *GOALS, "bins"):
        found = jaxfa.exact.distribution(make_model(args), args.duration, args.between, start=args.start)
        return _deliver(found, OutFile(None, False, None), args.json)
    model, keywords, out = _prepare_cloning(args)
    with blaming("checkpoint"):
        found = jaxfa.distribution(
            model, args.duration, args.between, **keywords, **given(args, (*GOALS, "start", "bins"))
        )
    _deliver(found, out, args.json)


def rate_function(args: Namespace) -> None:
    results = points_of(_read(args.file))
    if not (known := [x for x in results if math.isfinite(x.scgf + x.mean) and not isinstance(x, GroundState)]):
        raise SettingError("FILE", f"{args.file} has no G and mean at long times, so it has no rate function")
    found = jaxfa.rate_function(known)
    print_rate_function(found, args.json)
    for result in results:
        for code, message in result.warnings:
            remark(f"warning [{code}] at s = {result.s:.6g}: {message}")
    if len(known) < len(results):
        raise Incomplete(f"withheld: {len(results) - len(known)} of the points have no G or no mean")


@naming_size
def ground_state(args: Namespace) -> None:
    def field(model: jaxfa.Model) -> list[float]:
        require_hamiltonian(model)
        return [FIELD]

    if not _is_exact(args, *GOALS):
        return _scan(args, field, **given(args, (*GOALS, "measure")))
    found = jaxfa.exact.ground_state(make_model(args), progress=sys.stderr.isatty())
    exactness = {"energy_error": 0.0, "warnings": []} if args.json else {}
    with _failing_if_withheld():
        print_rows([{"energy": found.energy} | exactness | _averages(args, found)], args.json)


def _saved_in(path: str) -> list[Result] | Transition:
    return saved if isinstance(saved := _read(path), Transition) else points_of(saved)


def _print(saved: Saved, as_json: bool) -> None:
    if isinstance(saved, Transition):
        print_transition(saved, as_json)
    else:
        print_results(points_of(saved), as_json)


def _deliver(saved: Saved, out: OutFile, as_json: bool) -> None:
    try:
        out.write(saved, len(points_of(saved)))
    finally:
        if is_first_host():
            _print(saved, as_json)
    names = ("s_c", "kappa") if isinstance(saved, Transition) else ()
    _require_all_values(points_of(saved), *(name for name in names if math.isnan(getattr(saved, name))))


@naming_size
def extend(args: Namespace) -> None:
    saved, began = _saved_in(args.file), time.monotonic()
    results = points_of(saved)
    seconds = None if args.max_seconds is None else require_positive("max_seconds", args.max_seconds)
    require_apart(args.out, args.checkpoint)
    prepare_devices(args.devices, args.distributed)
    out, model = OutFile(args.out, bool(args.overwrite), None), saved_model(args, results[0].settings)
    keywords, done = given(args, ("time", "error", "backend", "devices")), 0
    if isinstance(saved, Transition):
        with blaming("checkpoint"):
            found = jaxfa.extend(saved, model, **keywords, **given(args, ("checkpoint", "max_seconds")))
        return _deliver(found, out, args.json)
    try:
        for result in list(results):
            if seconds is not None:
                keywords["max_seconds"] = max(began + seconds - time.monotonic(), 1e-3) / (len(results) - done)
            if args.checkpoint is not None:
                keywords["checkpoint"] = Path(args.checkpoint, f"point-{done}")
            with blaming("checkpoint"):
                results[done] = jaxfa.extend(result, model, **keywords)
            done += 1
        # A file that replaces its own source is written once, so that the same command can be repeated after a kill.
        out.write(results, len(results))
    finally:
        if is_first_host():
            print_results(results[:done], args.json)
    _require_all_values(results)


def merge(args: Namespace) -> None:
    out = OutFile(args.out, bool(args.overwrite), None)
    _deliver(jaxfa.merge(*map(_saved_in, args.files)), out, args.json)


@naming_size
def transition(args: Namespace) -> None:
    if _is_exact(args, *GOALS):
        peak = jaxfa.exact.transition(make_model(args), progress=sys.stderr.isatty())
        print_rows([{"s_c": peak.s_c, "kappa": peak.kappa}], args.json)
        return
    model, keywords, out = _prepare_cloning(args)
    if keywords.pop("step", None) is not None:
        raise SettingError("step", "belongs to diffusions, and `transition` is for jump processes")
    with blaming("checkpoint"):
        found = jaxfa.transition(model, **keywords, **given(args, GOALS))
    _deliver(found, out, args.json)


def interface(args: Namespace) -> None:
    row: dict[str, Any] = jaxfa.interface.continuum_limit(args.c)._asdict()
    if args.L is not None:
        peak = jaxfa.interface.peak(L=args.L, c=args.c)
        try:
            kappa_eff = peak.kappa_eff
        except RunError as overflow:
            kappa_eff = math.inf
            remark(f"warning: {overflow}")
        row |= {"lambda_max": peak.lambda_max, "kappa_eff": kappa_eff, "log_kappa_eff": peak.log_kappa_eff}
    print_rows([row], args.json)


def _read(path: str) -> Saved:
    saved, attributes = read(path)
    _remark_if_partial(len(points_of(saved)), attributes.get("planned_points", 0))
    return saved


def show(args: Namespace) -> None:
    _print(_read(args.file), args.json)


def plot(args: Namespace) -> None:
    saved = _read(args.file)
    # Matplotlib is slow to import, and no other command needs it.
    from jaxfa.plotting import save_figure

    with blaming("out"):
        save_figure(args.out, saved, args.overwrite)
    print_rows([{"image": args.out}], args.json)
