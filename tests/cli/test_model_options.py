"""Lattice models, and the user's own, on the command line."""

import json
import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfa
from jaxfa.cli.models import make_model
from jaxfa.cli.options import make_parser
from jaxfa.core.identity import identify
from jaxfa.systems import system_of
from tests.commands import call, spawn, wait
from tests.reference import model_of, table

OWN = """
from __future__ import annotations
import jax, jax.numpy as jnp, jaxfa
from beside_the_model import DOWN
print("a greeting")

class Spins(jaxfa.LatticeModel):
    up: float
    weights: tuple[float, ...] = (1.0, 1.0)
    absorbing: bool = False

    def __check_init__(self):
        assert self.up > 0, "up must be positive"

    def initial(self, key):
        return jnp.zeros(self.lattice.shape, int)

    def moves(self, site):
        rate = jnp.where(site.state == 1, DOWN, self.up)
        return [jaxfa.Move(rate, 1 - site.state, increment=jnp.array(self.weights)[site.state])]

class Ring(jaxfa.East):
    pass

class Typo(Spins):
    def moves(self, site):
        return site.spin

class Unconfined(Spins):
    def confined(self, key, extent):
        return jnp.zeros(1, int)
"""


def describe_model(model):
    return identify(system_of(model)).fields


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    files = {"own": OWN, "beside_the_model": "DOWN = 1.1", "syntax": "\ndef f(:", "quits": "raise SystemExit(3)"}
    for name, text in files.items():
        Path(f"{name}.py").write_text(text)


def made(options):
    return make_model(make_parser().parse_args(["exact", "--s", "0", *options.split()]))


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=[] if "--shape 12" in row["options"] else pytest.mark.long, id=row["options"])
        for row in table("lattice")
    ],
)
def test_exact_matches_the_reference(row):
    (found,) = call(f"exact {row['options']} --s {row['s']} --json").rows
    assert found["scgf"] == pytest.approx(float(row["scgf"]), rel=0, abs=1e-8)
    assert found["mean"] == pytest.approx(float(row["mean"]), rel=0, abs=1e-8)
    assert found["variance"] == pytest.approx(float(row["variance"]), rel=1e-3)


def test_the_options_give_the_model_that_they_name():
    for row in table("lattice") + table("large"):
        assert made(row["options"]) == model_of(row["options"])
    assert made("--shape 9 --c 0.2") == jaxfa.FredricksonAndersen(9, 0.2)
    assert made("--model asep --shape 9 --particles 2") == jaxfa.Exclusion(9, 2)
    assert made("--model east --L 9 --open") == jaxfa.LatticeEast(jaxfa.Lattice(9, open=True))
    assert vars(made("--model own.py:ring --shape 9 --set c=0.2")) == {"L": 9, "c": 0.2}


def test_an_own_model_is_solved_with_its_fields_and_scaled_by_its_sites():
    done = call("exact --model own.py:Spins --shape 2 3 --open --set up=0.4 weights=2,-0.5 --sL -1.8 --json")
    # Independent sites, whose round trip adds 1.5.
    site = (math.sqrt((1.1 - 0.4) ** 2 + 4 * 0.4 * 1.1 * math.exp(0.3 * 1.5)) - 1.5) / 2
    assert [(row["s"], row["scgf"]) for row in done.rows] == [pytest.approx((-0.3, 6 * site))]


FLIP = """
{header}
import typing
import numpy as np
import jax, jax.numpy as jnp, jaxfa, numpy as np

class Flip(jaxfa.Model):
    x: {annotation} = None
    max_rate: float = 2.0
    def initial(self, key): return jnp.zeros(1, int)
    def rates(self, config): return jnp.full(1, {rate})
    def apply(self, config, move): return 1 - config
"""


def write_flip(annotation="float", header="", rate="2.0 if self.x else 1.0", file="flip.py"):
    Path(file).write_text(FLIP.format(annotation=annotation, header=header, rate=rate))


@pytest.mark.parametrize("header", ["", "from __future__ import annotations"])
@pytest.mark.parametrize(
    ("annotation", "text", "value"),
    [
        ("bool | None", "no", False),
        ("typing.Optional[bool]", "YES", True),
        ("bool | None", "none", None),
        ("bool", "False", False),
        ("float | None", "1", 1.0),
        ("float", "\N{MINUS SIGN}inf", -math.inf),
        ("int | None", "1e3", 1000),
        ("str", "007", "007"),
        ("str | None", "true", "true"),
        ("typing.Literal['a', 'b']", "b", "b"),
        ("tuple[float, ...]", "1", (1.0,)),
        ("tuple[tuple[int, ...], ...]", "[[1,0],[0,-1]]", ((1, 0), (0, -1))),
        ("typing.Any", "0.5,2", (0.5, 2)),
        ("np.float64", "0.1", np.float64(0.1)),
        ("np.int32", "1e3", np.int32(1000)),
        ("jax.Array | None", "0.1,0.2", np.array([0.1, 0.2])),
    ],
)
def test_a_field_is_read_by_its_annotation(header, annotation, text, value):
    write_flip(annotation, header)
    assert repr(made(f"--model flip.py:Flip --set x={text}").x) == repr(value)


