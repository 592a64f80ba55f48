"""Merging results whose averages are given."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa.result import Average
from tests.commands import small_scan


def merged(*averages):
    (run,) = small_scan([-0.3], time=300)
    return jaxfa.merge(
        *(
            dataclasses.replace(run, averages={"x": Average(*each)}, settings=run.settings | {"seed": seed})
            for seed, each in enumerate(averages)
        )
    )


def test_profiles_from_both_sides_of_a_broken_symmetry_are_all_covered():
    profiles = np.array([0.002, 0.003, 0.998])[:, None] * np.ones(16)
    result = merged(*((profile, np.full(16, 4e-4)) for profile in profiles))
    value, error = result.averages["x"]
    assert np.all(np.abs(profiles - value) < error) and np.all(error < 1)
    assert [warning.code for warning in result.warnings] == ["runs-disagree"]


def test_a_measure_that_is_always_one_stays_one():
    options = {"time": 300, "measure": {"one": lambda config: 1.0}}
    result = jaxfa.merge(*(small_scan([-0.3], key=jax.random.key(seed), **options)[0] for seed in range(3)))
    value, error = result.averages["one"]
    assert value == pytest.approx(1, abs=2**-23) and abs(value - 1) <= error < 1e-5
    assert not result.warnings
