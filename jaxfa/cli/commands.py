"""One function per command."""

import math
import sys
from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp

import jaxfa
from jaxfa.cli.hardware import is_first_host, prepare_devices
from jaxfa.cli.models import given, is_built_in, make_model, naming_size, refuse
from jaxfa.cli.options import RUN_OPTIONS, RUN_SETTINGS
from jaxfa.cli.out_file import OutFile, blaming
from jaxfa.cli.printing import print_results, print_rows, print_transition, remark
from jaxfa.errors import RunError, require_integer
from jaxfa.exact.doob import require_field
from jaxfa.models.validation import count_sites
from jaxfa.result import Result, Transition
from jaxfa.storage.files import read
from jaxfa.storage.layout import Saved, points_of


def _fields(args: Namespace, model: jaxfa.Model) -> list[float]:
    if args.sL is None:
        return args.s
    sites = count_sites(model)
    return [value / sites for value in args.sL]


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


@naming_size
def run(args: Namespace) -> None:
    model, keywords, out = _prepare_cloning(args)
    fields = _fields(args, model)
    slots: list[Result | None] = [None] * len(fields)

    def finished() -> list[Result]:
        return [result for result in slots if result is not None]

    def keep(result: Result) -> None:
        slots[next(i for i, s in enumerate(fields) if s == result.s and slots[i] is None)] = result
        if None in slots:
            out.write(finished(), len(fields))

    try:
        with blaming("checkpoint"):
            slots[:] = jaxfa.scan(model, fields, on_result=keep, **keywords)
        out.write(finished(), len(fields))
    finally:
        if is_first_host():
            print_results(finished(), args.json)
            _remark_if_partial(len(finished()), len(fields))


def _remark_if_partial(points: int, planned: int) -> None:
    if 0 < points < planned:
        remark(f"the scan is incomplete: these are {points} of its {planned} points")


@naming_size
def exact(args: Namespace) -> None:
    model, rows = make_model(args), []
    fields = [require_field(s) for s in _fields(args, model)]
    try:
        for s in fields:
            found = jaxfa.exact.solve(model, s, progress=sys.stderr.isatty())
            rows.append({"s": s, "scgf": found.scgf, "mean": found.mean, "variance": found.variance})
    finally:
        print_rows(rows, args.json)
        _remark_if_partial(len(rows), len(fields))


@naming_size
def transition(args: Namespace) -> None:
    if args.method == "exact":
        refuse(args, RUN_OPTIONS, "belongs to --method cloning, and the method is exact")
        peak = jaxfa.exact.transition(make_model(args), progress=sys.stderr.isatty())
        print_rows([{"s_c": peak.s_c, "kappa": peak.kappa}], args.json)
        return
    model, keywords, out = _prepare_cloning(args)
    with blaming("checkpoint"):
        found = jaxfa.transition(model, **keywords)
    try:
        out.write(found, len(found.points))
    finally:
        if is_first_host():
            print_transition(found, args.json)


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
    saved = _read(args.file)
    if isinstance(saved, Transition):
        print_transition(saved, args.json)
    else:
        print_results(points_of(saved), args.json)


def plot(args: Namespace) -> None:
    saved = _read(args.file)
    # Matplotlib is slow to import, and no other command needs it.
    from jaxfa.plotting import save_figure

    with blaming("out"):
        save_figure(args.out, saved)
    print_rows([{"image": args.out}], args.json)
