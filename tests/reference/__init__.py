"""Values from independent solvers. README.md here gives their methods."""

import csv
from pathlib import Path
from typing import NamedTuple

from jaxfa.models.constrained import East, FredricksonAndersen
from jaxfa.models.exclusion import Exclusion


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
