"""How the values that a user types are read."""

import shlex

import pytest

from jaxfa.cli.options import make_parser


def parse(line):
    return make_parser().parse_args(["run", "--L", "8", "--sL" if "--sL" in line else "--s", *shlex.split(line)])


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("0 --model FA", "model", "fa"),
        ("0 --model East", "model", "east"),
        ("0 --model Zero-Range", "model", "zero-range"),
        ("0 --model My.py:Name", "model", "My.py:Name"),
        ("\N{EN DASH}0.1 1e\N{MINUS SIGN}2", "s", [-0.1, 0.01]),
        ("'-0.1 0.2' 0.3 --s 0.4", "s", [-0.1, 0.2, 0.3, 0.4]),
        ("0 --reservoirs '1 0 0 0.5'", "reservoirs", [1, 0, 0, 0.5]),
        ("-1:1:0.5", "s", [-1, -0.5, 0, 0.5, 1]),
        ("-0.3:0.1:0.1 2:2:1 --sL 3:1:-2", "sL", [-0.3, -0.2, -0.1, 0, 0.1, 2, 3, 1]),
        ("1.000 --clones 1e3 --L 8 --out my_file.nc", "clones", 1000),
    ],
)
def test_plain_input_is_read_with_no_notice(line, name, value, capsys):
    assert getattr(parse(line), name) == value
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("line", "name", "value", "notice"),
    [
        ("0 --clones 1.000", "clones", 1, "--clones: 1.000 was read as 1"),
        ("0_05", "s", [5], "--s: 0_05 was read as 5"),
        ("0 --seed 1_0", "seed", 10, "--seed: 1_0 was read as 10"),
        ("0 --L 10", "L", 10, "--L: is given more than once, and 10 is used"),
        ("0 --model fa --model east", "model", "east", "--model: is given more than once, and east is used"),
    ],
)
def test_doubtful_input_still_runs_and_says_how_it_was_read(line, name, value, notice, capsys):
    assert getattr(parse(line), name) == value
    assert capsys.readouterr() == ("", f"notice: {notice}\n")


def test_a_whole_number_with_a_comma_is_not_told_to_use_a_point(capsys):
    for text in ("1,000", "1,5"):
        with pytest.raises(SystemExit):
            parse(f"0 --clones {text}")
        assert "point" not in capsys.readouterr().err
