"""The domain control, with a term for the spins at each edge of a long run of down spins."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import placed
from jaxfa.core.control import Vectors
from jaxfa.core.fusion import look_up, stored
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.domain import DomainPotential, gaps_beside
from jaxfa.jumps.controls.knots import bends, crowded_knots, hats
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.ring import window_codes

DEPTH = 3  # spins in a pattern
PATTERNS = 2**DEPTH
SHORT = 11  # the longest run with no such term. A longer one never lies within one code of the fast kernel
KNOTS = 8
SMALLEST_RING = 16


def edge_knots(L: int) -> np.ndarray:
    """Lengths between which e is linear. At the first it is 0."""
    return SHORT + crowded_knots(L - 1 - SHORT, KNOTS)


def _basis(L: int) -> np.ndarray:
    """The weight of each free knot at each length."""
    return hats(edge_knots(L), np.arange(L))[:, 1:]


def toggled(patterns: Any, distance: Any) -> Array:
    """Patterns after a flip this far from their up spin."""
    return patterns ^ jnp.where((distance > 0) & (distance <= DEPTH), 1 << jnp.clip(distance - 1, 0, DEPTH), 0)


def _changes(energy: Array, spins: Array, left: Array, right: Array) -> Array:
    """What each flip does to the sum of `energy`[the run left of an up spin, the pattern right of it]."""
    L, patterns = len(spins), stored(window_codes(spins, 1, DEPTH))
    # One row holds the energy of a pattern, and what a flip of each of its spins adds.
    flipped = [energy[:, np.arange(PATTERNS) ^ 1 << k] - energy for k in range(DEPTH)]
    rows = jnp.stack([energy, *flipped], axis=-1).reshape(-1, DEPTH + 1)
    own, *felt = stored(look_up(rows, stored(left * PATTERNS + patterns))).T
    within = sum(jnp.roll(spins * change, k + 1) for k, change in enumerate(felt))
    # The next up spin has another run beside it, and round the ring it may see the flip in its pattern too.
    seen = toggled(look_up(jnp.tile(patterns, 2), jnp.arange(L) + right + 1), L - right - 1)
    places = stored((jnp.minimum(left + right + 1, L - 1) * PATTERNS + seen, right * PATTERNS + seen))
    joining = stored(look_up(energy.ravel(), places[0]) - look_up(energy.ravel(), places[1]))
    return within + jnp.where(spins == 1, joining - own, own - joining)


class EdgePotential(DomainPotential):
    """U = domain + Σ e(side, length of the run, pattern), over both edges of each run of more than 11 down spins.

    The pattern is the three spins past the up spin that ends the run, with the nearest as bit 0. Side 0 is the run's
    right edge.
    """

    kind: ClassVar[str] = "edge"
    layout: ClassVar = DomainPotential.layout | {"edge_energy": ("edge", "e(side, length, pattern), in C order")}
    edges: Array  # by side, knot and pattern

    @classmethod
    def zero(cls, L: int, d: int) -> "EdgePotential":
        return cls.of(DomainPotential.zero(L, d), placed(np.zeros((2, len(edge_knots(L)) - 1, PATTERNS))))

    @classmethod
    def of(cls, domain: DomainPotential, edges: Array) -> "EdgePotential":
        return cls(domain.window, domain.gaps, domain.counts, domain.L, edges)

    def simpler(self) -> DomainPotential:
        return DomainPotential(self.window, self.gaps, self.counts, self.L)

    @staticmethod
    def objection(model: Any) -> str | None:
        if DomainPotential.objection(model) or model.L < SMALLEST_RING:
            return (
                f"the edge control is for the built-in FA and East models, on a ring of {SMALLEST_RING} sites or more"
            )

    def check(self, model: Model) -> None:
        super().check(model)
        if self.d <= DEPTH:
            raise SettingError("d", f"the edge control needs a range of at least {DEPTH + 1}, not {self.d}")

    @property
    def table_size(self) -> int:
        return 4 * PATTERNS**2 * (DEPTH + 2) * self.L

    def edge_energy(self) -> Array:
        """e, by side, length and pattern."""
        return jnp.matmul(_basis(self.L), self.edges, precision="highest")

    def __call__(self, config: Array) -> Array:
        L, (left, right) = self.L, gaps_beside(config)

        def side(edges: Array, spins: Array, runs: Array) -> Array:
            # Two up spins that end long runs lie far apart, so each short stretch of the ring holds one at most.
            found = jnp.where((spins == 1) & (runs > SHORT), runs * PATTERNS + window_codes(spins, 1, DEPTH), 0)
            found = jnp.pad(found, (0, -L % (SHORT + 2))).reshape(-1, SHORT + 2).max(axis=1)
            by_knot, by_pattern = jnp.asarray(_basis(L))[found // PATTERNS], jax.nn.one_hot(found % PATTERNS, PATTERNS)
            return jnp.sum(edges * jnp.sum(by_knot[:, :, None] * by_pattern[:, None], axis=0))

        sides = jnp.stack([config, config[::-1]]), jnp.stack([left, right[::-1]])
        return super().__call__(config) + jax.vmap(side)(self.edges, *sides).sum()

    def changes(self, model: Any, config: Array) -> Array | None:
        if (rest := super().changes(model, config)) is None:
            return None
        left, right = gaps_beside(config)
        both = (jnp.stack([one, other[::-1]]) for one, other in ((config, config), (left, right), (right, left)))
        plain, mirrored = jax.vmap(_changes)(self.edge_energy(), *both)
        return rest + plain + mirrored[::-1]

    def roughness(self) -> Array:
        curves = jnp.pad(self.edges, ((0, 0), (1, 0), (0, 0))).swapaxes(1, 2).reshape(2 * PATTERNS, -1)
        own = jax.vmap(lambda curve: bends(edge_knots(self.L), curve))(curves)
        return jnp.concatenate([super().roughness(), own.ravel()])

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        description, vectors = super().stored()
        return description, vectors | {"edge_energy": (_basis(self.L) @ np.asarray(self.edges, float)).ravel()}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "EdgePotential":
        L = description["L"]
        energy = vectors["edge_energy"][np.arange(2 * L * PATTERNS)].reshape(2, L, PATTERNS)
        return cls.of(
            DomainPotential.restored(description, vectors), jnp.asarray(energy[:, edge_knots(L)[1:].astype(int)])
        )
