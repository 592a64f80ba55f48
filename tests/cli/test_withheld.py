"""What the commands do with values that a run has withheld."""

import dataclasses
import math

import numpy as np
import pytest

import jaxfa
from jaxfa.analysis.diagnosis import Caution
from jaxfa.plotting import draw
from jaxfa.result import Average, FiniteTime, GroundState
from tests.commands import RUN, call, small_scan
from tests.jumps.exact.test_degeneracy import Wells

CAUSE = (Caution("cause", "take this step"),)


def without(result, *names):
    fields = {name + end: math.nan for name in names if name != "structure_factor" for end in ("", "_error")}
    factor = np.full(10, math.nan if "structure_factor" in names else 1.0)
    return dataclasses.replace(
        result,
        **fields,
        averages={"structure_factor": Average(factor, factor / 10)},
        warnings=CAUSE * bool(names),
        settings=result.settings | {"withheld values": list(names)},
    )


@pytest.fixture(scope="module")
def scan():
    first, second = small_scan([-0.2, 0.1])
    return [without(first), without(second, "mean", "variance", "structure_factor")]


@pytest.mark.parametrize("line", [f"{RUN} --s -0.2 0.1", "extend in.nc --time 1", "merge in.nc in.nc"])
def test_everything_is_printed_and_saved_and_the_status_is_1(line, scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxfa.save("in.nc", scan)
    monkeypatch.setattr(jaxfa, "scan", lambda *_, **__: scan)
    monkeypatch.setattr(jaxfa, "extend", lambda result, *_, **__: result)
    monkeypatch.setattr(jaxfa, "merge", lambda first, _: first)

    table = call(f"{line} --out out.nc")
    assert table.status == 1 and "take this step" in table.err and "withheld: mean, variance" in table.err
    assert [row.count("withheld") for row in table.out.splitlines()[:3]] == [0, 0, 2] and "nan" not in table.out
    assert call("show out.nc")[:2] == (0, table.out)

    done = call(f"{line} --json")
    kept, lacking = done.rows
    assert done.status == 1 and (kept["mean"], lacking["scgf"]) == (scan[0].mean, scan[1].scgf)
    assert lacking["mean"] is lacking["mean_error"] is lacking["structure_factor"][0] is None


def test_a_withheld_peak_gives_status_1(scan, monkeypatch):
    values = {"s_c": 0.01, "s_c_error": 0.001, "kappa": math.nan, "kappa_error": math.nan}
    found = jaxfa.Transition(**values, warnings=CAUSE, points=(scan[0],))
    monkeypatch.setattr(jaxfa, "transition", lambda *_, **__: found)
    done = call("transition --method cloning --L 10")
    assert done.status == 1 and done.out.split()[-5:] == ["0.0100", "±", "0.0010", "withheld", "cause"]


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_the_plot_leaves_withheld_values_out(scan, tmp_path):
    panels = {axes.get_title(): axes for axes in draw(scan).axes}
    handles, labels = panels["Mean per unit time"].get_legend_handles_labels()
    assert handles[labels.index("withheld")].get_xdata() == [0.1, 0.1]
    assert panels["Rate function"].containers[0][0].get_xdata() == [scan[0].mean]
    assert panels["Structure factor"].get_legend_handles_labels()[1] == ["s = -0.2"]

    nothing = without(scan[0], "scgf", "mean", "variance", "structure_factor")
    timed = dataclasses.replace(nothing, finite_time=(FiniteTime(1.0, math.nan, math.nan, CAUSE),))
    for result in (timed, GroundState(**vars(nothing))):
        draw(result).savefig(tmp_path / "nothing.png", dpi=20)


def test_an_exact_command_prints_what_it_has_and_gives_status_1(monkeypatch):
    monkeypatch.setattr("jaxfa.cli.commands.make_model", lambda _: Wells((1.0, 2.0)))
    done = call("exact --s 30 --json")
    (row,) = done.rows
    assert done.status == 1 and "withheld: the mean" in done.err
    assert row["scgf"] == pytest.approx(-1) and row["mean"] is None
