"""What the solver refuses, and what it leaves alone."""

import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import psutil
import pytest

from jaxfa import exact
from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.exact import search, states
from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from jaxfa.jumps.models.fa import FredricksonAndersen
from tests.jumps.models.examples import Queue, SquareFA
from tests.jumps.models.faults import faulty


class OwnRing(East):
    """A ring whose number of states the solver cannot know beforehand."""


class Transient(Queue):
    def rates(self, config):
        return super().rates(config) * jnp.stack([1, config[0] != 1])


class Disconnected(Exclusion):
    def initial(self, key):
        return (jnp.arange(self.L) < 1 + jax.random.bernoulli(key)).astype(jnp.int32)


class WrongOnce(FredricksonAndersen):
    """Detailed balance fails at one orbit only, which a sample of the moves can miss."""

    def log_equilibrium(self, config):
        return super().log_equilibrium(config) + 0.01 * (config.sum() == self.L)


@pytest.mark.parametrize("s", [1000, -1000, math.nan, math.inf, -math.inf, "1"])
def test_impossible_fields(s):
    with pytest.raises(SettingError, match="^s: must"):
        exact.solve(FredricksonAndersen(3), s)


def test_a_gap_that_float64_cannot_resolve_is_refused():
    solution = exact.solve(FredricksonAndersen(3), 50)
    with pytest.raises(SettingError, match="^s: .*the gap"):
        _ = solution.gap
    assert solution.symmetric_gap == pytest.approx(2 - 2 * 0.3)


@pytest.mark.parametrize(
    "model", [FredricksonAndersen(40), East(16384), Exclusion(16384, 8192), OwnRing(16384)], ids=type
)
def test_a_huge_ring_is_refused_before_any_search(model, monkeypatch):
    monkeypatch.setattr(states, "search", None)
    monkeypatch.setattr(states.ring, "ring_search", None)
    with pytest.raises(SettingError, match="^L: too large.*cloning"):
        exact.solve(model, 0.1)


@pytest.mark.parametrize("model", [OwnRing(30), SquareFA(6)], ids=type)
def test_a_search_stops_at_its_bound(model, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**7))
    monkeypatch.setattr(search, "MAX_ROUNDS", 100)
    with pytest.raises(SettingError, match="^L: too large.*cloning"):
        exact.solve(model, 0.1)


def test_peaks_that_do_not_exist():
    with pytest.raises(SettingError, match="^L: .*no peak"):
        exact.transition(FredricksonAndersen(3))
    with pytest.raises(SettingError, match="^observable: "):
        exact.transition(Exclusion(3, 1, 0.8, 0.2, "current"))


@pytest.mark.parametrize("name", ["Negative", "NotANumber", "TooFast", "Frozen", "Unbalanced", "OneWay"])
def test_a_faulty_model_gives_no_number(name):
    model, cause = faulty(name)
    with pytest.raises(ModelError, match=f"^{name}: .*{cause}"):
        exact.solve(model, 0.1)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Transient(), "leave for good"),
        (Disconnected(4, 1), "does not connect"),
        (WrongOnce(16), "not balance"),
    ],
    ids=["transient", "disconnected", "wrong-once"],
)
def test_faults_that_only_the_whole_graph_shows(model, cause):
    with pytest.raises(ModelError, match=f"^{type(model).__name__}: .*{cause}"):
        exact.solve(model, 0.1)


def test_an_equal_model_is_not_enumerated_again(monkeypatch, capsys):
    exact.solve(FredricksonAndersen(3), 0.1)
    monkeypatch.setattr(states, "_enumerate", None)
    exact.solve(FredricksonAndersen(3), 0.2, progress=True)
    printed = capsys.readouterr()
    assert printed.err and not printed.out
    assert not jax.config.jax_enable_x64
