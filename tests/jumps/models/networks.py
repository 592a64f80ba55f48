"""Plain models with no bounds: reaction networks, and others with counts."""

import jax.numpy as jnp
import numpy as np

import jaxfa


class Births(jaxfa.Model):
    """Births at rate 10 and deaths at rate n. A is `per_birth` times the births, plus `per_time` times ∫ n dt."""

    per_birth: jnp.ndarray = 0.0
    per_time: jnp.ndarray = 0.0

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.stack([10.0, config[0]])

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.stack([self.per_birth, 0.0])

    def integrand(self, config):
        return self.per_time * config[0]


COUNTED, TIMED = Births(np.array(1.0), np.array(0.0)), Births(np.array(0.0), np.array(1.0))


class Gene(jaxfa.Model):
    """Messengers M and proteins P, with A = ∫ P dt."""

    k: float = 2.0
    gamma: float = 1.0
    rho: float = 3.0
    delta: float = 0.5

    def initial(self, key):
        return jnp.zeros(2, int)

    def rates(self, config):
        return jnp.stack([self.k, self.gamma * config[0], self.rho * config[0], self.delta * config[1]])

    def apply(self, config, move):
        return config + jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[move]

    def increments(self, config):
        return jnp.zeros(4)

    def integrand(self, config):
        return config[1].astype(float)

    def scgf(self, s):
        return self.k * (self.gamma / (self.gamma + self.rho * s / (self.delta + s)) - 1)


class Schloegl(jaxfa.Model):
    """2X ⇌ 3X and ∅ ⇌ X, with steady states near n = volume/2 and 3 volume. A is ∫ n dt."""

    volume: float = 20.0

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        n, v = config[0].astype(float), self.volume
        return jnp.stack([5 * n * (n - 1) / v, n * (n - 1) * (n - 2) / v**2, 2.25 * v, 6.75 * n])

    def apply(self, config, move):
        return config + 1 - 2 * (move % 2)

    def increments(self, config):
        return jnp.zeros(4)

    def integrand(self, config):
        return config[0].astype(float)


class Brusselator(jaxfa.Model):
    """∅ ⇌ X, ∅ ⇌ Y and 2X + Y ⇌ 3X, by mass action in a volume of 10."""

    def initial(self, key):
        return jnp.array([10, 10])

    def rates(self, config):
        x, y = config * 1.0
        return jnp.stack([1.0, x, 3.0, 0.01 * y, x * (x - 1) * y / 100, 0.1 * x * (x - 1) * (x - 2) / 100])

    def apply(self, config, move):
        return config + jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1]])[move]


class Walker(jaxfa.Model):
    """A current on the endless line, whose rates alternate from site to site."""

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.where(config[0] % 2, jnp.array([1.0, 0.3]), jnp.array([0.2, 0.7]))

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.array([1.0, -1.0])

    def scgf(self, s):
        tilts = np.exp([-s, s])
        return np.linalg.eigvals([[-0.9, tilts @ [0.2, 0.7]], [tilts @ [1.0, 0.3], -1.3]]).max()


class Server(jaxfa.Model):
    """A queue with no limit. A counts arrivals, and departures at half their worth."""

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.stack([0.6, 1.0 * (config[0] > 0)])

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.array([1.0, -0.5])


def random_chain(seed, states, two_way=False):
    """A ring with three further jumps out of each state, whose rates span two decades."""
    rng, rates = np.random.default_rng(seed), np.zeros((states, states))
    for steps in (1, *rng.integers(1, states, (3, states))):
        rates[np.arange(states), (np.arange(states) + steps) % states] = 1
    return (rates + two_way * rates.T > 0) * 10 ** rng.uniform(-1, 1, rates.shape)
