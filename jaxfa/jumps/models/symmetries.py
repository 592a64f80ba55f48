"""The images of a configuration under the symmetries of its lattice, for `Model.images`."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.jumps.models.lattice import Lattice

EVERY_AXIS = 0, 1, 2


def inverted(config: Array) -> Array:
    """Every spin flipped, or particles exchanged with holes."""
    return 1 - config


def lattice_images(
    lattice: Lattice,
    key: Array,
    config: Array,
    partner: Callable[[Array], Array] | None = None,
    mirrors: Sequence[int] = EVERY_AXIS,
    alike: Sequence[int] = EVERY_AXIS,
) -> Array:
    """`config` moved by an operation that is drawn uniformly, and then its `partner` under a further symmetry.

    The operations translate a periodic lattice, reflect an open one along the axes in `mirrors`, and exchange those of
    the axes in `alike` that are equally long. An open lattice's default partner is its reflection. A graph stays put.
    """
    shape, axes = lattice.shape, range(len(lattice.shape))
    mirrors = tuple(axis for axis in axes if axis in mirrors and lattice.open and not lattice.is_graph)
    kinds = [(side, -1 if axis in alike else axis) for axis, side in enumerate(shape)]
    orders = [order for order in itertools.permutations(axes) if [kinds[axis] for axis in order] == kinds]
    choices = jnp.array([*((2,) * len(shape) if lattice.open else shape), len(orders)])
    drawn = jax.random.randint(key, choices.shape, 0, choices)
    for axis in axes:
        if axis in mirrors:
            config = jnp.where(drawn[axis] == 1, jnp.flip(config, axis), config)
        elif not lattice.open:
            config = jnp.roll(config, drawn[axis], axis)
    if len(orders) > 1:
        config = jax.lax.select_n(drawn[-1], *(jnp.transpose(config, order) for order in orders))
    if partner is not None:
        return jnp.stack([config, partner(config)])
    return jnp.stack([config, jnp.flip(config, mirrors)]) if mirrors else config[None]
