import decimal
import math

import numpy as np
import pytest

from jaxfa import interface
from jaxfa.analysis import fit_exponent
from jaxfa.errors import RunError, SettingError
from tests.reference import table


@pytest.mark.parametrize("row", table("interface"), ids=lambda row: row["L"])
def test_peak_matches_the_reference(row):
    found = interface.peak(L=int(row["L"]), c=0.3)
    assert found.lambda_max == pytest.approx(float(row["lambda_max"]), abs=1e-8)
    assert found.kappa_eff == pytest.approx(float(row["kappa_eff"]), rel=1e-6)


def test_slope_from_70_to_90_is_the_papers():
    sizes = [70, 90]
    kappa = [interface.peak(L=L, c=0.3).kappa_eff for L in sizes]
    assert fit_exponent(sizes, kappa, 1e-6).alpha == pytest.approx(0.111, abs=1e-4)


@pytest.mark.parametrize("c", [0.05, 0.3, 0.9, 0.999])
def test_two_sites_are_a_two_level_system(c):
    found = interface.peak(L=2, c=c)
    assert found.lambda_max == pytest.approx(1 / (1 - c), rel=1e-9)
    assert found.kappa_eff == pytest.approx(c * math.sqrt(1 - c) / 8, rel=1e-9)


def test_peak_is_the_highest_point_for_any_c():
    for c in [0.05, 0.9, *np.random.default_rng(0).uniform(0.05, 0.9, 6)]:
        found = interface.peak(L=10, c=c)
        fields = found.lambda_max * np.r_[1, np.linspace(-2, 5, 100)]
        chi = interface.solve(fields, L=10, c=c).susceptibility
        assert chi[0] == pytest.approx(found.kappa_eff, rel=1e-9)
        assert chi.max() <= chi[0] * (1 + 1e-12)


def precise_scgf(lam, L, c):
    """Ψ by bisection in decimal arithmetic: E exceeds it if every pivot of E - H is positive."""
    up, down = 2 * c, 2 * c * (1 - c)
    diagonal = [up * (x < L) + down * (x > 1) + lam * up * down * x / L for x in range(1, L + 1)]
    low, high = decimal.Decimal(-4), decimal.Decimal(0)
    for _ in range(130):
        middle, pivot = (low + high) / 2, decimal.Decimal("Infinity")
        above = all((pivot := middle + entry - up * down / pivot) > 0 for entry in diagonal)
        low, high = (low, middle) if above else (middle, high)
    return low


@pytest.mark.parametrize(
    ("L", "c"), [(170, 0.3), (200, 0.3), (230, 0.3), (30, 0.9), (100, 0.55), (1500, 0.05), (6, 0.99999)]
)
def test_narrow_peak_matches_50_digit_arithmetic(L, c):
    found = interface.peak(L=L, c=c)
    with decimal.localcontext(prec=50):
        c, lam = decimal.Decimal(c), decimal.Decimal(found.lambda_max)
        step = decimal.Decimal(1e-4 / found.kappa_eff)
        values = np.array([precise_scgf(lam + n * step, L, c) for n in (-1, 0, 1)])
        chi = (values[0] - 2 * values[1] + values[2]) / step**2 / (4 * c * c * (1 - c))
    assert found.kappa_eff == pytest.approx(float(chi), rel=1e-5)


@pytest.mark.parametrize("c", [0.05, 0.3, 0.9])
def test_large_sizes_approach_the_lattice_limit(c):
    limit = interface.lattice_limit(c)
    smaller, larger = interface.peak(L=5000, c=c), interface.peak(L=10_000, c=c)
    assert (larger.log_kappa_eff - smaller.log_kappa_eff) / 5000 == pytest.approx(limit.alpha, rel=0.03)
    # The first zero of Ai shifts λ_max by a term in L^(-2/3).
    ratio = (larger.lambda_max - limit.lambda_star) / (smaller.lambda_max - limit.lambda_star)
    assert ratio == pytest.approx(2 ** (-2 / 3), rel=0.02)


def test_kappa_beyond_float64_is_refused_and_its_logarithm_kept():
    found = interface.peak(L=10_000, c=0.3)
    assert math.isfinite(found.log_kappa_eff)
    with pytest.raises(RunError, match="too large for float64"):
        _ = found.kappa_eff


@pytest.mark.parametrize(
    ("setting", "value"),
    [("c", 0), ("c", 1), ("c", math.nan), ("c", "0.3"), ("c", 1e-12), ("c", 1e-300)]
    + [("L", 1), ("L", 10.5), ("L", 10**9), ("L", True)],
)
def test_bad_settings_are_named(setting, value):
    with pytest.raises(SettingError) as caught:
        interface.peak(**{"L": 10, "c": 0.3, setting: value})
    assert caught.value.setting == setting
