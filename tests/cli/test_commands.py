import dataclasses
import math
import os
import signal
import threading

import jax
import pytest

import jaxfa
from jaxfa.analysis.diagnosis import Caution
from jaxfa.result import Transition
from jaxfa.runs import session
from tests.commands import MODEL, OPTIONS, RUN, call, small_scan, spawn, wait
from tests.reference import ring_rows, table


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_run_gives_the_exact_values_in_the_order_given():
    done = call(f"{RUN} --s -1e-3 -.5 0 --json")
    assert done.status == 0
    assert [row["s"] for row in done.rows] == [-1e-3, -0.5, 0]
    for row in done.rows:
        exact = jaxfa.exact.solve(MODEL, row["s"])
        assert (
            " ".join(row)
            == "s scgf scgf_error scgf_raw mean mean_error variance variance_error jumps warnings settings"
        )
        assert abs(row["scgf"] - exact.scgf) < 4 * row["scgf_error"]
        assert abs(row["mean"] - exact.mean) < 4 * row["mean_error"]
        assert row["settings"].items() >= OPTIONS.items()


@pytest.mark.parametrize("seed", [7, 2**32 + 7])
def test_the_seed_is_that_of_jax_and_does_not_wrap_around(seed):
    (row,) = call(f"{RUN} --sL -2 --seed {seed} --json").rows
    with jax.enable_x64():
        key = jax.random.key(seed)
    assert row["scgf"] == small_scan([-0.2], key=key)[0].scgf
    assert row["settings"]["seed"] == seed


@pytest.mark.parametrize("style", ["", "--json"])
def test_show_repeats_a_run_with_its_warnings(style):
    done = call(f"{RUN} --time 5 --s 0.1 -0.2 --out scan.nc {style}")
    shown = call(f"show scan.nc {style}")
    assert (shown.status, shown.out) == (0, done.out)
    assert "run-too-short" in shown.out
    assert "warning [run-too-short] at s = 0.1" in shown.err
    assert shown.err in done.err


def test_values_that_are_not_finite_are_null():
    jaxfa.save("one.nc", dataclasses.replace(small_scan([0.1])[0], mean_error=math.inf, scgf_raw=math.nan))
    (row,) = call("show one.nc --json").rows
    assert row["mean_error"] is row["scgf_raw"] is None


def test_only_overwrite_replaces_a_file():
    assert call(f"{RUN} --s 0.1 --out scan.nc").status == 0
    assert call(f"{RUN} --s -0.2 --out scan.nc").status == 2
    assert jaxfa.load("scan.nc")[0].s == 0.1
    assert call(f"{RUN} --s -0.2 --out scan.nc --overwrite").status == 0
    assert jaxfa.load("scan.nc")[0].s == -0.2
    assert os.listdir() == ["scan.nc"]


def test_a_resumed_run_replaces_its_own_file_and_no_other():
    line = f"{RUN} --s 0.1 --json --checkpoint"
    first = call(f"{line} first --out first.nc")
    assert call(f"{line} first --out first.nc")[:2] == (0, first.out)
    assert call(f"{line} second --out second.nc").status == 0
    refused = call(f"{line} first --out second.nc")
    assert refused.status == 2 and "--out: second.nc exists" in refused.err
    refused = call(f"{line} first --out first.nc --seed 1")
    assert refused.status == 2 and "--checkpoint" in refused.err and "seed was 0 and is now 1" in refused.err


def fail():
    raise jaxfa.RunError("invalid-weights")


def test_a_point_that_has_overtaken_a_failing_one_is_kept(monkeypatch):
    point, overtaken = session.run_point, threading.Event()

    def failing_late(engine, *rest):
        if engine.s == 0.3:  # which begins only once 0.2 has ended
            overtaken.set()
        return overtaken.wait(600) and fail() if engine.s == 0.1 else point(engine, *rest)

    monkeypatch.setattr(session, "count_cores", lambda: 2)
    monkeypatch.setattr(session, "run_point", failing_late)
    done = call(f"{RUN} --s 0 0.1 0.2 0.3 --json")
    assert done.status == 1 and [row["s"] for row in done.rows][:2] == [0, 0.2]


