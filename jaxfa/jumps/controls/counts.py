"""A control for a few counts, such as molecules or the lengths of queues."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Potential, Vectors, flatten
from jaxfa.core.fusion import look_up
from jaxfa.errors import SettingError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.exploration import Exploration
from jaxfa.jumps.models.validation import check_shapes

MOST_KNOTS, ALL_KNOTS = 32, 256  # for one entry, and for all together
FEW_ENTRIES = 12  # up to which every pair has a term
BEYOND = 4  # times the range that was seen, which the splines of unbounded counts cover


class CountPotential(Potential):
    """U = Σ_i [a_i n_i + φ_i(n_i)] + Σ_{i<j} J_ij p(n_i, n_j), which is linear in its parameters.

    The first term is exact for any network whose rates are linear. Each φ is a quadratic spline in √n, so its knots are
    about as far apart as a count fluctuates. p is the product for small counts, and grows only in proportion to large
    ones. So no term can change a rate by more than a fixed factor.
    """

    kind: ClassVar[str] = "counts"
    layout: ClassVar = {"counts": ("count_parameter", "the parameters of a control of counts, end to end")}
    is_bounded: ClassVar[bool] = False
    slopes: Array
    splines: Array  # [entry, knot]
    pairs: Array
    lows: Any
    spans: Any  # of the splines. An entry with 0 is left out

    @classmethod
    def zero(cls, lows: np.ndarray, spans: np.ndarray) -> "CountPotential":
        size = len(lows)
        knots = min(MOST_KNOTS, ALL_KNOTS // size)
        shapes = size, (size, knots * (knots > 3)), size * (size - 1) // 2 * (size <= FEW_ENTRIES)
        return cls(*map(jnp.zeros, shapes), lows=lows.astype(np.int32), spans=spans.astype(np.int32))

    @classmethod
    def for_exploration(cls, found: Exploration) -> "CountPotential":
        """An entry that drifts is left out: a slope along it would be a bias of its own, and would change G."""
        spans = (found.high - found.low + 1) * (BEYOND if found.is_open else 1) * ~found.drifts
        return cls.zero(found.low.ravel(), spans.ravel())

    def check(self, model: Any) -> None:
        if not isinstance(model, Model) or check_shapes(model)[0].size != len(self.slopes):
            raise SettingError("control", f"this control of counts is for {len(self.slopes)} entries")

    def _counts(self, config: Array) -> Array:
        return jnp.where(self.spans > 0, jnp.ravel(config) - self.lows, 0)

    def _curved(self, counts: Array) -> Array:
        shares, knots = counts / jnp.maximum(self.spans, 1), self.splines.shape[1]
        one, other = (BEYOND * shares[each[: len(self.pairs)]] for each in np.triu_indices(len(counts), 1))
        energy = jnp.sum(self.pairs * one * other / (1 + jnp.abs(one) + jnp.abs(other)))
        if not knots:
            return energy
        place = jnp.sqrt(jnp.clip(shares, 0, 1)) * (knots - 2)
        first = jnp.minimum(place.astype(jnp.int32), knots - 3)
        left, middle, right = (
            look_up(self.splines.ravel(), first + knots * np.arange(len(counts)) + k) for k in range(3)
        )
        part = place - first
        return energy + jnp.sum(middle + ((left - middle) * (1 - part) ** 2 + (right - middle) * part**2) / 2)

    def __call__(self, config: Array) -> Array:
        counts = self._counts(config)
        return jnp.sum(self.slopes * counts) + self._curved(counts)

    def changes(self, model: Model, config: Array) -> Array:
        """The counts are subtracted first, since U of large ones has few digits to spare."""
        moves, before = jnp.arange(model.rates(config).size, dtype=jnp.int32), self._counts(config)
        after = jax.vmap(lambda move: self._counts(model.apply(config, move)))(moves)
        return jnp.sum(self.slopes * (after - before), axis=1) + (jax.vmap(self._curved)(after) - self._curved(before))

    def roughness(self) -> Array:
        return jnp.concatenate([jnp.diff(self.splines).ravel(), self.pairs]) / 4

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        ranges = {"lows": np.asarray(self.lows).tolist(), "spans": np.asarray(self.spans).tolist()}
        return ranges, {"counts": np.asarray(flatten(self)[0], float)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "CountPotential":
        zeros, build = flatten(cls.zero(np.array(description["lows"]), np.array(description["spans"])))
        return build(jnp.asarray(vectors["counts"][: len(zeros)]))
