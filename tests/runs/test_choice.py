"""A run chooses its control, its compiler's effort and its cores."""

import threading

import jax
import pytest

import jaxfa
from jaxfa.estimation import for_job
from jaxfa.runs import session
from jaxfa.runs.engine import Engine
from jaxfa.runs.settings import resolve
from jaxfa.systems import system_of
from tests.commands import small_scan
from tests.statistics import assert_agrees

RING, KEY = jaxfa.FredricksonAndersen(48), jax.random.key(0)


@pytest.mark.parametrize(
    "model, options, control, is_brief",
    [
        (RING, {"time": 100}, "domain", True),
        (RING, {"time": 1e5}, "edge", False),
        (RING, {"time": 100, "error": 1e-6}, "edge", False),
        (RING, {"d": 5}, "edge", False),
        (RING, {"d": 3}, "domain", False),
        (RING, {"control": "domain"}, "domain", False),
        (RING, {"iterations": 3}, "domain", False),
        (jaxfa.FredricksonAndersen(12), {}, "domain", False),
    ],
)
def test_only_a_long_job_with_an_open_control_begins_with_a_richer_one(model, options, control, is_brief):
    settings = resolve(system_of(model), **options)
    chosen = for_job(settings, [0.001], may_enrich=True)
    assert (chosen.control.kind, chosen.is_brief) == (control, is_brief)
    assert chosen.control.d == settings.control.d
    assert for_job(settings, [0.001], may_enrich=False).control.kind == "domain"
    assert for_job(settings, [-0.1, 0.0], may_enrich=True).control.kind == "domain"


def test_one_point_shares_its_populations_among_cores_and_changes_no_bit(monkeypatch):
    found, threads, fetch = [], set(), Engine.run
    monkeypatch.setattr(Engine, "run", lambda *given: threads.add(threading.current_thread()) or fetch(*given))
    for cores in (1, 3):
        monkeypatch.setattr(session, "count_cores", lambda cores=cores: cores)
        (result,) = small_scan([-0.2])
        found.append((result.scgf, result.mean, result.variance_error, result.population.tolist()))
        assert (len(threads) > 1) == (cores > 1)
    assert found[0] == found[1]


@pytest.mark.long
def test_a_scan_that_may_meet_the_inactive_phase_keeps_the_edge_control_in_its_files(tmp_path):
    model, options = jaxfa.FredricksonAndersen(18), {"key": KEY, "error": 1e-4, "progress": False}
    results = jaxfa.scan(model, [-0.3, 0.02], checkpoint=tmp_path / "run", **options)
    assert [x.settings["control"] for x in results] == [x.control.kind for x in results] == ["edge", "edge"]
    again = jaxfa.scan(model, [-0.3, 0.02], checkpoint=tmp_path / "run", **options)
    jaxfa.save(tmp_path / "scan.nc", again)
    for result, stored in zip(results, jaxfa.load(tmp_path / "scan.nc"), strict=True):
        assert (stored.scgf, stored.settings) == (result.scgf, result.settings)
        assert stored.control.gap_energy().shape == (18,)
        exact = jaxfa.exact.solve(model, result.s)
        assert_agrees(jaxfa.extend(stored, time=1000, progress=False), exact.scgf, exact.mean)
