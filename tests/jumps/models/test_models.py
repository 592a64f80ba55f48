"""The built-in models against their definitions, on seeded random configurations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from jaxfa.jumps.models.fa import FredricksonAndersen

L = 7
CONFIGS = np.random.default_rng(0).integers(0, 2, (32, L), dtype=np.int32)
LEFT, RIGHT = np.roll(CONFIGS, 1, axis=1), np.roll(CONFIGS, -1, axis=1)
SITES = np.eye(L, dtype=np.int32)


def over_configs(method):
    return jax.jit(jax.vmap(method))(CONFIGS)


def after_every_move(model):
    return over_configs(lambda config: jax.vmap(lambda move: model.apply(config, move))(np.arange(L)))


@pytest.mark.parametrize(("kind", "constraint"), [(FredricksonAndersen, LEFT + RIGHT), (East, LEFT)])
def test_constrained_flips(kind, constraint):
    model = kind(L, 0.2)
    assert_allclose(over_configs(model.rates), np.where(CONFIGS, 0.8, 0.2) * constraint, rtol=1e-6)
    assert_array_equal(after_every_move(model), CONFIGS[:, None] ^ SITES)


def test_exclusion_hops():
    model = Exclusion(L, 3, 0.8, 0.3, "current")
    current = CONFIGS - RIGHT
    assert_allclose(over_configs(model.rates), 0.8 * (current > 0) + 0.3 * (current < 0), rtol=1e-6)
    assert_array_equal(over_configs(model.increments), current)
    assert_array_equal(after_every_move(model), CONFIGS[:, None] ^ SITES ^ np.roll(SITES, 1, axis=1))


def test_starts_are_never_frozen_and_keep_the_particle_number():
    keys, extents = jax.random.split(jax.random.key(0), 32), np.linspace(0, 1, 32)
    spins = np.asarray(jax.jit(jax.vmap(East(L, 0.01).confined))(keys, extents))
    particles = np.asarray(jax.jit(jax.vmap(Exclusion(L, 3).confined))(keys, extents))
    assert spins.any(axis=1).all()
    assert (particles.sum(axis=1) == 3).all()
    assert particles[0].tolist() == [1, 1, 1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("setting", "kind", "arguments"),
    [
        *(("L", East, (size,)) for size in (0, 2, 10**9, 4.0)),
        *(("c", FredricksonAndersen, (L, c)) for c in (0, 1, 1.5, np.nan, "0,3")),
        *(("particles", Exclusion, (L, particles)) for particles in (0, L, L + 1)),
        ("left", Exclusion, (L, 3, 1.0, -1.0)),
        ("right", Exclusion, (L, 3, 0.0, 0.0)),
        ("observable", Exclusion, (L, 3, 1.0, 1.0, "heat")),
    ],
)
def test_bad_settings_are_named(setting, kind, arguments):
    with pytest.raises(SettingError, match=f"^{setting}: "):
        kind(*arguments)


def test_flips_must_lie_within_reach():
    class LongJump(East):
        @property
        def flips(self):
            return ((0, 2),)

    with pytest.raises(ModelError, match="^LongJump: .*within"):
        LongJump(L)
