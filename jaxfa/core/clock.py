"""How the steps of a propagator stand for time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Clock(NamedTuple):
    """Steps come at `rate`: evenly, as an integrator's do, or at the random moments of a Poisson process."""

    rate: Any
    is_random: bool = False

    def scgf(self, growth: Any) -> Any:
        """G, if the log of the weight grows by this much in a step."""
        expm1 = jnp.expm1 if isinstance(growth, jax.Array) else np.expm1
        return self.rate * (expm1(growth) if self.is_random else growth)

    def growth(self, scgf: Any) -> Any:
        """The inverse of `scgf`."""
        return np.log1p(scgf / self.rate) if self.is_random else scgf / self.rate

    def step_rate(self, scgf: Any) -> Any:
        """Steps in a unit of time along the biased trajectories. If they come at random, the bias selects them too."""
        return self.rate + scgf if self.is_random else self.rate
