"""A control that knows the sizes of the empty domains."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import placed
from jaxfa.core.control import Potential, Vectors
from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import running_max
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.knots import bends, crowded_knots, hats, interpolate
from jaxfa.jumps.controls.window import WindowPotential
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.constrained import is_plain_constrained

GAP_KNOTS = 36
COUNT_KNOTS = 16


def gap_knots(L: int) -> np.ndarray:
    """Lengths at which g is free. They crowd at both ends, where one of the two phases is a few sites wide."""
    return crowded_knots(L - 1, GAP_KNOTS)


def count_knots(L: int) -> np.ndarray:
    """Numbers of up spins at which h is free. They crowd at the few spins of the inactive phase."""
    return np.unique(np.round(1 + (L - 1) * np.linspace(0, 1, COUNT_KNOTS) ** 2))


def gaps_beside(config: Array) -> tuple[Array, Array]:
    """For every site, the number of down spins next to it on its left, and on its right."""
    L = config.shape[0]
    sites = jnp.arange(L)

    def to_the_left(spins: Array) -> Array:
        latest = running_max(jnp.where(spins == 1, sites, -L))
        return sites - 1 - jnp.maximum(jnp.concatenate([latest[-1:] - L, latest[:-1]]), latest[-1] - L)

    return stored((to_the_left(config), to_the_left(config[::-1])[::-1]))


class DomainPotential(Potential):
    """U = window + Σ g(length of each run of down spins) + h(number of up spins).

    Each up spin has one run, possibly of length 0, on its left. g and h are piecewise linear, with the values
    `gaps` and `counts` at their knots; `gap_energy()` and `count_energy()` give them at every integer.
    """

    kind: ClassVar[str] = "domain"
    layout: ClassVar = WindowPotential.layout | {
        "gap_energy": ("gap", "g(length of a run of down spins)"),
        "count_energy": ("up_spins", "h(number of up spins)"),
    }
    window: WindowPotential
    gaps: Array
    counts: Array
    L: int

    @classmethod
    def zero(cls, L: int, d: int) -> "DomainPotential":
        """U = 0 on a ring of `L` sites, with a window of range `d`."""
        gaps, counts = placed([np.zeros(len(knots(L))) for knots in (gap_knots, count_knots)])
        return cls(WindowPotential.zero(d), gaps, counts, L)

    @staticmethod
    def objection(model: Model) -> str | None:
        if not is_plain_constrained(model):
            return "the domain control is for the FA and East models on a ring, as they are built in"

    @classmethod
    def for_model(cls, model: Any, d: int | None) -> "DomainPotential":
        return cls.zero(model.L, WindowPotential.for_model(model, d).d)

    def check(self, model: Any) -> None:
        self.window.check(model)
        if self.L != model.L:
            raise SettingError("control", f"this domain control is for L = {self.L}, not L = {model.L}")

    @property
    def d(self) -> int:
        """The range of the window."""
        return self.window.d

    def gap_energy(self) -> Array:
        """g(0) … g(L - 1)."""
        return interpolate(gap_knots(self.L), self.gaps, self.L)

    def count_energy(self) -> Array:
        """h(0) … h(L)."""
        return interpolate(count_knots(self.L), self.counts, self.L + 1)

    def __call__(self, config: Array) -> Array:
        runs = jnp.bincount(gaps_beside(config)[0], config.astype(int), length=self.L).astype(float)
        gaps = jnp.matmul(runs, hats(gap_knots(self.L), np.arange(self.L)), precision="highest")
        counts = jnp.asarray(hats(count_knots(self.L), np.arange(self.L + 1)))[config.sum()]
        return self.window(config) + jnp.sum(self.gaps * gaps) + jnp.sum(self.counts * counts)

    def changes(self, model: Any, config: Array) -> Array | None:
        local = self.window.changes(model, config)
        if local is None or model.flips != ((0,),):
            return None
        left, right = gaps_beside(config)
        g, h, count = self.gap_energy(), self.count_energy(), config.sum()
        # An up spin parts two runs that would be one without it.
        parting = stored(look_up(g, left) + look_up(g, right) - look_up(g, jnp.minimum(left + right + 1, self.L - 1)))
        return local + jnp.where(config == 1, h[count - 1] - h[count] - parting, h[count + 1] - h[count] + parting)

    def roughness(self) -> Array:
        parts = bends(gap_knots(self.L), self.gaps), bends(count_knots(self.L), self.counts)
        return jnp.concatenate([self.window.roughness(), *parts])

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        # Values at every integer keep the format free of the choice of knots. They are exact at the knots.
        return {"d": self.d, "L": self.L}, self.window.stored()[1] | {
            "gap_energy": np.interp(np.arange(self.L), gap_knots(self.L), self.gaps),
            "count_energy": np.interp(np.arange(self.L + 1), count_knots(self.L), self.counts),
        }

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "DomainPotential":
        L = description["L"]
        gaps = vectors["gap_energy"][gap_knots(L).astype(int)]
        counts = vectors["count_energy"][count_knots(L).astype(int)]
        return cls(WindowPotential.restored(description, vectors), jnp.asarray(gaps), jnp.asarray(counts), L)
