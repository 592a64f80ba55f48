"""Models on which cloning goes wrong unless it looks out for it."""

import jax
import jax.numpy as jnp

import jaxfa


class SlowSwitch(jaxfa.Model):
    """One spin flips at rate 1 or 3, as set by a second that hardly ever flips. Both start in the slow setting."""

    max_rate: float = 3.0

    def initial(self, key):
        return jnp.zeros(2, int)

    def rates(self, config):
        return jnp.stack([1.0 + 2 * config[1], 1e-7])

    def apply(self, config, move):
        return config ^ (jnp.arange(2) == move)


class LeakyContact(jaxfa.RingModel):
    """The contact process, with a faint source. It starts full, and under a small bias the empty ring wins."""

    L: int = 14

    def initial(self, key):
        return jnp.ones(self.L, int)

    def local_rates(self, window):
        return jnp.where(window[1] == 1, 1.0, 3.0 * (window[0] + window[2]) + 0.001)


class ConfinedContact(LeakyContact):
    def confined(self, key, extent):
        return (jnp.arange(self.L) < extent * self.L).astype(int)


class ThreePhases(jaxfa.RingModel):
    """The dynamics settles into alternating spins. All up is stiller yet, but a single down spin spreads fast."""

    L: int = 8

    def initial(self, key):
        return jax.random.randint(key, (self.L,), 0, 2)

    def local_rates(self, window):
        return jnp.array([[[71, 5.9], [0.3, 93]], [[0.1, 1.9], [0.16, 0.89]]])[*window]

    def local_increments(self, window):
        return jnp.array([[[1.0, 0], [1, 1]], [[0, 0], [1, -1]]])[*window]
