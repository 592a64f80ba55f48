"""The sums of a run, in a few batches for each of its populations."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfa.core.tally import AMOUNTS, BATCHES, GROWTH, LONGEST, STEPS, Centres, Place, Sums, shapes_of_sums


class Tally(NamedTuple):
    """When its batches are full they are joined in pairs, so it never grows."""

    sums: Sums  # in float64, with a first axis for the population
    centres: Centres
    clones: int  # in one population
    rows: int = 0  # of one population
    batch_rows: int = 1
    events: int = 0
    total: float = 0.0  # what the present clones' lineages have added to A beyond the centre, as a mean over them
    largest: np.ndarray = np.zeros(3)  # as `local_sums` gives it

    @classmethod
    def empty(cls, populations: int, clones: int, centres: Centres, profile: tuple[int, int] | None) -> "Tally":
        shapes = shapes_of_sums(len(centres.amounts), profile)
        return cls(Sums._make(np.zeros((populations, *shape)) for shape in shapes), centres, clones)

    @property
    def populations(self) -> int:
        return len(self.sums.rows)

    @property
    def filled(self) -> Sums:
        """The batches that hold any row."""
        return jax.tree.map(lambda table: table[:, : -(-self.rows // self.batch_rows)], self.sums)

    @property
    def steps(self) -> float:
        """Of all populations together."""
        return float(self.sums.rows[..., STEPS].sum())

    @property
    def growth(self) -> float:
        """The plain mean of the log growth in a step."""
        return float(self.centres.growth + self.sums.rows[..., GROWTH].sum() / self.steps)

    @property
    def amounts(self) -> np.ndarray:
        """The plain means over the clones, before selection has acted on them."""
        return self.centres.amounts + self.sums.rows[..., AMOUNTS:].sum(axis=(0, 1)) / (self.populations * self.rows)

    def with_room(self, rows: int) -> "Tally":
        """With batches long enough to take so many more rows."""
        if self.rows + rows <= BATCHES * self.batch_rows:
            return self
        joined = jax.tree.map(lambda x: np.hstack([x[:, ::2] + x[:, 1::2], np.zeros_like(x[:, ::2])]), self.sums)
        return self._replace(sums=joined, batch_rows=2 * self.batch_rows).with_room(rows)

    def place(self, rows: int, age: int) -> Place:
        age = min(age, LONGEST + age % LONGEST)
        return Place._make(map(np.int32, (rows, age, *divmod(self.rows, self.batch_rows), self.batch_rows)))
