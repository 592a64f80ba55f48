"""Small models beyond the built-in ones, written with the public interface."""

import jax
import jax.numpy as jnp

from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.local import LatticeModel, Move
from jaxfa.jumps.models.ring import RingModel


class Queue(Model):
    """`size` independent sites that fill at rate `up` and empty at rate `down`, seen only through their sum.

    The observable is `per_jump` times the activity plus `per_time` times the integral of the sum.
    """

    size: int = 5
    up: float = 0.4
    down: float = 1.1
    per_jump: float = 1.0
    per_time: float = 0.0

    def initial(self, key):
        return jnp.zeros(1, jnp.int32)

    def rates(self, config):
        return jnp.stack([self.up * (self.size - config[0]), self.down * config[0]])

    def apply(self, config, move):
        return config + 1 - 2 * move

    def increments(self, config):
        return jnp.full(2, self.per_jump)

    def integrand(self, config):
        return self.per_time * config[0]

    @property
    def max_rate(self):
        return self.size * max(self.up, self.down)

    @property
    def max_integrand(self):
        return self.size * abs(self.per_time)


class SquareFA(Model):
    """The FA model on a periodic square lattice."""

    side: int
    c: float = 0.3
    max_rate: float = 4.0

    def initial(self, key):
        return jnp.ones((self.side, self.side), jnp.int32)

    def rates(self, config):
        neighbours = sum(jnp.roll(config, step, axis) for step in (-1, 1) for axis in (0, 1))
        return (jnp.where(config == 1, 1 - self.c, self.c) * neighbours).ravel()

    def apply(self, config, move):
        return config ^ (jnp.arange(config.size) == move).reshape(config.shape)

    def log_equilibrium(self, config):
        return config.sum() * jnp.log(self.c / (1 - self.c))


class OpenTASEP(Model):
    """Particles enter, hop right and leave, all at rate 1. The observable counts entries."""

    L: int
    max_rate: float = 1.0

    def initial(self, key):
        return jnp.zeros(self.L, jnp.int32)

    def rates(self, config):
        padded = jnp.pad(config, 1, constant_values=(1, 0))
        return 1.0 * padded[:-1] * (1 - padded[1:])

    def apply(self, config, move):
        sites = jnp.arange(self.L)
        return config + (sites == move) - (sites == move - 1)

    def increments(self, config):
        return 1.0 * (jnp.arange(self.L + 1) == 0)


class TableRing(RingModel):
    """A rule of reach 1, given as tables with a row for each window code."""

    L: int
    start: tuple[int, ...]
    kinds: tuple[tuple[int, ...], ...]
    rate_table: jnp.ndarray
    increment_table: jnp.ndarray
    integrand_table: jnp.ndarray

    @property
    def flips(self):
        return self.kinds

    def initial(self, key):
        return jnp.array(self.start, jnp.int32)

    def local_rates(self, window):
        return jnp.asarray(self.rate_table)[window @ jnp.array([1, 2, 4])]

    def local_increments(self, window):
        return jnp.asarray(self.increment_table)[window @ jnp.array([1, 2, 4])]

    def local_integrand(self, window):
        return jnp.asarray(self.integrand_table)[window @ jnp.array([1, 2, 4])]


class Contact(LatticeModel):
    """The contact process. Infections count once and recoveries twice, and the number infected is integrated."""

    infection: float = 0.7
    absorbing = True

    def initial(self, key):
        return jnp.ones(self.lattice.shape, int)

    def moves(self, site):
        rate = jnp.where(site.state == 1, 1.0, self.infection * site.neighbours.sum())
        return [Move(rate, 1 - site.state, increment=1 + site.state)]

    def local_integrand(self, site):
        return 0.3 * site.state


class Cyclic(LatticeModel):
    """Three labels. A site steps round them at its own rate, or swaps with the neighbour in slot 1."""

    turning: jnp.ndarray
    states = 3
    ordered = False

    def initial(self, key):
        return jax.random.randint(key, self.lattice.shape, 0, 3)

    def moves(self, site):
        after, ahead = (site.state + 1) % 3, site.neighbours[1]
        turn = jnp.asarray(self.turning)[site.index] * (1 + (site.present & (site.neighbours == after)).sum())
        return [Move(turn, after), Move(0.6 * (ahead != site.state), ahead, {1: site.state}, site.state - ahead)]

    def local_integrand(self, site):
        return -0.5 * site.present.sum() * (site.state == 2)
