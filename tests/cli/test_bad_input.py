import os

import pytest

import jaxfa
from tests.commands import MODEL, RUN, call

ASEP = "--model asep --L 8"
BOTH_COMMANDS = [
    ("--L 10 --s 0.1 --c 0", "--c", "between 0 and 1"),
    ("--L 10 --s 0.1 --c 1", "--c", "between 0 and 1"),
    ("--L 10 --s 0.1 --c 1.5", "--c", "between 0 and 1"),
    ("--L 10 --s 0.1 --c 0,3", "--c", "with a point"),
    ("--L 0 --sL 0.1", "--L", "from 3"),
    ("--L 2 --s 0.1", "--L", "from 3"),
    ("--L 1000000000 --s 0.1", "--L", "from 3"),
    ("--L 10^9 --s 0.1", "--L", "1e3"),
    ("--L 1e999999999 --s 0.1", "--L", "below 1e28"),
    ("--L 10.5 --s 0.1", "--L", "whole number"),
    ("--s 0.1", "--L", "required"),
    ("--L 10", "--sL", "required"),
    ("--L 10 --s 0.1 --sL 1", "--sL", "not allowed with"),
    ("--L 10 --s 0.1 1000", "--s", "1000"),
    ("--L 10 --s -1000", "--s", "-1000"),
    ("--L 10 --s nan", "--s", "finite"),
    ("--L 10 --s inf", "--s", "finite"),
    ("--L 10 --sL -inf", "--sL", "finite"),
    ("--L 10 --s -0,1", "--s", "with a point"),
    (f"{ASEP} --s 0.1 --particles 0", "--particles", "empty or full"),
    (f"{ASEP} --s 0.1 --particles 8", "--particles", "empty or full"),
    (f"{ASEP} --s 0.1", "--particles", "required"),
    (f"{ASEP} --s 0.1 --particles 3 --left -1", "--left", "negative"),
    (f"{ASEP} --s 0.1 --particles 3 --c 0.3", "--c", "fa and east"),
    ("--L 10 --s 0.1 --right 2", "--right", "asep"),
    ("--L 10 --s 0.1 --model east --observable current", "--observable", "no current"),
    ("--L 10 --s 0.1 --mod east", "--mod", "unrecognized"),
    ("--L 1,000 --s 0.1", "--L", "as in 1000"),
    ("--L 10 --s ''", "--s", "must be a number"),
    ("--L 10 --s 0:1", "--s", "START:STOP:STEP"),
    ("--L 10 --s 0:inf:1", "--s", "finite"),
    ("--L 10 --s 0:1:0", "--s", "towards STOP"),
    ("--L 10 --s 1:-1:0.5", "--s", "towards STOP"),
    ("--L 10 --s -1:1:0.3", "--s", "do not reach STOP"),
    ("--L 10 --sL 0:1:1e-300", "--sL", "10,000 points"),
    ("--L 10 --s 0.1 --model potts", "--model", "FILE.py:Name"),
    ("--L 10 --s 0.1 --set c=0.3", "--set", "FILE.py:Name"),
    ("--L 10 --shape 10 --s 0.1", "--shape", "not allowed with"),
    ("--shape 2 --s 0.1", "--shape", "from 3"),
    ("--shape 4 2 --s 0.1", "--shape", "from 3"),
    ("--L 1 --open --s 0.1", "--L", "from 2"),
    ("--shape 4x4 --s 0.1", "--shape", "by spaces"),
    ("--shape 3 3 3 3 --s 0.1", "--shape", "1, 2 or 3"),
    ("--L 10 --s 0.1 --observable energy", "--observable", "no energy"),
    ("--L 10 --s 0.1 --model ising", "--beta", "required"),
    ("--L 10 --s 0.1 --model ising --beta 1 --b 2", "--b", "zero-range"),
    ("--L 10 --s 0.1 --model zero-range", "--particles", "required"),
    (f"{ASEP} --s 0.1 --reservoirs 1 0 0 1", "--reservoirs", "open"),
    (f"{ASEP} --s 0.1 --open --reservoirs 1 1", "--reservoirs", "four"),
    (f"{ASEP} --s 0.1 --particles 3 --observable energy", "--observable", "current"),
]
RUN_ONLY = [
    ("--d 5", "--d", "wider than the ring"),
    ("--clones 0", "--clones", "from 1"),
    ("--clones 1e12", "--clones", "from 1"),
    ("--clones nan", "--clones", "whole number"),
    ("--time -5", "--time", "positive"),
    ("--time 1e-6", "--time", "too short"),
    ("--time 1e300", "--time", "never finish"),
    ("--s 50", "--s", "float32"),
    ("--s -50", "--s", "float32"),
    ("--seed -1", "--seed", "from 0"),
    (f"--seed {2**64}", "--seed", "from 0"),
    ("--control off", "--d", "no meaning"),
    ("--control edge", "--control", "16 sites or more"),
    ("--control edge --L 20", "--d", "at least 4"),
    ("--damping 0.5 --update variance", "--damping", "lineage"),
    ("--devices 0", "--devices", "from 1"),
    ("--devices 1e6", "--devices", "from 1"),
    ("--distributed 2/2@127.0.0.1:5000", "--distributed", "RANK"),
    ("--distributed slurm", "--distributed", "srun"),
    ("--overwrite", "--overwrite", "without --out"),
    ("--out same --checkpoint ./same", "--out", "taken by --checkpoint"),
    ("--out same --checkpoint same/progress", "--out", "taken by --checkpoint"),
    ("--out absent/scan.nc", "--out", "no folder"),
    ("--out . --overwrite", "--out", "folder"),
    ("--out notes.txt", "--out", "exists"),
    (f"--out {'x' * 300}", "--out", "cannot be written"),
    ("--checkpoint ''", "--checkpoint", "empty"),
    ("--checkpoint notes.txt", "--checkpoint", "not a folder"),
]
CASES = [
    *((f"{command} {line}", *rest) for line, *rest in BOTH_COMMANDS for command in ("run", "exact")),
    *((f"{RUN} --s 0.1 {line}", *rest) for line, *rest in RUN_ONLY),
    ("exact --L 100 --s 0.1", "--L", "cloning"),
    ("exact --shape 100 --s 0.1", "--shape", "cloning"),
    ("exact --L 100 --open --s 0.1", "--L", "cloning"),
    ("transition --shape 6 6", "--shape", "cloning"),
    ("exact --L 10 --s 0.1 --clones 100", "--clones", "unrecognized"),
    ("transition --L 10 --error 0.1", "--error", "--method cloning"),
    ("transition --method cloning --L 10 --error 10", "--error", "between 0 and 1"),
    ("transition --L 10 --seed 0", "--seed", "--method cloning"),
    ("transition --L 10 --out peak.nc", "--out", "--method cloning"),
    ("interface --c 1", "--c", "between 0 and 1"),
    ("interface --L 0", "--L", "from"),
    ("show notes.txt", "notes.txt", "not a jaxfa result file"),
    ("show absent.nc", "absent.nc", "No such file"),
    ("plot notes.txt --out notes.png", "notes.txt", "not a jaxfa result file"),
    ("", "COMMAND", "required"),
]


