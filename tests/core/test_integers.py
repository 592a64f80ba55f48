"""Products of counts do not overflow, wherever a user writes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import linalg, stats

import jaxfa
from jaxfa.core.integers import without_overflow
from tests.statistics import assert_agrees, assert_within

# Each takes NumPy or JAX, and three counts.
FORMULAS = {
    "hill": lambda xp, n: 300.0**8 / (300.0**8 + n[0] ** 8),
    "binomial": lambda xp, n: n[0] * (n[0] - 1) * (n[0] - 2) * (n[0] - 3) // 24 * 1.0,
    "mass action": lambda xp, n: xp.prod(n ** xp.array([2, 1, 3])) / 7,
    "threshold": lambda xp, n: xp.where(n[0] ** 3 * n[1] > n[2] ** 4, 1.0, 2.0),
    "largest": lambda xp, n: xp.max(n**4 - n[0] ** 4 + 1) / 2,
    "stacked and indexed": lambda xp, n: xp.stack([n[0] ** 5, n[1]])[n[2] % 2] / 3,
    "dot": lambda xp, n: xp.dot(n * n, n * n) / 3,
    "a table beside a power": lambda xp, n: xp.array([1.0, 2.0])[n[0] * n[1] % 2] * n[2] ** 5,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_has_the_value_that_it_has_with_unlimited_integers(name):
    counts = np.geomspace(4, 1000, 300).astype(np.int32)[np.random.default_rng(0).permutation(300)].reshape(-1, 3)
    # Python's own integers never overflow.
    expected = [float(FORMULAS[name](np, np.array(n.tolist(), object))) for n in counts]
    found = jax.jit(jax.vmap(lambda n: without_overflow(lambda n: FORMULAS[name](jnp, n), n)))(counts)
    np.testing.assert_allclose(found, expected, 1e-5)
    assert not np.allclose(jax.vmap(lambda n: FORMULAS[name](jnp, n))(counts), expected, 1e-3, 0)


FLOWS = {
    "cond": (lambda n: lax.cond(n > 5, lambda: n**5, lambda: n), 1e15),
    "switch on a power": (lambda n: lax.switch(n // 500, [jnp.negative, jnp.abs], n**5), 1e15),
    "fori_loop": (lambda n: lax.fori_loop(0, 4, lambda k, found: found * (n - k), 1), 1000 * 999 * 998 * 997),
    "while_loop": (lambda n: lax.while_loop(lambda found: found < 1e14, lambda found: found * n, 1), 1e15),
    "scan": (lambda n: lax.scan(lambda a, b: (a * b, a), n, n * jnp.arange(1, 5), reverse=True)[1][0], 24e12),
}


@pytest.mark.parametrize(("function", "expected"), FLOWS.values(), ids=FLOWS)
def test_a_product_is_right_in_a_loop_or_a_branch(function, expected):
    found = jax.jit(jax.vmap(lambda n: without_overflow(lambda n: function(n) / 1, n)))(jnp.array([1000]))
    assert found == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(
    "function",
    [lambda n: ((n * 1103515245) ^ (n * 12345 >> 3)) % 1000 / 1.0, lambda n: ((n + 1) * n - n * n) / 1.0],
    ids=["a hash", "a small difference"],
)
def test_what_integers_got_right_stays_as_it_is(function):
    assert without_overflow(function, jnp.array(987654)) == function(jnp.array(987654))


class Hill(jaxfa.Model):
    """A protein represses its own gene, and A counts the proteins that are made."""

    half: float = 300.0
    power: int = 4

    def initial(self, key):
        return jnp.zeros(1, int)

    def births(self, n):
        return 1000 * self.half**self.power / (self.half**self.power + n**self.power)

    def rates(self, config):
        return jnp.stack([self.births(config[0]), 1.0 * config[0]])

    def apply(self, config, move):
        return config + jnp.array([1, -1])[move]

    def increments(self, config):
        return jnp.array([1.0, 0.0])

    def scgf(self, s):
        births = self.births(n := np.arange(2000.0))
        return linalg.eigvalsh_tridiagonal(-births - n, np.sqrt(births[:-1] * np.exp(-s) * n[1:]))[-1]


class Tetramers(Hill):
    """Molecules come at a steady rate, and A is the time integral of the number of ways to choose four of them."""

    def births(self, n):
        return 400.0 + 0 * n

    def increments(self, config):
        return jnp.zeros(2)

    def integrand(self, config):
        return jnp.prod(config - jnp.arange(4)) // 24

    def scgf(self, s):
        n = np.arange(2000.0)
        return linalg.eigvalsh_tridiagonal(-400 - n - s * n * (n - 1) * (n - 2) * (n - 3) / 24, np.sqrt(400 * n[1:]))[
            -1
        ]


class Heaps(jaxfa.LatticeModel):
    """Each site holds up to 300 grains, and loses one at a rate that grows as the fourth power of their number."""

    states = 301
    max_rate = 300.0

    def initial(self, key):
        return jnp.full(self.lattice.shape, 250)

    def moves(self, site):
        loss = jaxfa.Move(site.state**4 / 300.0**3, jnp.maximum(site.state - 1, 0))
        return [jaxfa.Move(150.0 * (site.state < 300), jnp.minimum(site.state + 1, 300)), loss]


CASES = [(Hill(), 0.1), (Hill(100.0), 0.1), (Hill(300), 0.1), (Hill(300.0, 9), 0.1), (Tetramers(), 1e-8)]


@pytest.mark.parametrize(("model", "s"), CASES)
def test_the_exact_solver_is_right(model, s):
    assert jaxfa.exact.solve(model, s).scgf == pytest.approx(model.scgf(s), rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("model", "s"), CASES)
def test_a_run_is_right(model, s):
    mean = (model.scgf(0.999 * s) - model.scgf(1.001 * s)) / (0.002 * s)
    assert_agrees(jaxfa.estimate(model, s, key=jax.random.key(0)), model.scgf(s), mean)


def test_a_local_rule_is_right():
    rates = Heaps(jaxfa.Lattice(3)).rates(jnp.array([300, 250, 0]))
    np.testing.assert_allclose(rates, [0, 150, 150, 300, 250**4 / 300**3, 0], 1e-6)


@pytest.mark.long
def test_a_measured_moment_is_right():
    def eighth(config):
        return config[0] ** 8

    model, moment = Tetramers(), stats.poisson(400).moment(8)
    assert jaxfa.exact.solve(model, 0).averages(eighth)["eighth"] == pytest.approx(moment)
    assert_within(*jaxfa.estimate(model, 0, key=jax.random.key(0), measure=eighth).averages["eighth"], moment)
