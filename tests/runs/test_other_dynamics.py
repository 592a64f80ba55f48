"""A diffusion goes through the population loop, learning and every stage of a run, none of which knows of jumps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

from jaxfa.core.clock import Clock
from jaxfa.core.dynamics import Workload
from jaxfa.core.propagator import Clones, Moved, Propagator
from jaxfa.core.system import Events, Gauges, System
from jaxfa.errors import RunError
from jaxfa.host.journal import Journal
from jaxfa.runs.engine import Engine
from jaxfa.runs.point import run_point
from jaxfa.runs.settings import resolve
from tests.statistics import assert_within

# Euler's chain for dx = -RATE (x - CENTRE) dt + NOISE dW, with A the sum of x dt at the start of each step.
RATE, CENTRE, NOISE, DT = 1.3, 0.4, 0.9, 0.05
VARIANCE = (NOISE / RATE) ** 2  # G'', which for this chain does not depend on the step


def push(control, x):
    return -jax.grad(lambda x: control(x[None]))(x) / 2


class Euler(Propagator):
    s: jax.Array
    control: eqx.Module

    def propagate(self, key, clones, steps, mesh):
        def potential(x):
            return jax.vmap(self.control)(x[:, None])

        def step(number, carry):
            x, log_weights, observable = carry
            shift = NOISE * DT**0.5 * jax.vmap(lambda x: push(self.control, x))(x)
            noise = jax.random.normal(jax.random.fold_in(key, number), x.shape)
            moved = x - RATE * (x - CENTRE) * DT + NOISE * DT**0.5 * (noise + shift)
            return moved, log_weights - self.s * x * DT - shift * (noise + shift / 2), observable + x * DT

        start = clones.state[0]
        x, log_weights, observable = jax.lax.fori_loop(0, steps.astype(int), step, (start, *clones[1:3]))
        end = Clones(x[None], log_weights - (potential(x) - potential(start)) / 2, observable)
        return Moved(end, jnp.full(len(x), steps, jnp.int32), jnp.zeros(()))


class OrnsteinUhlenbeck(System):
    def blank(self):
        return jax.ShapeDtypeStruct((1,), jnp.float32)

    def check(self, configs):
        assert np.isfinite(configs).all()

    def control(self, given, d):
        return given

    def workload(self, control):
        return Workload(event=50.0, sweep=1 / (RATE * DT), interval=1.0, roaming=50.0, memory=48.0)

    def clock(self, s):
        return Clock(jnp.asarray(1 / DT))

    def propagator(self, s, control):
        return Euler(s, control or (lambda config: 0 * config[0]))

    def start(self, key, extent):
        return jax.random.normal(key, (1,))

    def roam(self, configs, key, moves):
        return configs + 3 * jax.random.normal(key, configs.shape)

    def gauges(self, config):
        return Gauges(0.0, 0.0, 0.0, config)

    def order(self, config):
        return config[0]

    def events(self, s, config):
        return Events(jnp.full(1, 1 / DT), jnp.zeros(1), jnp.asarray(-jnp.inf))

    def steering(self, control, config):
        return -2 * NOISE * DT**0.5 * push(control, config[0])[None]

    def weight_rate(self, s, control, config):
        x = config[0]
        force, slope = jax.value_and_grad(lambda x: push(control, x))(x)
        return -s * x - RATE * (x - CENTRE) * force + NOISE**2 * (force**2 + slope) / 2

    def behaviour(self, config):
        return -RATE * (config - CENTRE)


class Parabola(eqx.Module):
    """The optimal control is U = 2 s x / RATE."""

    coefficients: jax.Array

    def __call__(self, config):
        return self.coefficients @ jnp.stack([config[0], config[0] ** 2])


def run(s, control, **options):
    settings = resolve(OrnsteinUhlenbeck(None), clones=100, time=2000, control=control, **options)
    engine = Engine(settings, s, np.array([0, 1], np.uint32), Mesh(np.array(jax.devices()[:1]), ("clones",)))
    return run_point(engine, {}, Journal(), "point")


@pytest.mark.parametrize(("s", "options"), [(-0.7, {"iterations": 0}), (-1.5, {}), (1.5, {"update": "lineage"})])
def test_a_diffusion_gives_its_exact_cumulants(s, options):
    result = run(s, Parabola(jnp.zeros(2)), measure="profile", **options)
    assert_within(result.scgf, result.scgf_error, -s * CENTRE + VARIANCE * s**2 / 2)
    assert_within(result.mean, result.mean_error, CENTRE - VARIANCE * s)
    assert_within(result.variance, result.variance_error, VARIANCE)
    assert_within(*result.averages["profile"], CENTRE - VARIANCE * s)
    # The last position feels the bias only from the past.
    assert_within(*result.averages["final_profile"], CENTRE - VARIANCE * s * (1 - RATE * DT) / (2 - RATE * DT))
    assert result.scgf_error < 0.01 and result.mean_error < 0.02 and result.variance_error < 0.1 * VARIANCE
    assert not result.warnings
    if "iterations" not in options:
        np.testing.assert_allclose(result.control.coefficients, [2 * s / RATE, 0], atol=0.1)


class Cusp(Parabola):
    """It is finite where learning begins, and its derivative by the parameters is not."""

    def __call__(self, config):
        return jnp.sqrt(self.coefficients[0]) * config[0]


def test_an_update_that_is_not_finite_stops_the_run():
    with pytest.raises(RunError, match="^learning-diverged: at s = 0.7 the lineage update"):
        run(0.7, Cusp(jnp.zeros(2)), update="lineage")