@pytest.mark.parametrize("line, option, cause", CASES, ids=[case[0].replace(RUN, "run")[:60] for case in CASES])
def test_bad_input_is_refused_by_name_and_cause(line, option, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    (tmp_path / "notes.txt").write_text("These are not results.")
    done = call(line)
    assert (done.status, done.out) == (2, "")
    message = done.err.splitlines()[-1]
    assert option in message.replace(":", " ").split() and cause in message
    assert os.listdir() == ["notes.txt"]


@pytest.mark.parametrize("s", [0, 50, -50])
def test_the_exact_solver_is_right_at_extreme_fields(s):
    (row,) = call(f"exact --L 10 --s {s} --json").rows
    if s == -50:
        # The jumps swamp the escape rate, so G is proportional to exp(-s).
        assert row["mean"] == pytest.approx(row["scgf"]) == pytest.approx(row["variance"])
    else:
        # At a large field nothing moves, and a lone up spin has the least escape rate, 2c.
        assert row["scgf"] == pytest.approx(-0.6 if s else 0, abs=1e-9)


@pytest.mark.long
def test_one_clone_is_right_or_warns():
    (row,) = call(f"{RUN} --s -0.5 --clones 1 --iterations 0 --json").rows
    assert row["settings"]["clones"] == 1
    error = abs(row["scgf"] - jaxfa.exact.solve(MODEL, -0.5).scgf)
    assert error < 3 * row["scgf_error"] or "population-too-small" in [w["code"] for w in row["warnings"]]


def test_refused_input_leaves_no_checkpoint_to_block_the_corrected_command(tmp_path):
    line = f"{RUN} --s 0.1 --checkpoint {tmp_path}"
    assert call(f"{line} --time 1e-6").status == 2
    assert call(line).status == 0
