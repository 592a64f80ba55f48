"""What the scouts' sightings lead to."""

import numpy as np
import pytest

import jaxfa
from jaxfa.runs import scouts
from jaxfa.runs.scouts import Sighting
from jaxfa.runs.starts import find_starts
from tests.commands import engine_for


def sightings(rates, orders, is_mature=True):
    """In the order of the scouts: the typical start, the stillest, and the two that roamed."""
    rates, means = np.array(rates, float), np.outer(orders, [0, 1, 0])
    return Sighting(
        rates - 0.1,
        rates + 0.1,
        means,
        np.ones((4, 3)),
        *np.ones((3, 4)),
        np.full(4, 2),
        *np.outer([is_mature, False], [True] * 4),
        rates,
        np.zeros((4, scouts.ROWS)),
        np.ones(4),
    )


@pytest.mark.parametrize(
    ("rates", "orders", "sources", "contenders"),
    [
        ([0, 0, 0, 0], [5, 5, 5, 5], [0, 1, 2, 3], []),
        ([0, 1, 0, 0], [5, 0, 5, 5], [1, 1, 1, 1], [1]),
        ([1, 0, 1, 1], [5, 0, 5, 5], [0, 0, 2, 3], []),
        ([0, 0, 0, 0], [5, 0, 5, 5], [0, 1, 2, 3], [1]),
    ],
    ids=["one phase", "the inactive phase wins", "the active phase wins", "a draw"],
)
def test_a_losing_phase_gives_way_and_equal_phases_both_stay(rates, orders, sources, contenders):
    seen = sightings(rates, orders)
    assert scouts.sources(seen).tolist() == sources
    assert np.flatnonzero(scouts.contenders(seen, Sighting._make(x[0] for x in seen))).tolist() == contenders


def test_a_scout_that_looks_like_the_run_must_confirm_its_lead():
    seen = sightings([0, 0, 1, 1], [5, 5, 5, 0])
    run = Sighting._make(x[0] for x in seen)
    assert scouts.unconfirmed(seen, run).tolist() == [False, False, True, False]
    assert not scouts.unconfirmed(seen._replace(rounds=np.full(4, scouts.CONFIRMED)), run).any()


def test_a_start_that_is_still_changing_phase_goes_on_and_wins_nothing_yet():
    seen = sightings([0, 1, 0, 0], [5, 0, 5, 5], is_mature=False)
    assert scouts.sources(seen).tolist() == [0, 0, 2, 3]
    assert scouts.wanted(None, None, seen, None).tolist() == [False, True, False, False]


@pytest.mark.long
@pytest.mark.parametrize("memory", [0.0, 1e6])
def test_scouts_give_a_bound_only_when_they_have_forgotten_their_starts(memory, monkeypatch):
    model, s = jaxfa.FredricksonAndersen(48), 0.02 / 48
    engine = engine_for(model, s, "off")
    monkeypatch.setattr(type(engine.settings.system), "memory", memory)
    group, seen = scouts.send_out(engine, starts := find_starts(engine), starts.crossing_time / 16)
    scgf, is_too_fast = jaxfa.estimate(model, s, key=np.zeros(2, np.uint32), control="off", clones=100).scgf, False
    for call in range(7):
        group, seen = scouts.move_on(engine, starts, group, seen, (0, call))
        assert np.all(seen.lower[seen.is_mature] < scgf)
        is_too_fast |= seen.upper[scouts.STILLEST] > scgf / 2 and np.isfinite(seen.upper[scouts.STILLEST])
        group = scouts.next_round(engine, group, seen, np.ones(len(seen.lower), bool))
    assert is_too_fast and seen.is_mature.all() == (not memory) == seen.is_mature.any()
