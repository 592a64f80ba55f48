"""A faulty diffusion gets an error that names the cause, and no number."""

import math

import jax
import jax.numpy as jnp
import pytest

import jaxfa
from jaxfa.diffusions.divergence import require_finite_scgf
from jaxfa.systems import system_of
from tests.diffusions.models import Gyrator, Quartic, Spring, Washboard

KEY = jax.random.key(0)


def altered(base=Washboard, **members):
    return type("Faulty", (base,), members)()


FAULTS = {
    "must give a vector": {"initial": lambda self, key: 0.0},
    "initial gives coordinates that are not finite": {"initial": lambda self, key: jnp.full(1, jnp.nan)},
    "drift must give one number, or one for each": {"drift": lambda self, x: jnp.zeros(3)},
    "noise must give one number, or one for each": {"noise": lambda self, x: jnp.eye(1)},
    "drift fails when JAX traces it": {"drift": lambda self, x: math.sin(x[0])},
    "integrand must give real numbers": {"integrand": lambda self, x: 1j * x[0]},
    "has no observable": {"increments": jaxfa.Diffusion.increments},
    "box must hold a positive period": {"box": (1.0, -1.0)},
    r"the drift is not finite at x = \[0": {"drift": lambda self, x: 1 / jnp.sin(x)},
    "the drift is not periodic in its box": {"box": (6.28,)},
    "has no steady state": {"box": None, "drift": lambda self, x: x},
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_model_is_refused(cause):
    with pytest.raises(jaxfa.ModelError, match=cause):
        jaxfa.estimate(altered(**FAULTS[cause]), 0.5, key=KEY)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Washboard(), {"step": 0}),
        (Washboard(), {"step": math.nan}),
        (Washboard(), {"control": "window"}),
        (Washboard(), {"d": 2}),
        (Washboard(), {"update": "fixed-point"}),
        (jaxfa.FredricksonAndersen(L=4), {"step": 0.1}),
    ],
)
def test_a_setting_of_the_other_kind_of_dynamics_is_refused(model, options):
    with pytest.raises(jaxfa.SettingError, match=f"^{next(iter(options))}:"):
        jaxfa.estimate(model, 0.5, key=KEY, **options)


@pytest.mark.long
def test_a_step_that_blows_up_is_blamed():
    with pytest.raises(jaxfa.RunError, match=r"blow-up.*time step of 1\b.*shorter step"):
        jaxfa.estimate(Quartic(), 1.0, key=KEY, step=1.0)


@pytest.mark.long
def test_a_force_that_fails_away_from_the_start_is_named():
    model = altered(Spring, drift=lambda self, x: -x + jnp.log(2.5 - x) / 10)
    with pytest.raises(jaxfa.ModelError, match=r"the drift is not finite at x = \[[23]\."):
        jaxfa.estimate(model, 0.1, key=KEY)


class Oscillator(jaxfa.Diffusion):
    """A is the integral of v². At resonance, G is infinite below s = -friction² / (2 noise²)."""

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        return jnp.array([x[1], 1 - 3 * x[0] - 0.4 * x[1]])

    def noise(self, x):
        return jnp.array([0, 0.8])

    def integrand(self, x):
        return x[1] ** 2


@pytest.mark.parametrize(
    ("model", "edge"),
    [
        (Spring(), -(1.3**2) / (4 * 0.7)),
        pytest.param(Gyrator(), (1 - 2**0.5) / 2, marks=pytest.mark.long),
        pytest.param(Gyrator(), (1 + 2**0.5) / 2, marks=pytest.mark.long),
        (Oscillator(), -(0.4**2) / (2 * 0.8**2)),
    ],
)
def test_an_infinite_scgf_gives_no_number(model, edge):
    with pytest.raises(jaxfa.RunError, match="is infinite at"):
        jaxfa.estimate(model, 1.01 * edge, key=KEY, clones=100, time=10, step=0.1)
    system = system_of(model, abs(edge))
    require_finite_scgf(system.equation, system.survey, 0.99 * edge)


@pytest.mark.long
def test_far_orbits_count_only_if_no_wall_is_in_the_way():
    with pytest.raises(jaxfa.RunError, match="is infinite at"):
        jaxfa.estimate(altered(Quartic, integrand=lambda self, x: x[0] ** 7), 0.01, key=KEY)
    system = system_of(altered(Spring, drift=lambda self, x: -20 * x / (1 - x**2)), 1.0)
    require_finite_scgf(system.equation, system.survey, -1.0)
