"""The commands' options."""

import argparse
import functools
import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from jaxfa.cli.values import (
    HAMILTONIANS,
    MODELS,
    assignment,
    doubt,
    measure_name,
    model_name,
    number,
    numbers,
    path,
    whole_number,
)

BAD_INPUT = 2
# The options that go to `scan` and `transition` under the same names.
RUN_SETTINGS = (
    "clones",
    "time",
    "control",
    "d",
    "update",
    "iterations",
    "damping",
    "step",
    "backend",
    "devices",
    "checkpoint",
)
RUN_OPTIONS = (*RUN_SETTINGS, "seed", "distributed", "out", "overwrite")
GOALS = ("error", "max_seconds")


class Store(argparse.Action):
    """Reads an option's value, with a notice wherever the user may have meant something else."""

    def __init__(self, *names: Any, type: Callable[[str], Any] = str, gathers: bool = False, **keywords: Any) -> None:
        super().__init__(*names, **keywords)
        self.read, self.gathers = type, gathers

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        def notice(text: str) -> None:
            print(f"notice: {option_string}: {text}", file=sys.stderr)

        words, found = [values] if self.nargs is None else values, []
        if self.nargs is not None and self.read not in (assignment, path):
            # A list in quotes arrives as one word.
            words = [part for word in words for part in word.split() or [word]]
        for word in words:
            try:
                value = self.read(word)
            except argparse.ArgumentTypeError as error:
                raise argparse.ArgumentError(self, str(error)) from None
            if reading := doubt(word, value):
                notice(reading)
            found += value if isinstance(value, list) else [value]
        earlier, value = getattr(namespace, self.dest), found[0] if self.nargs is None else found
        if self.gathers:
            value = (earlier or []) + found
        elif earlier is not self.default and earlier != value:
            notice(f"is given more than once, and {' '.join(words)} is used")
        setattr(namespace, self.dest, value)


class Parser(argparse.ArgumentParser):
    """A parser with short errors, and without abbreviations, which any new option could break."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords, allow_abbrev=False)
        self.register("action", None, Store)
        # By itself argparse takes -1e-3 and -inf for options.
        self._negative_number_matcher = re.compile(r"-([.,]?\d|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message.removeprefix('argument ')}\n")


class Host(NamedTuple):
    """This process's place among several. `coordinator` is the address of the one with rank 0."""

    rank: int
    hosts: int
    coordinator: str


def host(text: str) -> Host | str:
    """Either "slurm", or RANK/COUNT@HOST:PORT."""
    if text == "slurm":
        return text
    parts = re.fullmatch(r"(\d{1,6})/(\d{1,6})@(\S+:(\d{1,5}))", text)
    if not parts or int(parts[1]) >= int(parts[2]) or not 0 < int(parts[4]) < 2**16:
        raise argparse.ArgumentTypeError(
            f"must be slurm or RANK/COUNT@HOST:PORT, with RANK from 0 to COUNT - 1, not {text!r}"
        )
    return Host(int(parts[1]), int(parts[2]), parts[3])


def _add_lattice(group: Any) -> None:
    add, add_size = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--set",
        type=assignment,
        nargs="+",
        gathers=True,
        metavar="NAME=VALUE",
        help="FILE.py:Name, particles: the fields",
    )
    add_size("--L", type=whole_number, metavar="N", help="sites on a ring or a chain")
    add_size("--shape", type=whole_number, nargs="+", metavar="N", help="the 1, 2 or 3 sides of the lattice")
    add("--open", action="store_true", default=None, help="open boundaries on every axis (default: periodic)")