@pytest.mark.parametrize(
    "mishap, status, message",
    [
        (fail, 1, "failed: invalid-weights"),
        (lambda: signal.raise_signal(signal.SIGINT), 130, "stopped by SIGINT"),
        (lambda: signal.raise_signal(signal.SIGTERM), 143, "stopped by SIGTERM"),
    ],
)
def test_finished_points_outlive_a_later_one(monkeypatch, mishap, status, message):
    run_point = session.run_point
    monkeypatch.setattr(session, "run_point", lambda e, *rest: mishap() if e.s == 0.3 else run_point(e, *rest))
    done = call(f"{RUN} --s 0.3 0.1 0 --devices 1 --json --out scan.nc")
    assert done.status == status and message in done.err
    assert [row["s"] for row in done.rows] == [0.1, 0]
    shown = call("show scan.nc --json")
    assert shown.out == done.out and "2 of its 3 points" in shown.err


@pytest.mark.parametrize("name", ["fa", "east", "asep"])
def test_exact_matches_the_reference(name):
    row = min((r for r in ring_rows() if r.name == name), key=lambda r: r.model.L)
    options = " ".join(f"--{option} {value}" for option, value in vars(row.model).items())
    (found,) = call(f"exact --model {name} {options} --s {row.s} --json").rows
    assert list(found) == ["s", "scgf", "mean", "variance"]
    assert (found["scgf"], found["mean"]) == pytest.approx((row.scgf, row.mean), rel=1e-6)


def test_the_transition_is_exact_by_default():
    row = table("transition")[0]
    (found,) = call(f"transition --L {row['shape']} --json").rows
    expected = {"s_c": float(row["s_c_times_sites"]) / int(row["shape"]), "kappa": float(row["kappa"])}
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("style", ["", "--json"])
def test_a_transition_by_cloning_is_printed_saved_and_drawn(monkeypatch, style):
    numbers = {"s_c": 0.013, "s_c_error": 0.001, "kappa": 0.4, "kappa_error": 0.02}
    numbers |= {"jump": 2.0, "jump_error": 0.1, "coupling": 0.03, "coupling_error": 0.004}
    found = Transition(**numbers, warnings=(Caution("code", "remedy"),), points=tuple(small_scan([0, 0.1])))
    asked = {}
    monkeypatch.setattr(jaxfa, "transition", lambda model, key, **options: asked.update(options) or found)
    done = call(f"transition --method cloning --L 10 --clones 1e3 --out peak.nc {style}")
    assert done.status == 0 and asked == {"clones": 1000}
    assert call(f"show peak.nc {style}") == done
    if style:
        assert done.rows == [numbers | {"warnings": [{"code": "code", "message": "remedy"}]}]
        assert call("plot peak.nc --out peak.png").status == 0


def test_interface_matches_the_reference():
    for row in table("interface_theory"):
        expected = {name: float(row[name]) for name in ("mu", "alpha", "lambda_star")}
        assert call(f"interface --c {row['c']} --json").rows == [pytest.approx(expected, abs=1e-8)]
    row = table("interface")[-1]
    (found,) = call(f"interface --L {row['L']} --json").rows
    assert found["lambda_max"] == pytest.approx(float(row["lambda_max"]), abs=1e-6)
    assert found["kappa_eff"] == pytest.approx(float(row["kappa_eff"]), rel=1e-4)


def test_a_kappa_beyond_float64_is_given_as_its_logarithm():
    done = call("interface --L 10000 --json")
    (row,), (smaller,) = done.rows, call("interface --L 5000 --json").rows
    assert row["kappa_eff"] is None and "too large" in done.err
    slope = (row["log_kappa_eff"] - math.log(smaller["kappa_eff"])) / 5000
    assert slope == pytest.approx(jaxfa.interface.lattice_limit().alpha, rel=0.01)


def test_a_closed_pipe_is_silent():
    reading, writing = os.pipe()
    os.close(reading)
    process = spawn("interface", stdout=writing)
    os.close(writing)
    done = wait(process)
    assert (done.status, done.err) == (141, "")
