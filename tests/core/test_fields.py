"""A model's real numbers as arguments of the compiled code."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import exact
from jaxfa.compilation import Compiled, Number
from jaxfa.systems import system_of
from tests.commands import OPTIONS
from tests.statistics import assert_agrees

SCALE = 1.0


class Heated(jaxfa.RingModel):
    L: int
    up: float
    T: float = 4.0

    def initial(self, key):
        return jax.random.randint(key, (self.L,), 0, 2)

    def local_rates(self, window):
        return SCALE * jnp.where(window[1] == 1, 1 - self.up, self.up) * (math.sqrt(self.T) + window[0])


def traced_fields(model):
    return [name for name, value in vars(system_of(model).model).items() if isinstance(value, Number)]


def run(model):
    return jaxfa.estimate(model, -0.3, key=jax.random.key(0), progress=False, **OPTIONS)


@pytest.fixture
def compilations():
    found = []

    def listen(event, *_, **details):
        found.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def test_only_what_cannot_be_traced_or_would_lose_digits_stays_a_constant():
    assert traced_fields(Heated(6, 0.3)) == ["up"] and traced_fields(jaxfa.East(6, 0.3)) == ["c"]
    assert traced_fields(Heated(6, 0.99999)) == traced_fields(jaxfa.East(6, 0.99999)) == []


@pytest.mark.parametrize("make", [lambda x: jaxfa.FredricksonAndersen(10, x), lambda x: Heated(6, x)])
def test_a_new_value_compiles_nothing_and_gives_its_own_answer(make, compilations):
    run(make(0.3))
    compilations.clear()
    result = run(make(0.4))
    assert not compilations and 0.4 in result.settings.values()
    truth = exact.solve(make(0.4), -0.3)
    assert compilations
    assert_agrees(result, truth.scgf, truth.mean)


@pytest.mark.long
def test_a_changed_global_counts_beside_a_new_value(monkeypatch):
    run(Heated(6, 0.3))
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    result, truth = run(Heated(6, 0.45)), exact.solve(Heated(6, 0.45), -0.3)
    assert_agrees(result, truth.scgf, truth.mean)


def test_a_function_that_needs_the_value_gets_it():
    root = Compiled(lambda number, x: x * math.sqrt(number))
    assert [float(root(Number(number), np.ones(()))) for number in (4, 9)] == [2, 3]