@pytest.mark.parametrize(
    ("annotation", "text"),
    [
        ("bool | None", "maybe"),
        ("float | None", "0,4"),
        ("int | None", "1.5"),
        ("typing.Literal['a', 'b']", "c"),
        ("jax.Array", "a,b"),
        ("jax.Array", "[[1],[2,3]]"),
        ("'Undefined'", "1"),
        ("np.float64", "1,000"),
        ("np.int8", "300"),
    ],
)
def test_a_value_that_does_not_fit_its_annotation_is_refused(annotation, text):
    write_flip(annotation)
    done = call(f"exact --s 1 --model flip.py:Flip --set x={text}")
    assert done.status == 2 and "--set: x " in done.err


@pytest.mark.parametrize(("default", "text", "value"), [(5, "1,000", None), (5, "2.5", 2.5), (0.5, "1e3", 1000.0)])
def test_a_field_with_no_annotation_takes_what_its_default_is(default, text, value):
    source = f"def __init__(self, x={default}): super().__init__([[0, x], [1, 0]])"
    Path("two.py").write_text(f"import jaxfa\nclass Two(jaxfa.Chain):\n    {source}")
    done = call(f"exact --s 0 --model two.py:Two --set x={text} --json")
    if value is None:
        assert done.status == 2 and "--set: x " in done.err
    else:
        assert done.rows[0]["mean"] == pytest.approx(2 * value / (1 + value))


def test_a_model_imports_its_own_neighbours_and_nothing_from_the_working_folder(monkeypatch):
    for folder, rate in (("sub", 0.5), ("installed", 0.7), (".", 1.0)):
        Path(folder).mkdir(exist_ok=True)
        Path(folder, "params.py").write_text(f"RATE = {rate}")
    Path("psutil.py").write_text("raise SystemExit('this is not the library')")
    monkeypatch.setenv("PYTHONPATH", "installed", prepend=os.pathsep)
    write_flip(header="import params", rate="params.RATE", file="sub/flip.py")
    done = wait(spawn("exact --model sub/flip.py:Flip --s 1 --json"))
    # The flips are a Poisson process.
    assert [row["scgf"] for row in done.rows] == [pytest.approx(0.5 * math.expm1(-1))], done.err


@pytest.mark.long
def test_a_run_of_an_own_model_is_shown_without_its_file():
    line = "run --model own.py:Spins --shape 2 3 --open --set up=1 --sL 0.6 --control off --clones 50 --time 20"
    done = call(f"{line} --out own.nc")
    assert done.status == 0 and done.out.split()[:2] == ["s", "sL"]
    assert done.out.splitlines()[1].split()[:2] == ["0.1", "0.6"]
    Path("own.py").unlink()
    assert call("show own.nc").out == done.out
    recorded = {"model": "Spins", "shape": [2, 3], "open": True, "up": 1.0, "weights": [1.0, 1.0]}
    assert jaxfa.load("own.nc")[0].settings.items() >= recorded.items()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("absent.py:Spins", "--model: absent.py cannot be read"),
        ("syntax.py:Spins", "--model: syntax.py, line 2: SyntaxError"),
        ("quits.py:Spins", "--model: quits.py, line 1: SystemExit"),
        ("own.py:DOWN", "called DOWN; it defines Spins, Ring, Typo"),
        ("own.py:Spins --set up=1", "--model: Spins needs its lattice from --shape"),
        ("own.py:Spins --L 4", "--set: Spins needs up=VALUE"),
        ("own.py:Spins --L 2 --set up=1", "--L: must be from 3"),
        ("own.py:Spins --L 4 --set up", "--set: must be NAME=VALUE"),
        ("own.py:Spins --L 4 --set up=0,4", "--set: up must be of type float"),
        ("own.py:Spins --L 4 --set up=1 weights=a,b", "--set: weights must be of type tuple[float, ...]"),
        ("own.py:Spins --L 4 --set up=1 absorbing=maybe", "--set: absorbing must be of type bool"),
        ("own.py:Spins --L 4 --set down=1", "--set: Spins has no field down; it has lattice, up"),
        ("own.py:Spins --L 4 --set up=-1", "own.py, line 13: AssertionError: up must be positive"),
        ("own.py:Ring --L 4 --c 0.2", "--c: belongs to the built-in models"),
        ("own.py:Ring --L 4 --open", "--open: Ring has no field called lattice"),
        ("own.py:Ring --shape 4 4", "--shape: Ring has no field called lattice"),
        ("own.py:Ring --L 4 --set L=5", "--set: L is given by"),
        ("own.py:Typo --L 4 --set up=1", "Typo: moves or local_integrand fails"),
        ("own.py:Unconfined --L 4 --set up=1", "Unconfined: confined must give shape (4,)"),
    ],
)
def test_mistakes_with_an_own_model_are_named(options, message):
    done = call(f"run --s 0.1 --model {options}")
    assert (done.status, done.out) == (2, "") and message in done.err.splitlines()[-1]


def test_a_lattice_is_described_in_plain_values_and_other_models_as_before():
    graphs = [jaxfa.Lattice.from_neighbours(rows) for rows in ([[1], [0, 2], [1]], [[1, 2], [0], [0]])]
    first, second = (describe_model(jaxfa.LatticeExclusion(graph, reservoirs=[1, 0, 0, 0.5])) for graph in graphs)
    assert json.loads(json.dumps(first)) == first and first["reservoirs"] == [1, 0, 0, 0.5]
    assert [name for name in first if first[name] != second[name]] == ["graph"]
    assert describe_model(jaxfa.East(3)) == {"model": "East", "L": 3, "c": 0.3}
