"""From the options to a model."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import jaxfa
from jaxfa.cli.own_model import arguments_for, own_model
from jaxfa.cli.values import HAMILTONIANS, MODELS, PARTICLES
from jaxfa.errors import SettingError

# The models that each option belongs to.
OWNERS = {
    "c": ("fa", "east"),
    "particles": ("asep", "zero-range"),
    "right": ("asep", "zero-range"),
    "left": ("asep", "zero-range"),
    "reservoirs": ("asep",),
    "b": ("zero-range",),
    "beta": ("ising",),
    "field": ("ising",),
}
REQUIRED = {"zero-range": "particles", "ising": "beta"}


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user typed."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def refuse(args: Namespace, names: Iterable[str], cause: str) -> None:
    """Raise if the user typed any of the named options."""
    for name in given(args, names):
        raise SettingError(name, cause)


def naming_size(command: Callable[[Namespace], None]) -> Callable[[Namespace], None]:
    """Make `command` blame a size that does not suit on the option that gave it."""

    @functools.wraps(command)
    def named(args: Namespace) -> None:
        try:
            command(args)
        except SettingError as error:
            if error.setting not in ("L", "shape", "lattice"):
                raise
            options = [*given(args, ["L", "shape"]), "L" if is_built_in(args) else "model"]
            raise SettingError(options[0], error.cause) from error

    return named


def is_built_in(args: Namespace) -> bool:
    """Whether the model is made without running the user's code."""
    return args.hamiltonian in HAMILTONIANS if "hamiltonian" in args else args.model in (*MODELS, None)


def _shape(args: Namespace) -> Any:
    return args.shape if args.L is None else [args.L]


def _hamiltonian(args: Namespace) -> jaxfa.Model:
    if args.hamiltonian != "ising":
        refuse(args, ["field"], f"belongs to ising, and the Hamiltonian is {args.hamiltonian}")
    if not is_built_in(args):
        return own_model(args.hamiltonian, args.set or [], _shape(args), bool(args.open))
    refuse(args, ["set"], f"is for --hamiltonian FILE.py:Name, and {args.hamiltonian} is built in")
    if _shape(args) is None:
        raise SettingError("L", "is required, or else --shape")
    if args.hamiltonian == "ising" and args.field is None:
        raise SettingError("field", "is required for --hamiltonian ising")
    lattice = jaxfa.Lattice(_shape(args), bool(args.open))
    return jaxfa.Heisenberg(lattice) if args.field is None else jaxfa.TransverseIsing(lattice, args.field)


def _particles(args: Namespace) -> jaxfa.Particles:
    refuse(args, [*OWNERS, "L", "shape", "open"], f"belongs to lattices; give {args.model} its fields with --set")
    kind = getattr(jaxfa, PARTICLES[args.model])
    arguments = arguments_for(kind, args.model, args.set or [], given(args, ["observable"]))
    try:
        return kind(**arguments)
    except SettingError as error:
        if error.setting == "observable":
            raise
        raise SettingError("set", f"{error.setting} {error.cause}") from None


def saved_model(args: Namespace, settings: dict[str, Any]) -> jaxfa.Model | None:
    """The user's own model for a run that goes on, on the saved lattice unless one is typed. Otherwise None."""
    if is_built_in(args):
        refuse(args, ["model", "set", "L", "shape", "open"], "is for FILE.py:Name; the file knows a built-in model")
        return None
    shape = settings.get("shape", [settings["L"]] if "L" in settings else None)
    saved = shape, "shape" in settings and settings["open"]
    size = saved if _shape(args) is None and "graph" not in settings else (_shape(args), bool(args.open))
    model = own_model(args.model, args.set or [], *size)
    return jaxfa.entropy_production(model) if settings.get("entropy_production") else model


def make_model(args: Namespace) -> Any:
    """The model or the Hamiltonian that the options name."""
    if "hamiltonian" in args:
        return _hamiltonian(args)
    if args.observable == "entropy":
        return jaxfa.entropy_production(make_model(Namespace(**vars(args) | {"observable": None})))
    shape = _shape(args)
    if not is_built_in(args):
        refuse(args, [*OWNERS, "observable"], "belongs to the built-in models; give your own its fields with --set")
        return own_model(args.model, args.set or [], shape, bool(args.open))
    if args.model in PARTICLES:
        return _particles(args)
    refuse(args, ["set"], f"is for --model FILE.py:Name, and {args.model} has options of its own")
    for name, owners in OWNERS.items():
        if args.model not in owners:
            refuse(args, [name], f"belongs to {' and '.join(owners)}, and the model is {args.model}")
    if shape is None:
        raise SettingError("L", "is required, or else --shape")
    fields = given(args, [*OWNERS, "observable"])
    if args.model in REQUIRED and REQUIRED[args.model] not in fields:
        raise SettingError(REQUIRED[args.model], f"is required for --model {args.model}")
    if args.model in ("fa", "east") and (observable := fields.pop("observable", "activity")) != "activity":
        raise SettingError("observable", f"{args.model} has no {observable}, only activity")

    # The ring classes have faster kernels, and the exact solver knows their symmetry.
    if len(shape) == 1 and not args.open:
        if args.model in ("fa", "east"):
            return {"fa": jaxfa.FredricksonAndersen, "east": jaxfa.East}[args.model](shape[0], **fields)
        if args.model == "asep" and args.particles is not None and args.reservoirs is None:
            return jaxfa.Exclusion(shape[0], **fields)
    kinds: Any = jaxfa.LatticeFA, jaxfa.LatticeEast, jaxfa.LatticeExclusion, jaxfa.ZeroRange, jaxfa.Ising
    return kinds[MODELS.index(args.model)](jaxfa.Lattice(shape, bool(args.open)), **fields)
