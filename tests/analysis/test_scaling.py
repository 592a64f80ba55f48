import numpy as np
import pytest
from scipy.optimize import fminbound

from jaxfa.analysis import fit_exponent, fit_scaling, scaling_form
from jaxfa.errors import RunError, SettingError
from tests.reference import table

L = 36
TRUTH = {"A": 0.15, "B": 120.0, "kappa": 6.0, "s_c": 0.094 / L}
FIELDS = np.linspace(0.078, 0.108, 13) / L
MEAN = scaling_form(FIELDS, L=L, **TRUTH)


def dmrg_curve():
    rows = [row for row in table("ring") if row["model"] == "fa" and row["L"] == "36"]
    return np.array([float(row["sL"]) / L for row in rows]), np.array([float(row["mean"]) for row in rows])


def skewed(s):
    return scaling_form(s, L=L, **TRUTH) + 1000 * (L * s - 0.094) ** 2


def test_fit_recovers_any_parameters():
    random = np.random.default_rng(0)
    for _ in range(15):
        truth = {"A": random.uniform(0.1, 1), "B": random.uniform(5, 200), "s_c": random.uniform(-0.01, 0.01)}
        truth["kappa"] = 10 ** random.uniform(-1, 5)
        width = 1 / (L * truth["kappa"] * np.sqrt(truth["B"]))
        s = truth["s_c"] + width * random.permutation(np.linspace(-random.uniform(1, 6), 2, 10))
        mean = scaling_form(s, L=L, **truth)
        fit = fit_scaling(s, mean, L=L)
        assert {name: getattr(fit, name) for name in truth} == pytest.approx(truth, rel=1e-6)
        np.testing.assert_allclose(fit.mean(s), mean, atol=1e-7)
        assert fit.variance(truth["s_c"]) == pytest.approx(L**2 * truth["kappa"], rel=1e-6)


@pytest.mark.long
def test_peak_belongs_to_the_whole_curve_and_errors_match_the_scatter():
    def slope(sL):
        return (skewed((sL + 1e-7) / L) - skewed((sL - 1e-7) / L)) / 2e-7 / L

    summit = np.asarray(fminbound(slope, 0.09, 0.1, xtol=1e-9))
    truth = TRUTH | {"kappa": -slope(summit), "s_c": summit / L}
    exact = fit_scaling(FIELDS, skewed(FIELDS), 0.01, L=L, background=(2,))
    assert {name: getattr(exact, name) for name in truth} == pytest.approx(truth, rel=1e-5)

    noise = 0.01 * np.random.default_rng(1).normal(size=(80, FIELDS.size))
    fits = [fit_scaling(FIELDS, skewed(FIELDS) + row, 0.01, L=L, background=(2,)) for row in noise]
    for name, value in truth.items():
        scatter = np.sqrt(np.mean([(getattr(fit, name) - value) ** 2 for fit in fits]))
        assert scatter == pytest.approx(getattr(exact, f"{name}_error"), rel=0.25)


def test_errors_grow_with_a_bad_fit_and_never_shrink_with_a_good_one():
    noisy = MEAN + 0.02 * np.random.default_rng(2).normal(size=MEAN.size)
    scatter, tight, loose, looser = (fit_scaling(FIELDS, noisy, error, L=L) for error in (None, 1e-3, 0.1, 0.2))
    assert tight.kappa_error == pytest.approx(scatter.kappa_error)
    assert looser.kappa_error == pytest.approx(2 * loose.kappa_error)


def test_papers_windows_underestimate_the_peak():
    fit = fit_scaling(*dmrg_curve(), L=L, windows=[(0.06, 0.08), (0.12, 0.15)])
    assert fit.kappa == pytest.approx(5.6, abs=0.05)


@pytest.mark.parametrize(("background", "window"), [((2,), (0.08, 0.11)), ((1, 2), (0.07, 0.12))])
def test_fit_across_the_peak_finds_the_dmrg_peak(background, window):
    row = next(row for row in table("transition") if row["shape"] == "36")
    fit = fit_scaling(*dmrg_curve(), 0.01, L=L, windows=[window], background=background)
    assert fit.kappa == pytest.approx(float(row["kappa"]), rel=0.01)
    assert fit.s_c * L == pytest.approx(float(row["s_c_times_sites"]), rel=0.005)


@pytest.mark.parametrize(
    "mean",
    [np.ones(13), 5 - 100 * FIELDS, MEAN[::-1], np.where(np.arange(13) < 6, 8.0, 2.0)]
    + [scaling_form(FIELDS + 0.03 / L, L=L, **TRUTH)],
    ids=["flat", "straight", "rising", "step", "one side"],
)
def test_data_without_a_resolved_peak_are_refused(mean):
    with pytest.raises(RunError):
        fit_scaling(FIELDS, mean, 0.01, L=L)


@pytest.mark.parametrize(
    ("setting", "value"),
    [("mean", MEAN[1:]), ("mean", MEAN * np.nan), ("mean_error", 0), ("s", np.ones(13)), ("L", 0)]
    + [("windows", [(0.08, 0.085)]), ("windows", (0.08, 0.1)), ("background", (0,)), ("background", True)],
)
def test_bad_settings_are_named(setting, value):
    with pytest.raises(SettingError) as caught:
        fit_scaling(**{"s": FIELDS, "mean": MEAN, "mean_error": 0.01, "L": L, setting: value})
    assert caught.value.setting == setting


def test_exponent_and_its_error_match_the_textbook_line():
    sizes = np.array([20, 30, 40, 50])
    kappa = 0.2 * np.exp(0.11 * sizes)
    fit = fit_exponent(sizes, kappa, 0.05 * kappa)
    assert (fit.alpha, fit.intercept) == pytest.approx((0.11, np.log(0.2)))
    assert fit.alpha_error == pytest.approx(0.05 / np.sqrt(np.sum((sizes - sizes.mean()) ** 2)))
    np.testing.assert_allclose(fit.kappa(sizes), kappa)


@pytest.mark.parametrize("arguments", [([10, 20], [1, 2]), ([10, 10], [1, 2], 0.1), ([10, 20], [1, -2], 0.1)])
def test_exponent_refuses_too_little_data(arguments):
    with pytest.raises(SettingError):
        fit_exponent(*arguments)
