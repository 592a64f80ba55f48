"""Models with a given start, and models that change in time."""

import jax
import jax.numpy as jnp

import jaxfa


class Step(jaxfa.Model):
    """A TASEP between walls that starts full on the left. A counts the hops over the middle bond."""

    L: int = 40

    def initial(self, key):
        return (jnp.arange(self.L) < self.L // 2).astype(int)

    def rates(self, config):
        return 1.0 * config[:-1] * (1 - config[1:])

    def apply(self, config, move):
        return config.at[move].set(0).at[move + 1].set(1)

    def increments(self, config):
        return 1.0 * (jnp.arange(self.L - 1) == self.L // 2 - 1)


class Quench(jaxfa.LatticeFA):
    """All spins start up."""

    def initial(self, key):
        return jnp.ones(self.lattice.shape, int)


class Switch(jaxfa.Model):
    """A spin flips at this rate, and A counts the flips."""

    rate: float

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return self.rate * jnp.ones(1)

    def apply(self, config, move):
        return 1 - config


class Pulse(jaxfa.Varying):
    """The rate is `usual`, but for a short pulse. A is Poisson, with the mean usual × t + 2 once the pulse is over."""

    usual: float = 0.0

    def at(self, t):
        return Switch(self.usual + 200.0 * (jnp.abs(t - 0.3701) < 0.005))


class Ring(jaxfa.Model):
    phase: float

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        angles = 2 * jnp.pi * (self.phase + (config[0] - jnp.arange(2)) / 3)
        return jnp.exp(jnp.sin(angles[0]) - jnp.cos(angles))

    def apply(self, config, move):
        return (config + 1 - 2 * move) % 3

    def increments(self, config):
        return jnp.array([1.0, -1.0])


class Pump(jaxfa.Varying):
    period: float | None = 2.0

    def at(self, t):
        return Ring(t / 2)


PUMP = 0.1893350, 0.926192, 2.28054  # G, the mean and G'' at s = -0.5, from the Floquet multiplier


class Shaken(jaxfa.Varying):
    """An exclusion process whose hops to the right speed up and slow down."""

    L: int = 8
    period = 2.0

    def at(self, t):
        right = 1 + 0.8 * jnp.sin(jnp.pi * t)
        return jaxfa.Exclusion(self.L, self.L // 2, right=right, left=0.5, observable="current")


class Trap(jaxfa.Diffusion):
    """At unit temperature, from equilibrium. A is the work."""

    stiffness: float
    change: float

    def initial(self, key):
        return jax.random.normal(key, (1,)) / jnp.sqrt(self.stiffness)

    def drift(self, x):
        return -self.stiffness * x

    def noise(self, x):
        return 2**0.5

    def integrand(self, x):
        return self.change * x[0] ** 2 / 2


class Ramp(jaxfa.Varying):
    duration: float = 1.0
    first: float = 1.0
    last: float = 4.0

    def at(self, t):
        change = (self.last - self.first) / self.duration
        return Trap(self.first + change * t, change)


class Sliding(jaxfa.Diffusion):
    shift: float
    box = 2 * jnp.pi

    def initial(self, key):
        return jnp.zeros(1)

    def drift(self, x):
        return jnp.sin(x - self.shift)

    def noise(self, x):
        return 1.0

    def increments(self, x):
        return 1.0


class Wave(jaxfa.Varying):
    period = 2 * jnp.pi

    def at(self, t):
        return Sliding(t)
