"""The symmetries that the built-in models claim, against the exact distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import Lattice, LatticeExclusion, exact
from jaxfa.compilation import jit_unoptimised
from jaxfa.jumps.models.validation import check_shapes
from tests.jumps.models.test_lattice_models import CHAIN, GRAPH, RING, STRIP, TREE, name

SQUARE, TORUS = Lattice((2, 2), open=True), Lattice((3, 3))


@jit_unoptimised
def images_of(model, configs):
    keys = jax.random.split(jax.random.key(0), len(configs))
    return jax.vmap(model.images)(keys, configs)


# Each comes with the order of the group that it should claim.
@pytest.mark.parametrize(
    ("model", "order"),
    [
        (jaxfa.FredricksonAndersen(6), 6),
        (jaxfa.East(5), 5),
        (jaxfa.Exclusion(5, 2, 0.8, 0.3, "current"), 5),
        (jaxfa.LatticeFA(STRIP), 4),
        (jaxfa.LatticeEast(Lattice((2, 2, 2), open=True)), 6),
        (jaxfa.Ising(STRIP, 0.4, np.float64(0), "energy"), 8),
        (jaxfa.Ising(CHAIN, 0.4, np.float64(0.2)), 2),
        (jaxfa.Ising(GRAPH, 0.4, 0.0, "magnetisation"), 1),
        (jaxfa.TransverseIsing(GRAPH, 0.7), 2),
        (jaxfa.Heisenberg(Lattice(6, open=True)), 4),
        (jaxfa.ZeroRange(TORUS, 3, 1.0, 0.8, 0.8), 9),
        (jaxfa.ZeroRange(SQUARE, 3, 1.0), 8),
        (LatticeExclusion(STRIP, 3, 0.8, 0.3), 4),
        (LatticeExclusion(CHAIN, 1, observable="current"), 1),
        (LatticeExclusion(TREE, 2), 1),
        (LatticeExclusion(CHAIN, None, 0.8, 0.3, "current", (0.7, 0.1, 0.1, 0.7)), 2),
        (LatticeExclusion(CHAIN, reservoirs=(0.7, 0.7, 0.2, 0.2)), 2),
        (LatticeExclusion(STRIP, reservoirs=(0.7, 0.2, 0.7, 0.2)), 4),
    ],
    ids=lambda value: name(value) if isinstance(value, jaxfa.Model) else "",
)
def test_images_are_as_likely_as_the_configuration(model, order):
    solution = exact.solve(model, 1.0 if isinstance(model, jaxfa.Hamiltonian) else 0.4)
    number = {config.tobytes(): n for n, config in enumerate(solution.configs)}
    sources = np.repeat(np.arange(len(number)), 150)
    images = np.asarray(images_of(model, solution.configs[sources]))
    assert images.shape[1] <= 2
    found = np.array([[number[image.tobytes()] for image in row] for row in images])
    for p in (solution.p_ave, solution.p_end):
        np.testing.assert_allclose(p[found] / p[sources, None], 1, rtol=1e-8)
    assert max(len(np.unique(found[sources == n])) for n in range(len(number))) == order


def test_translates_are_drawn_uniformly():
    draws, lone = 12_000, np.eye(1, 12, dtype=np.int32).reshape(3, 4)
    counts = images_of(jaxfa.LatticeFA(Lattice((3, 4))), np.tile(lone, (draws, 1, 1))).sum(axis=(0, 1))
    assert np.abs(counts - draws / 12).max() < 4 * np.sqrt(draws / 12)


def test_a_subclass_has_the_symmetry_only_if_it_says_so():
    class Pinned(jaxfa.TransverseIsing):
        def diagonal(self, site):
            return super().diagonal(site) + site.state * (site.index == 0)

    class Renamed(jaxfa.TransverseIsing):
        def images(self, key, config):
            return super().images(key, config)

    class Child(Renamed):
        pass

    key, config = jax.random.key(0), jnp.array([1, 0, 0, 0])
    assert Pinned(RING, 1.0).images(key, config).tolist() == [config.tolist()]
    assert Child(RING, 1.0).images(key, config).sum(axis=1).tolist() == [1, 3]


def test_images_must_be_a_stack():
    class Unstacked(jaxfa.East):
        def images(self, key, config):
            return config[::-1]

    with pytest.raises(jaxfa.ModelError, match=r"images must give shape \(1, 4\)"):
        check_shapes(Unstacked(4))
