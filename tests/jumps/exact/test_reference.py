"""Against independent solvers and closed forms."""

import math

import numpy as np
import pytest

from jaxfa import exact
from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from jaxfa.jumps.models.fa import FredricksonAndersen
from tests.jumps.models.examples import OpenTASEP, Queue, SquareFA
from tests.reference import ring_rows, table


def close(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize("row", [row for row in ring_rows() if row.method == "diagonalisation"], ids=str)
def test_reference_rows(row):
    solution = exact.solve(row.model, row.s)
    assert solution.scgf == pytest.approx(row.scgf, abs=1e-11)
    assert solution.mean == pytest.approx(row.mean, abs=1e-9)


@pytest.mark.parametrize("L", [12, 16, 20])
@pytest.mark.long
def test_reference_peaks(L):
    (row,) = (row for row in table("transition") if row["shape"] == str(L))
    peak = exact.transition(FredricksonAndersen(L, 0.3))
    assert peak.s_c * L == close(float(row["s_c_times_sites"]), 1e-5)
    assert peak.kappa == close(float(row["kappa"]), 1e-5)


@pytest.mark.parametrize(("L", "s", "v"), [(12, -1.0, 17.7), (16, 0.131 / 16, 1.4e-2)])
def test_bias_coefficient_without_control(L, s, v):
    assert exact.bias_coefficient(exact.solve(FredricksonAndersen(L), s)) == close(v, 5e-3)


@pytest.mark.parametrize(("model", "neighbours"), [(FredricksonAndersen(12), 2), (East(7, 1e-4), 1)])
def test_equilibrium_activity(model, neighbours):
    L, c = model.L, model.c
    solution = exact.solve(model, 0)
    assert solution.scgf == 0
    assert solution.mean == close(2 * neighbours * L * c**2 * (1 - c) / (1 - (1 - c) ** L))
    assert exact.solve(model, 1e-18).scgf == close(-1e-18 * solution.mean, 1e-6)


@pytest.mark.parametrize("fraction", [-0.5, 0.5])
def test_tasep_current_of_derrida_and_lebowitz(fraction):
    L, N, factorial = 16, 7, math.factorial
    B = fraction * N**N * (L - N) ** (L - N) / L**L
    terms = {k: B**k * (factorial(k * L - 2) / (factorial(k * N) * factorial(k * (L - N)))) for k in range(1, 45)}
    s = sum(term * (k * L - 1) for k, term in terms.items())
    scgf = -N * sum(term * k * (L - N) for k, term in terms.items())
    assert exact.solve(Exclusion(L, N, 1.0, 0.0, "current"), s).scgf == close(scgf)


def test_ssep_cumulants():
    L, N = 11, 4
    a = 2 * N * (L - N)
    assert exact.solve(Exclusion(L, N, observable="current"), 0).variance == close(a / (L - 1))
    activity = exact.solve(Exclusion(L, N), 0)
    assert activity.mean == close(a / (L - 1))
    assert activity.variance == close(a * (a + 4 * L - 4) / (6 * (L - 1) ** 2))
    assert activity.gap == close(2 - 2 * math.cos(2 * math.pi / L))


@pytest.mark.parametrize("s", [-50, -0.7, 0.2, 3])
def test_gallavotti_cohen_symmetry(s):
    model = Exclusion(12, 5, 0.8, 0.2, "current")
    here, there = exact.solve(model, s), exact.solve(model, math.log(4) - s)
    assert (here.scgf, here.mean, here.variance) == close((there.scgf, -there.mean, there.variance))


@pytest.mark.parametrize("L", [3, 60])
@pytest.mark.parametrize("s", [-50, 0.3])
def test_one_particle(L, s):
    solution = exact.solve(Exclusion(L, 1, 0.8, 0.2, "current"), s)
    right, left = 0.8 * math.exp(-s), 0.2 * math.exp(s)
    assert (solution.scgf, solution.mean) == close((right + left - 1, right - left))
    assert solution.variance == close(right + left)
    assert solution.gap == close((right + left) * (1 - math.cos(2 * math.pi / L)))


@pytest.mark.parametrize("s", [-2, 0.5, 50])
def test_independent_sites_with_an_integrand(s):
    model = Queue(size=300, per_time=0.7)
    empty, full = model.up, model.down + s * model.per_time
    splitting = math.sqrt((empty - full) ** 2 + 4 * model.up * model.down * math.exp(-2 * s))
    assert exact.solve(model, s).scgf == close(model.size * (splitting - empty - full) / 2)


def test_open_tasep_current_is_a_ratio_of_catalan_numbers():
    L = 10
    assert exact.solve(OpenTASEP(L), 0).mean == close((L + 2) / (2 * (2 * L + 1)))


def test_square_lattice_in_equilibrium():
    c, solution = 0.3, exact.solve(SquareFA(4), 0)
    assert solution.configs.shape == (2**16 - 1, 4, 4)
    up = solution.configs.sum(axis=(1, 2))
    np.testing.assert_allclose(solution.p_end, c**up * (1 - c) ** (16 - up) / (1 - (1 - c) ** 16), rtol=1e-10)
    assert solution.mean == close(8 * 16 * c**2 * (1 - c) / (1 - (1 - c) ** 16))


def test_fa_at_large_s_follows_perturbation_theory():
    # A lone up spin makes a neighbour at rate 2c, and the pair, whose escape rate is 2, decays at 2(1-c).
    c, solution = 0.3, exact.solve(FredricksonAndersen(16), 50)
    shift = 2 * c * math.exp(-100)
    assert (solution.scgf, solution.mean, solution.variance) == close((-2 * c, 2 * shift, 4 * shift))
    # Each of the 15 further up spins costs at least e^{-s}, which takes the eigenvector below 1e-308.
    assert 2 * 50 * 15 < np.ptp(solution.potential) < np.inf
    assert solution.p_ave.sum() == close(1)
