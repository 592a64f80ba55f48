import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa import interface
from jaxfa.errors import RunError, SettingError

L = 10


def site_activity(c):
    return 4 * c**2 * (1 - c)


def by_dense_generator(lam, L, c):
    """Ψ, X, χ, the gap and the distribution, from every eigenvector of the unsymmetrised S21."""
    width = np.arange(1, L + 1) / L
    rates = 2 * c * np.eye(L, k=-1) + 2 * c * (1 - c) * np.eye(L, k=1)
    values, right = np.linalg.eig(rates - np.diag(rates.sum(0) + lam * site_activity(c) * width))
    order = np.argsort(-np.real(values))
    values, right = np.real(values)[order], np.real(right)[:, order]
    left = np.linalg.inv(right)
    x = left @ (width[:, None] * right)
    chi = 2 * site_activity(c) * np.sum(x[0, 1:] * x[1:, 0] / (values[0] - values[1:]))
    return values[0], x[0, 0], chi, values[0] - values[1], left[0] * right[:, 0]


@pytest.mark.parametrize("size", [2, L])
def test_solve_matches_the_dense_generator(size):
    random = np.random.default_rng(size)
    for c, lam in zip(random.uniform(0.05, 0.8, 20), random.uniform(-3, 3, 20), strict=True):
        found = interface.solve(lam, L=size, c=c)
        for value, exact in zip(found[:5], by_dense_generator(lam, size, c), strict=True):
            np.testing.assert_allclose(value, exact, rtol=1e-8, atol=1e-13)


def test_solve_gives_float64_in_the_shape_of_lambda():
    found = interface.solve(np.zeros((2, 3), np.float32), L=L, c=0.3)
    assert found.scgf.dtype == np.float64 and found.scgf.shape == (2, 3)
    equilibrium = 0.7 ** -np.arange(L)
    np.testing.assert_allclose(found.distribution[1, 2], equilibrium / equilibrium.sum(), rtol=1e-12)
    np.testing.assert_allclose(found.scgf, 0, atol=1e-14)
    assert jnp.zeros(()).dtype == jnp.float32


def test_derivatives_under_jit_and_vmap():
    def scgf(lam):
        return interface.scgf(lam, L=L, c=0.3)

    def everything(lam):
        slope, curvature = jax.value_and_grad(jax.grad(scgf))(lam)
        _, tangent = jax.jvp(lambda lam: interface.state(lam, L=L, c=0.3), (lam,), (jnp.ones_like(lam),))
        return slope, curvature, tangent[:5]

    fields = np.array([-1.0, 0.0, 0.33, 2.0])
    with jax.enable_x64():
        slope, curvature, tangents = jax.device_get(jax.jit(jax.vmap(everything))(fields))
    for i, lam in enumerate(fields):
        _, width, chi, _, _ = by_dense_generator(lam, L, 0.3)
        assert slope[i] == pytest.approx(-site_activity(0.3) * width, rel=1e-10)
        assert curvature[i] == pytest.approx(site_activity(0.3) * chi, rel=1e-9)
        above, below = by_dense_generator(lam + 1e-5, L, 0.3), by_dense_generator(lam - 1e-5, L, 0.3)
        for tangent, high, low in zip(tangents, above, below, strict=True):
            np.testing.assert_allclose(tangent[i], (high - low) / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.long
def test_float32_is_right_or_flagged():
    lambda_max = interface.peak(L=200, c=0.3).lambda_max

    def scgf(lam):
        found = interface.state(lam, L=200, c=0.3)
        return found.scgf, found

    slope, found = jax.jit(jax.vmap(jax.grad(scgf, has_aux=True)))(jnp.array([-0.1, lambda_max, 0.5]))
    assert found.resolved.tolist() == [True, False, True]
    assert np.isfinite(found.scgf).all() and np.isnan([slope[1], found.susceptibility[1]]).all()
    exact = interface.solve([-0.1, 0.5], L=200, c=0.3)
    np.testing.assert_allclose(found.susceptibility[::2], exact.susceptibility, rtol=5e-3)
    np.testing.assert_allclose(slope[::2], -site_activity(0.3) * exact.mean_width, rtol=5e-3)


def test_solve_refuses_a_gap_below_float64():
    with pytest.raises(RunError, match="gap is too small for float64"):
        interface.solve(interface.peak(L=200, c=0.3).lambda_max, L=200, c=0.3)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    def both(lam):
        return interface.state(lam, L=L), jax.grad(jax.grad(interface.scgf))(lam, L=L)

    jax.jit(jax.vmap(both)).trace(jnp.zeros(3)).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize("lam", [np.nan, [0, np.inf], [], "0.1", None, 1j])
def test_bad_fields_are_named(lam):
    with pytest.raises(SettingError, match="^lam"):
        interface.solve(lam, L=L)


def test_import_changes_no_setting_and_touches_no_device():
    script = (
        "import jax; before = dict(jax.config.values); import jaxfa.interface;"
        "assert before == jax.config.values;"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count('cpu') == 2"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
