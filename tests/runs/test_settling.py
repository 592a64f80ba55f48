"""Which populations are stuck in a losing phase, judged on rows whose growth is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxfa.core.clock import Clock
from jaxfa.runs.settling import Settling, _verdict


def verdict_of(rates, orders, memory=0.0, variances=1.0):
    growth = np.array(rates)[:, None] + 0.1 * np.random.default_rng(0).normal(size=(4, 64))
    columns = 1.0, growth, np.reshape(orders, (4, -1)), np.reshape(variances, (-1, 1))
    rows = np.stack(np.broadcast_arrays(*columns), axis=-1)
    settings = SimpleNamespace(control=0, system=SimpleNamespace(memory=memory))
    return _verdict(SimpleNamespace(clock=Clock(1.0), settings=settings), Settling(None, None, None, rows))


def test_starts_that_are_still_remembered_give_no_bound():
    assert verdict_of([0, 0, 1, 0], [5, 5, 9, 5], memory=50.0).bound == -np.inf


@pytest.mark.parametrize(("first", "width", "is_on_its_way"), [(40, 25, True), (85, 25, False), (83, 5, False)])
def test_a_population_that_is_wide_because_it_changes_phase_has_not_settled(first, width, is_on_its_way):
    orders = [np.linspace(first, 85, 64), *np.full((3, 64), 89)]
    verdict = verdict_of([0, 0, 0, 0], orders, variances=[width**2, 16, 16, 16])
    assert verdict.is_on_its_way == is_on_its_way and not verdict.coexisting


@pytest.mark.parametrize(
    ("rates", "orders", "sources", "coexisting"),
    [
        ([0, 0, 0, 0], [5, 5, 5, 5], [0, 1, 2, 3], False),
        ([1, 0, 0, 0], [0, 5, 5, 5], [0, 0, 0, 0], False),
        ([0, 0, 1, 0], [0, 5, 5, 5], [2, 1, 2, 3], False),
        ([0, 0, 0, 0], [0, 5, 5, 5], [0, 1, 2, 3], True),
    ],
    ids=["one phase", "the inactive phase wins", "the active phase wins", "a draw"],
)
def test_a_losing_phase_gives_way_and_equal_phases_both_stay(rates, orders, sources, coexisting):
    verdict = verdict_of(rates, orders)
    assert (verdict.sources.tolist(), verdict.coexisting) == (sources, coexisting)
    assert max(rates) - 0.3 < verdict.bound < max(rates) < verdict.ceiling < max(rates) + 0.3
