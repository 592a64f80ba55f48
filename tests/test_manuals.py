"""What the manuals of earlier releases show still works."""

import pkgutil
import re
import shlex
from pathlib import Path

import pytest

from jaxfa.cli.options import make_parser
from tests.commands import RUN, call
from tests.test_docs import PAGES, examples, run

MANUALS = Path(__file__).parent / "manuals"
CLONES = re.compile(r"jaxfa\.(estimate|scan|ground_state)\(|cloning\.")

RUN_FIELDS = "s scgf scgf_error scgf_raw mean mean_error variance variance_error jumps warnings settings"
AVERAGES = "profile final_profile structure_factor"
TIMES_FIELDS, ENERGY_FIELDS = "s time scgf scgf_error warnings", "energy energy_error warnings"
ISING = "ground-state --hamiltonian ising --L 4 --field 2"
WITHOUT_CLONING = {
    "exact --L 6 --s 0.1 --measure profile structure-factor": f"s scgf mean variance {AVERAGES}",
    "finite-time --method exact --L 6 --s 0.1 --times 1": TIMES_FIELDS,
    f"{ISING} --method exact": ENERGY_FIELDS,
    "transition --L 10": "s_c kappa",
    "interface": "mu alpha lambda_star",
    "interface --L 10": "mu alpha lambda_star lambda_max kappa_eff log_kappa_eff",
}
BY_CLONING = {
    f"{RUN} --s 0.1 --measure profile structure-factor": f"{RUN_FIELDS} {AVERAGES} profile_error",
    f"{RUN.replace('run', 'finite-time')} --s 0.1 --times 1": TIMES_FIELDS,
    f"{ISING} --time 50": f"{ENERGY_FIELDS} jumps settings",
    "transition --method cloning --L 10 --clones 100 --time 2000": (
        "s_c s_c_error kappa kappa_error jump jump_error coupling coupling_error warnings"
    ),
}


def lines(name):
    return (MANUALS / name).read_text(encoding="utf-8").splitlines()


def changed_pages():
    """`test_docs.py` runs those that today's manual still holds word for word."""
    today = {block for page in PAGES for block in examples(page)}
    for page in sorted((MANUALS / "examples").glob("*.md")):
        if not today.issuperset(examples(page)):
            yield pytest.param(page, id=page.stem, marks=[pytest.mark.long] if CLONES.search(page.read_text()) else [])


@pytest.mark.parametrize("page", list(changed_pages()))
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page, examples(page))


@pytest.mark.parametrize("line", lines("names.txt"))
def test_the_names_exist(line):
    place, names = line.split(": ")
    owner = pkgutil.resolve_name(place)
    fields = getattr(owner, "__dataclass_fields__", ())
    assert [name for name in names.split() if not (hasattr(owner, name) or name in fields)] == []


@pytest.mark.parametrize("line", lines("commands.txt"))
def test_the_command_lines_parse(line):
    assert make_parser().parse_args(shlex.split(line)).command == line.split()[0]


def assert_prints(line, fields):
    done = call(f"{line} --json")
    assert done.status == 0 and done.rows, done.err
    assert all(row.keys() >= set(fields.split()) for row in done.rows)


@pytest.mark.parametrize(
    "line", [*WITHOUT_CLONING, *(pytest.param(x, id=x, marks=pytest.mark.long) for x in BY_CLONING)]
)
def test_the_json_has_its_fields(line):
    assert_prints(line, (WITHOUT_CLONING | BY_CLONING)[line])


@pytest.mark.long
def test_the_json_of_a_saved_run_has_its_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (0, 1):
        assert_prints(f"{RUN} --s 0.1 --seed {seed} --out {seed}.nc", RUN_FIELDS)
    for line in ("show 0.nc", "extend 0.nc --time 50", "merge 0.nc 1.nc"):
        assert_prints(line, RUN_FIELDS)
    assert_prints("plot 0.nc --out 0.png", "image")
