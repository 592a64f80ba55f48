"""The models of the files in tests/files. A change to them makes those files another model's."""

import jax
import jax.numpy as jnp

import jaxfa

STAR = [[1, 2, 3], [0, 2], [0, 1], [0]]


class Queue(jaxfa.Model):
    """A counts the arrivals, and the time that the queue is busy."""

    rates_given: jax.Array
    max_rate: float = 2.0
    max_integrand: float = 1.0

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return self.rates_given * jnp.stack([config[0] < 3, config[0] > 0])

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.array([1.0, 0.0])

    def integrand(self, config):
        return 1.0 * (config[0] > 0)


def queue(arrivals=0.7):
    return Queue(jnp.array([arrivals, 1.0]))


class Spins(jaxfa.LatticeModel):
    """Free spins with a density of their own at each site, started in equilibrium."""

    c: jax.Array

    def initial(self, key):
        return jax.random.bernoulli(key, self.c).astype(int)

    def moves(self, site):
        c = self.c[site.index]
        return [jaxfa.Move(jnp.where(site.state == 1, 1 - c, c), 1 - site.state)]
