"""One step of the integrator, and the weights of the steps that a control has steered."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa.compilation import float64_on_cpu
from jaxfa.core.propagator import Clones
from jaxfa.diffusions.integrator import Integrator, take_step
from jaxfa.diffusions.model import equation_of
from jaxfa.diffusions.series import SeriesPotential
from tests.diffusions.models import Pumped, Rough
from tests.statistics import assert_mean, assert_within

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
DRAWS = np.array(list(itertools.product(NODES, NODES, (-1, 1), (-1, 1))))
CHANCES = np.repeat(np.outer(WEIGHTS, WEIGHTS).ravel(), 4) / (4 * WEIGHTS.sum() ** 2)


@jax.jit
def outcomes(x, step):
    """The end of a step of `Rough` from x, and what it adds to A, for each of `DRAWS`."""
    one = jax.vmap(lambda draw: take_step(equation_of(Rough()), x, step, lambda _: draw[:2], draw[2:]))
    moved, added, _ = one(DRAWS)
    return x + moved, added


def chain_scgf(s, step, count=13):
    """G of the discrete chain with no sampling, from what one step does to each Fourier mode."""
    points = 2 * np.pi / count * np.array(list(np.ndindex(count, count)), float)
    modes = np.array(list(np.ndindex(count, count))) - count // 2
    with float64_on_cpu():
        found = [jax.device_get(outcomes(x, step)) for x in points]
    after = [(CHANCES * np.exp(-s * added)) @ np.exp(1j * ends @ modes.T) for ends, added in found]
    return np.log(np.abs(np.linalg.eigvals(np.linalg.solve(np.exp(1j * points @ modes.T), after))).max()) / step


def test_the_bias_of_a_step_is_of_second_order():
    exact = jaxfa.exact.solve(Rough(), -0.6).scgf
    biases = np.array([chain_scgf(-0.6, step) - exact for step in (0.08, 0.04, 0.02)])
    assert np.log2(biases[:-1] / biases[1:]) == pytest.approx(2, abs=0.2)


@eqx.filter_jit
def propagated(model, s, control, x, step, steps, clones):
    start = Clones(jnp.repeat(x[:, None], clones, axis=1), jnp.zeros(clones), jnp.zeros(clones))
    integrator = Integrator(equation_of(model), jnp.asarray(step), jnp.asarray(s), control)
    moved = integrator.propagate(jax.random.key(1), start, jnp.asarray(float(steps)), None)
    return moved.clones._replace(log_weights=moved.clones.log_weights + moved.log_growth)


def test_a_control_leaves_the_weighted_law_of_a_long_step_as_it_is():
    s, step, x = -0.6, 0.2, jnp.array([0.4, 2.0])
    control = SeriesPotential([2 * np.pi] * 2, [0, 0], [1, 1], np.random.default_rng(0).normal(size=88) / 30)
    end = propagated(Rough(), s, control, x, step, 1, 100_000)
    weights = np.exp(end.log_weights + (jax.jit(jax.vmap(control, 1))(end.state) - jax.jit(control.__call__)(x)) / 2)

    def functions(ends, added):
        return np.column_stack([np.ones(len(added)), np.cos(ends), np.sin(ends), added])

    with float64_on_cpu():
        ends, added = jax.device_get(outcomes(np.asarray(x, float), step))
    expected = (CHANCES * np.exp(-s * added)) @ functions(ends, added)
    assert_mean(weights[:, None] * functions(end.state.T, end.observable), expected)


def test_a_clock_keeps_time_in_float32():
    end = propagated(Pumped(), 0.0, None, jnp.array([0.0, 4.1]), 1e-5, 100_000, 1)
    assert end.state[1, 0] == pytest.approx(5.1, abs=1e-5)


class Damped(jaxfa.Diffusion):
    """A mass whose friction depends on its place, and beside it a coordinate whose noise depends on itself."""

    mass, temperature = 0.6, 1.7

    def initial(self, key):
        return jnp.array([0.5, -0.3, 1.0])

    def friction(self, x):
        return 2.3 + jnp.sin(x[0])

    def drift(self, x):
        return jnp.array([x[1], (-1.4 * x[0] - self.friction(x) * x[1]) / self.mass, x[0] - 1.6 * x[2]])

    def noise(self, x):
        return jnp.array([0, jnp.sqrt(2 * self.temperature * self.friction(x)) / self.mass, 1.2 + jnp.tanh(x[2])])

    def integrand(self, x):
        return x[1] ** 2


@pytest.mark.long
def test_diffrax_agrees_where_the_noise_depends_on_the_state():
    import diffrax

    model, count, time = Damped(), 20_000, 2.0

    def solved(key):
        wiener = diffrax.UnsafeBrownianPath((3,), key)
        drift = diffrax.ODETerm(lambda t, x, _: model.drift(x))
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, x, _: jnp.diag(model.noise(x)), wiener))
        start, adjoint = model.initial(key), diffrax.ForwardMode()
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, time, 1e-3, start, adjoint=adjoint).ys[0]

    theirs = np.asarray(jax.jit(jax.vmap(solved))(jax.random.split(jax.random.key(0), count)))
    ours = np.asarray(propagated(model, 0.0, None, model.initial(None), time / 100, 100, count).state.T)
    theirs, ours = (np.column_stack([x, x**2, x[:, 0] * x[:, 2]]) for x in (theirs, ours))
    assert_within(ours.mean(axis=0), np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / count), theirs.mean(axis=0))
