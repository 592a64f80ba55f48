"""A control that knows the sizes of the empty domains."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfa.models.ring import RingModel
from jaxfa.potentials.base import RingPotential
from jaxfa.potentials.window import WindowPotential

GAP_KNOTS = 36
COUNT_KNOTS = 16
# Kinks cost far more than slopes, so g and h stay smooth, and flatten slowly where no clone has been. A control
# that is too flat there only wastes a few clones, while one that is too steep hides configurations that matter.
SLOPE, KINK = 3.0, 20.0


def gap_knots(L: int) -> np.ndarray:
    """Lengths at which g is free. They crowd at both ends, where one of the two phases is a few sites wide."""
    return np.unique(np.round((L - 1) * np.sin(np.linspace(0, np.pi / 2, GAP_KNOTS)) ** 2))


def count_knots(L: int) -> np.ndarray:
    """Numbers of up spins at which h is free. They crowd at the few spins of the inactive phase."""
    return np.unique(np.round(1 + (L - 1) * np.linspace(0, 1, COUNT_KNOTS) ** 2))


def _interpolate(knots: np.ndarray, values: Array, size: int) -> Array:
    position = np.interp(np.arange(size), knots, np.arange(len(knots)))
    below = np.minimum(position.astype(int), len(knots) - 2)
    return values[below] + (position - below) * (values[below + 1] - values[below])


def _running_max(values: Array) -> Array:
    """`lax.cummax`, which on a CPU would look back afresh from every site."""

    def step(most: Array, value: Array) -> tuple[Array, Array]:
        most = jnp.maximum(most, value)
        return most, most

    def in_one_pass(values: Array) -> Array:
        return lax.scan(step, values[0], values)[1]

    return lax.platform_dependent(values, cpu=in_one_pass, default=lax.cummax)


def gaps_beside(config: Array) -> tuple[Array, Array]:
    """For every site, the number of down spins next to it on its left, and on its right."""
    L = config.shape[0]
    sites = jnp.arange(L)

    def to_the_left(spins: Array) -> Array:
        latest = _running_max(jnp.where(spins == 1, sites, -L))
        return sites - 1 - jnp.maximum(jnp.concatenate([latest[-1:] - L, latest[:-1]]), latest[-1] - L)

    return to_the_left(config), to_the_left(config[::-1])[::-1]


class DomainPotential(RingPotential):
    """U = window + Σ g(length of each run of down spins) + h(number of up spins).

    Each up spin has one run, possibly of length 0, on its left. g and h are piecewise linear, with the values
    `gaps` and `counts` at their knots; `gap_energy()` and `count_energy()` give them at every integer.
    """

    window: WindowPotential
    gaps: Array
    counts: Array
    L: int

    @classmethod
    def zero(cls, L: int, d: int) -> "DomainPotential":
        """U = 0 on a ring of `L` sites, with a window of range `d`."""
        return cls(WindowPotential.zero(d), jnp.zeros(len(gap_knots(L))), jnp.zeros(len(count_knots(L))), L)

    @property
    def d(self) -> int:
        """The range of the window."""
        return self.window.d

    def gap_energy(self) -> Array:
        """g(0) … g(L - 1)."""
        return _interpolate(gap_knots(self.L), self.gaps, self.L)

    def count_energy(self) -> Array:
        """h(0) … h(L)."""
        return _interpolate(count_knots(self.L), self.counts, self.L + 1)

    def __call__(self, config: Array) -> Array:
        gaps = self.gap_energy()[gaps_beside(config)[0]]
        return self.window(config) + jnp.sum(config * gaps) + self.count_energy()[config.sum()]

    def changes(self, model: RingModel, config: Array) -> Array | None:
        local = self.window.changes(model, config)
        if local is None or model.flips != ((0,),):
            return None
        left, right = gaps_beside(config)
        g, h, count = self.gap_energy(), self.count_energy(), config.sum()
        # An up spin parts two runs that would be one without it.
        parting = g[left] + g[right] - g[left + right + 1]
        return local + jnp.where(config == 1, h[count - 1] - h[count] - parting, h[count + 1] - h[count] + parting)

    def roughness(self) -> Array:
        def shape(knots: np.ndarray, values: Array) -> Array:
            slopes = jnp.diff(values) / np.diff(knots)
            kinks = jnp.diff(slopes) / np.sqrt((knots[2:] - knots[:-2]) / 2)
            return jnp.concatenate([SLOPE * slopes * np.sqrt(np.diff(knots)), KINK * kinks])

        parts = shape(gap_knots(self.L), self.gaps), shape(count_knots(self.L), self.counts)
        return jnp.concatenate([self.window.roughness(), *parts])
