"""Values from independent solvers. README.md here gives their methods."""

import csv
import json
from pathlib import Path
from typing import NamedTuple

from jaxfa.jumps.models.east import East, LatticeEast
from jaxfa.jumps.models.exclusion import Exclusion, LatticeExclusion
from jaxfa.jumps.models.fa import FredricksonAndersen, LatticeFA
from jaxfa.jumps.models.ising import Ising
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.zero_range import ZeroRange


class RingRow(NamedTuple):
    name: str
    model: object
    s: float
    scgf: float
    mean: float
    method: str

    def __str__(self):
        return f"{self.name}-L{self.model.L}-s{self.s:.4g}"


def table(name):
    with open(Path(__file__).with_name(f"{name}.csv")) as file:
        return list(csv.DictReader(file))


def ring_rows():
    rows = []
    for row in table("ring"):
        L = int(row["L"])
        given = {name: float(value) for name, value in (p.split("=") for p in row["parameters"].split())}
        if row["model"] == "asep":
            model = Exclusion(L, int(given["particles"]), given["right"], given["left"], row["observable"])
        else:
            model = {"fa": FredricksonAndersen, "east": East}[row["model"]](L, given["c"])
        s = float(row["s"]) if row["s"] else float(row["sL"]) / L
        rows.append(RingRow(row["model"], model, s, float(row["scgf"]), float(row["mean"]), row["method"]))
    return rows


def model_of(options):
    """The lattice model that a row's `options` name. This shares no code with the command line."""
    given = {name: words for name, *words in map(str.split, options.split("--")[1:])}
    kinds = {"fa": LatticeFA, "east": LatticeEast, "asep": LatticeExclusion, "zero-range": ZeroRange, "ising": Ising}
    kind = kinds[given.pop("model")[0]]
    lattice = Lattice([int(side) for side in given.pop("shape")], open=given.pop("open", None) is not None)
    values = {name: [word if word.isalpha() else json.loads(word) for word in words] for name, words in given.items()}
    return kind(lattice, **{name: value if len(value) > 1 else value[0] for name, value in values.items()})


class LatticeRow(NamedTuple):
    options: str
    model: object
    s: float
    values: dict

    def __str__(self):
        return self.options.replace("--model ", "").replace("--", "") + f" s {self.s}"


def lattice_rows(name="lattice"):
    def numbers(row):
        return {column: float(value) for column, value in row.items() if column not in ("options", "method")}

    return [LatticeRow(row["options"], model_of(row["options"]), float(row["s"]), numbers(row)) for row in table(name)]
