"""The commands' options, and the spelling of their values. Ranges are checked where the values are used."""

import argparse
import decimal
import re
from typing import Any, NamedTuple, NoReturn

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
    "backend",
    "devices",
    "checkpoint",
)
RUN_OPTIONS = (*RUN_SETTINGS, "seed", "distributed", "out", "overwrite")


class Parser(argparse.ArgumentParser):
    """A parser with short errors, and without abbreviations, which any new option could break."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords, allow_abbrev=False)
        # By itself argparse takes -1e-3 and -inf for options.
        self._negative_number_matcher = re.compile(r"-([.,]?\d|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message.removeprefix('argument ')}\n")


def _not_a(kind: str, text: str) -> argparse.ArgumentTypeError:
    hint = ""
    if "," in text:
        hint = "; write decimals with a point (0.3), and separate several values by spaces"
    elif "^" in text or "**" in text:
        hint = "; write powers of ten as in 1e3"
    return argparse.ArgumentTypeError(f"must be a {kind}, not {text!r}{hint}")


def number(text: str) -> float:
    """A real number. The minus sign may be the one that is pasted from a paper."""
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise _not_a("number", text) from None


def whole_number(text: str) -> int:
    """An integer, which may be written as 1e3. A float would round a long seed."""
    try:
        value = decimal.Decimal(text)
    except decimal.InvalidOperation:
        raise _not_a("whole number", text) from None
    if value.is_finite() and value.adjusted() > 30:
        raise argparse.ArgumentTypeError(f"{text} is far too large")
    if not value.is_finite() or value != value.to_integral_value():
        raise _not_a("whole number", text)
    return int(value)


def path(text: str) -> str:
    """A name. An empty one, as from an unset shell variable, would mean the current folder."""
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return text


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


def _add_model(parser: Parser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--model", choices=("fa", "east", "asep"), default="fa", help="default: fa")
    add("--L", type=whole_number, metavar="N", required=True, help="sites on the ring")
    add("--c", type=number, metavar="X", help="fa, east: density of up spins (default: 0.3)")
    add("--particles", type=whole_number, metavar="N", help="asep: number of particles")
    add("--right", type=number, metavar="X", help="asep: rate of hops to the right (default: 1)")
    add("--left", type=number, metavar="X", help="asep: rate of hops to the left (default: 1)")
    add("--observable", choices=("activity", "current"), default="activity", help="default: activity")


def _add_field(parser: Parser) -> None:
    add = parser.add_argument_group("field").add_mutually_exclusive_group(required=True).add_argument
    add("--s", type=number, nargs="+", action="extend", metavar="V", help="one result per value")
    add("--sL", type=number, nargs="+", action="extend", metavar="V", help="the same, for s = V/L")


def _add_run(parser: Parser) -> None:
    add = parser.add_argument_group("cloning").add_argument
    add("--clones", type=whole_number, metavar="N", help="population size (default: 400)")
    add("--time", type=number, metavar="T", help="length of the measuring run (default: chosen by the run)")
    add("--control", choices=("off", "window", "domain"), help="default: the best that the model supports")
    add("--d", type=whole_number, metavar="N", help="range of the window (default: 4, if it fits the ring)")
    add("--update", choices=("fixed-point", "lineage", "variance"), help="the rule that learns the control")
    add("--iterations", type=whole_number, metavar="N", help="rounds of learning (default: until settled)")
    add("--damping", type=number, metavar="A", help="step of the lineage update (default: 0.5)")
    add("--seed", type=whole_number, metavar="N", help="default: 0")

    add = parser.add_argument_group("devices and files").add_argument
    add("--backend", choices=("cpu", "gpu", "tpu"), help="default: JAX's")
    add("--devices", type=whole_number, metavar="N", help="on all hosts together (default: one per host)")
    add("--distributed", type=host, metavar="HOW", help="several hosts: slurm, or RANK/COUNT@HOST:PORT")
    add("--out", type=path, metavar="FILE.nc", help="write the results to a NetCDF file")
    add("--overwrite", action="store_true", default=None, help="let --out replace a file")
    add("--checkpoint", type=path, metavar="DIR", help="save progress here; the same command carries on")


def make_parser() -> Parser:
    """The parser of all commands. An option that is not given is None, so that the library decides."""
    parser = Parser(
        prog="jaxfa",
        description="Dynamical large deviations of lattice jump processes, by cloning with feedback control.",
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

    exact = command("exact", "compute G(s) and its first two derivatives for a small ring")
    _add_model(exact)
    _add_field(exact)

    transition = command("transition", "locate the peak of the susceptibility G''(s)")
    transition.add_argument("--method", choices=("exact", "cloning"), default="exact", help="default: exact")
    _add_model(transition)
    _add_run(transition)

    add = command("interface", "predict the FA transition from the interface model").add_argument
    add("--c", type=number, metavar="X", default=0.3, help="density of up spins (default: 0.3)")
    add("--L", type=whole_number, metavar="N", help="also find the peak for a ring of this size")

    command("show", "print a result file").add_argument("file", type=path, metavar="FILE")

    add = command("plot", "draw G, the mean, the learning history and the rate function").add_argument
    add("file", type=path, metavar="FILE")
    add("--out", type=path, metavar="IMAGE", required=True, help="a .png, .pdf or .svg file")
    return parser
