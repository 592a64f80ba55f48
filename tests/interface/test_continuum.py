import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from jaxfa import interface
from jaxfa.analysis import fit_scaling
from jaxfa.errors import RunError, SettingError
from tests.reference import table


@pytest.mark.parametrize("row", table("interface_theory"), ids=lambda row: row["c"])
def test_continuum_limit_matches_the_reference(row):
    limit = interface.continuum_limit(float(row["c"]))
    assert limit == pytest.approx([float(row[name]) for name in limit._fields], abs=1e-9)


@pytest.mark.parametrize("c", [0.05, 0.3, 0.9])
def test_lattice_limit_is_its_defining_integral(c):
    p, q = c * (1 - c), c
    tension = 2 * p + 2 * q - 4 * math.sqrt(p * q)
    alpha, _ = quad(lambda x: math.acosh(1 + tension * x / (4 * math.sqrt(p * q))), 0, 1)
    limit = interface.lattice_limit(c)
    assert limit.alpha == pytest.approx(alpha, rel=1e-8)
    assert limit.lambda_star == pytest.approx(tension / (4 * p * q), rel=1e-10)


@pytest.mark.parametrize("limit", [interface.continuum_limit, interface.lattice_limit])
def test_limits_keep_their_precision_at_small_c(limit):
    for c in 10.0 ** -np.arange(10, 150, 7):
        assert np.divide(limit(c)[1:], c) == pytest.approx([1 / 3, 1 / 8], rel=1e-9)
    for c in (0, 1, math.nan, 1e-200):
        with pytest.raises(SettingError, match="^c"):
            limit(c)


def test_psi_solves_the_boundary_value_problem_without_a_node():
    random = np.random.default_rng(0)
    for _ in range(25):
        L, c, mu = int(random.integers(2, 25)), random.uniform(0.05, 0.7), random.uniform(0.05, 0.5)
        psi = interface.Continuum(L, c).psi(mu)
        p, q, F = c * (1 - c), c, -math.log(1 - c) / 2
        scgf = 2 * math.sqrt(p * q) * (psi - 2 * (math.cosh(F) - 1))
        shifted = scgf + 2 * math.sqrt(p * q) * mu**3
        left = -2 * (2 * p - scgf - 2 * q) / (2 * p + scgf + 2 * q) - F  # S30
        right = 2 * (2 * q - 2 * p - shifted) / (2 * p + 2 * q + shifted) - F  # S34

        def bulk(x, Q, L=L, psi=psi, mu=mu):
            return Q[1], L**2 * (psi + mu**3 * x) * Q[0]

        Q, slope = solve_ivp(bulk, (0, 1), [1, L * left], method="DOP853", rtol=1e-12, atol=1e-12).y
        assert (Q > 0).all()
        assert slope[-1] / Q[-1] / L == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("L", [200, 1000, 10_000])
def test_psi_follows_the_higher_branch(L):
    theory = interface.Continuum(L, 0.3)
    crossing = theory.crossing()
    assert theory.psi_0(crossing.mu) == pytest.approx(theory.psi_1(crossing.mu), abs=1e-14)
    assert theory.psi(crossing.mu) == pytest.approx(crossing.psi, abs=1e-10)
    assert theory.psi(0.9 * crossing.mu) == pytest.approx(theory.psi_1(0.9 * crossing.mu), abs=1e-13)
    assert theory.psi(1.1 * crossing.mu) == pytest.approx(theory.psi_0(1.1 * crossing.mu), abs=1e-13)


def closed_form_errors(L):
    """The relative errors of A, B and κ, against a fit to the slope of the direct solution of S37."""
    theory = interface.Continuum(L, 0.3)
    crossing = theory.crossing()
    kappa = math.exp(crossing.log_kappa)
    width = 1 / (kappa * math.sqrt(crossing.B))
    fields, step = crossing.lambda_star + width * np.linspace(-2, 2, 11), width / 1000
    slope = np.array([theory.scgf(lam + step) - theory.scgf(lam - step) for lam in fields]) / (2 * step)
    fit = fit_scaling(fields / L, -L * slope, L=L)
    return np.abs([crossing.A / fit.A - 1, crossing.B / fit.B - 1, kappa / fit.kappa - 1])


def test_closed_forms_converge_to_the_direct_solution():
    errors = np.array([closed_form_errors(L) for L in (60, 80, 100, 120)])
    assert (errors[2] < 0.01).all()
    assert (errors[1:] < errors[:-1] / 2).all()


def test_crossing_approaches_the_limit_without_overflow():
    limit = interface.continuum_limit(0.3)
    smaller, larger = interface.Continuum(5000, 0.3).crossing(), interface.Continuum(10_000, 0.3).crossing()
    assert (larger.log_kappa - smaller.log_kappa) / 5000 == pytest.approx(limit.alpha, rel=0.01)
    assert (larger.mu - limit.mu) / (smaller.mu - limit.mu) == pytest.approx(2 ** (-2 / 3), rel=0.01)


def test_continuum_is_close_to_the_lattice_at_small_c():
    crossing, found = interface.Continuum(2000, 0.02).crossing(), interface.peak(L=2000, c=0.02)
    assert crossing.lambda_star == pytest.approx(found.lambda_max, rel=2e-3)
    assert math.exp(crossing.log_kappa) == pytest.approx(4 * 0.02**2 * 0.98 * found.kappa_eff, rel=0.02)


def test_what_has_no_answer_is_refused():
    with pytest.raises(SettingError, match="do not cross"):
        interface.Continuum(5, 0.3).crossing()
    with pytest.raises(RunError, match="does not exist"):
        interface.Continuum(50, 0.3).psi_1(3.0)
    with pytest.raises(RunError, match="μ is too small"):
        interface.Continuum(50, 0.3).psi(1e-9)
    with pytest.raises(SettingError, match="^mu"):
        interface.Continuum(50, 0.3).psi(-0.3)
    with pytest.raises(SettingError, match="^L"):
        interface.Continuum(1, 0.3)
