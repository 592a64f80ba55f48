import dataclasses

import numpy as np
import pytest

import jaxfa
from jaxfa.analysis.diagnosis import Caution
from jaxfa.plotting import draw
from jaxfa.result import Average, FiniteTime, History
from jaxfa.runs.trajectory import Trajectory
from tests.commands import call, small_scan


@pytest.fixture(scope="module")
def results():
    return [dataclasses.replace(result, warnings=()) for result in small_scan([0.2, -0.1, 0.0])]


def test_the_panels_show_the_results_and_their_doubts(results):
    doubtful = dataclasses.replace(results[0], warnings=(Caution("code", "remedy"),))
    scgf, mean, learning, rate, variance = draw([doubtful, *results[1:]]).axes
    for axes, name in ((scgf, "scgf"), (mean, "mean"), (variance, "variance")):
        (marked,), _ = axes.get_legend_handles_labels()
        value, error = getattr(doubtful, name), getattr(doubtful, f"{name}_error")
        np.testing.assert_allclose(marked[2][0].get_segments(), [[[0.2, value - error], [0.2, value + error]]])
    np.testing.assert_array_equal(learning.lines[-1].get_ydata(), doubtful.history.variance)
    handles, labels = rate.get_legend_handles_labels()
    assert labels == ["not resolved by the scan", "has a warning"]
    assert handles[1][0].get_xdata() == [doubtful.mean]


@pytest.mark.parametrize("ending, start", [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_one_point_with_no_learning_can_be_drawn(results, tmp_path, ending, start):
    jaxfa.save(tmp_path / "one.nc", dataclasses.replace(results[0], history=History(*np.zeros((3, 0)))))
    assert call(f"plot {tmp_path}/one.nc --out {tmp_path}/one.{ending}").status == 0
    assert (tmp_path / f"one.{ending}").read_bytes().startswith(start)


def test_averages_and_finite_times_get_their_panels(results):
    rng = np.random.default_rng(0)
    shapes = {"profile": (5,), "structure_factor": (4, 6), "energy": ()}
    averages = {name: Average(*rng.uniform(1, 2, (2, *shape))) for name, shape in shapes.items()}
    finite = FiniteTime(10.0, 0.2, 0.01, ()), FiniteTime(1.0, 0.1, 0.01, ())
    panels = {
        x.get_title(): x for x in draw(dataclasses.replace(results[0], averages=averages, finite_time=finite)).axes
    }
    assert panels["G at finite times"].lines[0].get_xydata().tolist() == [[1, 0.1], [10, 0.2]]
    assert panels["Profile"].lines[0].get_ydata().tolist() == averages["profile"].value.tolist()
    assert panels["energy"].lines[0].get_ydata() == averages["energy"].value
    image = panels["Structure factor, s = 0.2"].images[0].get_array()
    assert image.mask[3, 2] and image[3, 3] == averages["structure_factor"].value[1, 0]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_is_replaced_only_on_request_and_keeps_its_mode(results, tmp_path, mode):
    scan, image = tmp_path / "scan.nc", tmp_path / "scan.svg"
    for file in (scan, image):
        file.write_text("earlier")
        file.chmod(mode)
    jaxfa.save(scan, results[0], overwrite=True)
    done = call(f"plot {scan} --out {image}")
    assert done.status == 2 and "--out" in done.err and image.read_text() == "earlier"
    assert call(f"plot {scan} --out {image} --overwrite").status == 0 and "<svg" in image.read_text()
    assert scan.stat().st_mode & 0o777 == image.stat().st_mode & 0o777 == mode


def test_an_image_cannot_replace_its_results(results, tmp_path):
    jaxfa.save(path := tmp_path / "scan.nc", results)
    done = call(f"plot {path} --out {path} --overwrite")
    assert done.status == 2 and "--out" in done.err and ".png" in done.err
    assert len(jaxfa.load(path)) == 3


@pytest.mark.parametrize("shape", [(5,), (5, 4), (5, 4, 3)])
def test_a_trajectory_is_drawn_in_space_and_time_or_as_snapshots(shape):
    configs = np.random.default_rng(0).integers(0, 2, (23, *shape))
    panels = jaxfa.plot_trajectory(Trajectory(0.5 * np.arange(23), configs)).axes
    images = [axes.images[0].get_array().T for axes in panels]
    if len(shape) == 1:
        np.testing.assert_array_equal(images, [configs])
        assert panels[0].get_xlim() == (0, 11.5)
    else:
        np.testing.assert_array_equal(images, configs[::2] if len(shape) == 2 else configs[::2, :, :, 1])
        assert [axes.get_title() for axes in panels] == [f"t = {time}" for time in range(12)]


def test_only_a_trajectory_of_one_to_three_dimensions_is_drawn():
    for wrong in (np.zeros((2, 3)), Trajectory(np.arange(2), np.zeros((2,) * 5))):
        with pytest.raises(jaxfa.SettingError, match="^trajectory: "):
            jaxfa.plot_trajectory(wrong)
