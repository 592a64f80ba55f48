"""The scripts, at small settings."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from tests.commands import Finished, spawn, wait

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


@pytest.fixture
def script(monkeypatch, capsys):
    """Run a script in this process, which has imported and compiled most of what it needs."""

    def run(name, line):
        monkeypatch.syspath_prepend(EXPERIMENTS)
        monkeypatch.setattr("sys.argv", [name, *shlex.split(line)])
        try:
            runpy.run_path(str(EXPERIMENTS / name), run_name="__main__")
        except SystemExit as stop:
            return Finished(stop.code, *capsys.readouterr())
        return Finished(0, *capsys.readouterr())

    return run


@pytest.mark.long
def test_feedback_prints_a_table_and_saves_a_plot(script, tmp_path):
    done = script("feedback.py", f"--backend cpu --L 12 --sL 0.1296 --time 2000 --out {tmp_path}/plot.png")
    assert done.status == 0, done.err
    *paper, (scgf, _, error, _) = [[float(x) for x in row.split()] for row in re.findall(r"0\.1296 (.*)", done.out)]
    assert abs(scgf + 0.029796444) < 4 * error
    # The paper's estimator has no error bar. With 100 clones and this time, its noise is about 1% with no control.
    assert [row[0] for row in paper] == pytest.approx([-0.029796444] * 3, rel=0.04)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(path.stem for path in EXPERIMENTS.glob("fig*_*.py")))
def test_a_figure_is_drawn_at_its_quick_setting(name, tmp_path):
    done = wait(spawn(f"--quick --out {tmp_path}", program=(str(EXPERIMENTS / f"{name}.py"),)))
    assert done.status == 0, done.err
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("backend", "extra"), [("gpu", "[cuda13]"), ("tpu", "[tpu]")])
def test_an_absent_backend_says_what_to_install(script, backend, extra):
    done = script("feedback.py", f"--backend {backend}")
    assert done.status == 2 and extra in done.err and "Traceback" not in done.err


@pytest.mark.long
def test_error_bars_cover_the_truth_at_coexistence(script):
    done = script("calibration.py", "sound --seeds 5 --sL 0.095")
    assert done.status == 0, done.err
    _, scgf, mean, scgf_ratio, mean_ratio, warned = map(float, re.findall(r"[\d.]+", done.out.splitlines()[-1]))
    # With honest error bars, three or more misses in five runs have a chance of 1 in 1000. So has a ratio above 5.
    assert min(scgf, mean) >= 3 and max(scgf_ratio, mean_ratio) < 5 and warned <= 1


@pytest.mark.long
@pytest.mark.skipif(not (shutil.which("cc") and shutil.which("taskset")), reason="needs Linux and a C compiler")
def test_the_benchmark_runs_beside_the_c_program():
    # It pins its process to one core.
    done = wait(spawn("--quick --repeats 1", program=(str(EXPERIMENTS / "benchmark.py"),)))
    assert done.status == 0, done.err
    assert re.search(r"window +36 +0.04 +400 \| +[\d.]+ +[\d.]+ \|", done.out)