def _add_model(parser: Parser) -> None:
    group = parser.add_argument_group("model")
    add, names = group.add_argument, f"{', '.join(MODELS)} or FILE.py:Name (default: fa)"
    add("--model", type=model_name, default="fa", metavar="NAME", help=names)
    _add_lattice(group)
    add("--c", type=number, metavar="X", help="fa, east: density of up spins (default: 0.3)")
    add("--particles", type=whole_number, metavar="N", help="asep, zero-range: number of particles")
    add("--right", type=number, metavar="X", help="asep, zero-range: rate of hops to the right (default: 1)")
    add("--left", type=number, metavar="X", help="asep, zero-range: rate of hops to the left (default: 1)")
    ends = "asep with --open: four rates, to enter and leave on the left, then on the right"
    add("--reservoirs", type=number, nargs="+", metavar="X", help=ends)
    add("--b", type=number, metavar="X", help="zero-range: a site with n particles sends at 1 + b/n (default: 0)")
    add("--beta", type=number, metavar="X", help="ising: inverse temperature")
    add("--field", type=number, metavar="X", help="ising: magnetic field (default: 0)")
    observables = ("activity", "current", "energy", "magnetisation", "entropy", "work", "effective-potential")
    add(
        "--observable",
        choices=observables,
        help="default: activity, or work for active-discs, energy for lennard-jones",
    )


def _add_field(parser: Parser) -> None:
    add = parser.add_argument_group("field").add_mutually_exclusive_group(required=True).add_argument
    add("--s", type=numbers, nargs="+", gathers=True, metavar="V", help="one result per value; or START:STOP:STEP")
    add("--sL", type=numbers, nargs="+", gathers=True, metavar="V", help="the same, for s = V / sites")


def _add_run(parser: Parser) -> None:
    add = parser.add_argument_group("cloning").add_argument
    add("--clones", type=whole_number, metavar="N", help="population size (default: 400 on a CPU)")
    add("--time", type=number, metavar="T", help="length of the measuring run (default: chosen by the run)")
    add(
        "--control",
        choices=("off", "window", "domain", "edge", "pair", "table", "counts", "array", "zero", "series", "particles"),
        help="default: chosen by the run",
    )
    add("--d", type=whole_number, metavar="N", help="range of the window (default: 4, if it fits the ring)")
    add("--update", choices=("fixed-point", "lineage", "variance"), help="the rule that learns the control")
    add("--iterations", type=whole_number, metavar="N", help="rounds of learning (default: until settled)")
    add("--damping", type=number, metavar="A", help="step of the lineage update (default: 0.5)")
    add("--step", type=number, metavar="DT", help="diffusions: fix the time step (default: chosen, and in the errors)")
    add("--seed", type=whole_number, metavar="N", help="default: 0")
    _add_devices(parser)


def _add_devices(parser: Parser) -> None:
    add = parser.add_argument_group("devices and files").add_argument
    add("--backend", choices=("cpu", "gpu", "tpu"), help="default: JAX's")
    add("--devices", type=whole_number, metavar="N", help="on all hosts together (default: one per host)")
    add("--distributed", type=host, metavar="HOW", help="several hosts: slurm, or RANK/COUNT@HOST:PORT")
    _add_out(add)
    add("--checkpoint", type=path, metavar="DIR", help="save progress here; the same command carries on")


def _add_out(add: Callable) -> None:
    add("--out", type=path, metavar="FILE.nc", help="write the results to a NetCDF file")
    add("--overwrite", action="store_true", default=None, help="let --out replace a file")


def _add_goals(parser: Parser, quantity: str = "G") -> None:
    add = parser.add_argument_group("when to stop").add_argument
    add("--error", type=number, metavar="X", help=f"go on until {quantity} has this error")
    add("--max-seconds", type=number, metavar="N", help="stop then, with what there is")


def _add_measure(parser: Parser) -> None:
    names = "profile and structure-factor, or either"
    parser.add_argument("--measure", type=measure_name, nargs="+", gathers=True, metavar="NAME", help=names)


def _add_start(parser: Parser) -> None:
    meaning = "default: stationary, or initial for a model that changes in time"
    parser.add_argument("--start", choices=("stationary", "initial"), help=meaning)


def _add_method(parser: Parser, default: str) -> None:
    parser.add_argument("--method", choices=("exact", "cloning"), default=default, help=f"default: {default}")


def make_parser() -> Parser:
    """The parser of all commands. An option that is not given is None, so that the library decides."""
    parser = Parser(
        prog="jaxfa",
        description="Dynamical large deviations of jump processes and diffusions, by cloning with feedback control.",
        epilog="example: jaxfa run --L 36 --sL 0.095",
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> Parser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.add_argument("--json", action="store_true", help="print one JSON object per line")
        return added

    run = command("run", "estimate G(s) and the mean -G'(s) by cloning")
    _add_model(run)
    _add_field(run)
    _add_run(run)
    _add_goals(run)
    _add_measure(run)

    exact = command("exact", "compute G(s) and its first two derivatives for a small system")
    _add_model(exact)
    _add_field(exact)
    _add_measure(exact)

    finite = command("finite-time", "compute G, the mean and the variance at finite times")
    _add_method(finite, "cloning")
    finite.add_argument("--times", type=numbers, nargs="+", gathers=True, required=True, metavar="T")
    _add_model(finite)
    _add_field(finite)
    _add_start(finite)
    _add_run(finite)
    _add_goals(finite)

    law = command("distribution", "compute the probability of each value of A, far into the tails")
    _add_method(law, "cloning")
    law.add_argument("--duration", type=number, required=True, metavar="T", help="of the trajectories")
    law.add_argument("--between", type=number, nargs=2, required=True, metavar=("LOW", "HIGH"), help="the range of A")
    law.add_argument("--bins", type=whole_number, metavar="N", help="default: one for each integer, or else 40")
    _add_model(law)
    _add_start(law)
    _add_run(law)
    _add_goals(law, "log P")

    command("rate-function", "print the rate function of a scan").add_argument("file", type=path, metavar="FILE")

    ground = command("ground-state", "find the lowest energy of a quantum spin lattice")
    _add_method(ground, "cloning")
    group, names = ground.add_argument_group("Hamiltonian"), f"{', '.join(HAMILTONIANS)} or FILE.py:Name"
    hamiltonian = functools.partial(model_name, built_in=HAMILTONIANS)
    group.add_argument("--hamiltonian", type=hamiltonian, required=True, metavar="NAME", help=names)
    _add_lattice(group)
    group.add_argument("--field", type=number, metavar="X", help="ising: the transverse field")
    _add_run(ground)
    _add_goals(ground, "the energy")
    _add_measure(ground)

    extend = command("extend", "carry on a saved run")
    extend.add_argument("file", type=path, metavar="FILE")
    extend.add_argument("--time", type=number, metavar="T", help="how much longer to measure")
    _add_goals(extend, "G, or kappa as a share of itself,")
    group = extend.add_argument_group("a model of your own")
    group.add_argument("--model", "--hamiltonian", type=model_name, metavar="FILE.py:Name", help="as for the run")
    _add_lattice(group)
    _add_devices(extend)

    merge = command("merge", "join independent runs of one model")
    merge.add_argument("files", type=path, nargs="+", metavar="FILE")
    _add_out(merge.add_argument)

    transition = command("transition", "locate the peak of the susceptibility G''(s)")
    _add_method(transition, "exact")
    _add_model(transition)
    _add_run(transition)
    transition.add_argument(
        "--error", type=number, metavar="X", help="go on until the error of kappa is this share of it"
    )
    transition.add_argument("--max-seconds", type=number, metavar="N", help="stop then, with what there is")

    add = command("interface", "predict the FA transition from the interface model").add_argument
    add("--c", type=number, metavar="X", default=0.3, help="density of up spins (default: 0.3)")
    add("--L", type=whole_number, metavar="N", help="also find the peak for a ring of this size")

    command("show", "print a result file").add_argument("file", type=path, metavar="FILE")

    add = command("plot", "draw what a result file holds").add_argument
    add("file", type=path, metavar="FILE")
    add("--out", type=path, metavar="IMAGE", required=True, help="a .png, .pdf, .svg, .eps or .jpg file")
    add("--overwrite", action="store_true", help="let --out replace a file")
    return parser
