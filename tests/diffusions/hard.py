"""Diffusions with high barriers, jumps in their functions or no steady state, and a solver of the tests' own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxfa


class Line(jaxfa.Diffusion):
    """One coordinate with the drift -x, unit noise and A = ∫ x dt. Each function also takes a NumPy array of points."""

    ends = -8, 8

    def initial(self, key):
        return jnp.zeros(1)

    def drift(self, x):
        return -x

    def noise(self, x):
        return 1.0

    def integrand(self, x):
        return x

    def scgf(self, s, width=5e-4):
        """By finite volumes between reflecting ends. Any jump of a function must lie on the edge of a cell."""
        cells = round(np.diff(self.ends)[0] / width)
        middles = np.linspace(*self.ends, 2 * cells + 1)[1::2]
        with jax.enable_x64():
            drift, noise, integrand = (
                0 * middles + np.asarray(f(middles)) for f in (self.drift, self.noise, self.integrand)
            )
        rises = width * (drift / noise**2)[1:] + width * (drift / noise**2)[:-1]
        up, down = (
            noise[part] ** 2 / 2 / width**2 * np.exp(sign * rises / 2)
            for part, sign in ((slice(-1), 1), (slice(1, None), -1))
        )
        diagonal = -np.r_[up, 0] - np.r_[0, down] - s * integrand
        return linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(up * down), "i", (cells - 1, cells - 1))[0]


def truth(model, s):
    """G and the mean."""
    return model.scgf(s) * (s != 0), (model.scgf(s - 1e-3) - model.scgf(s + 1e-3)) / 2e-3


class Well(Line):
    """A barrier of 125 times the temperature."""

    ends = -1.6, 1.6

    def initial(self, key):
        return jnp.ones(1)

    def drift(self, x):
        return x - x**3

    def noise(self, x):
        return math.sqrt(2 * 0.002)


class Magnet(Well):
    """Forty of those, warmer, and each drawn to their mean."""

    def initial(self, key):
        return jnp.ones(40)

    def drift(self, x):
        return x - x**3 + (x.mean() - x)

    def noise(self, x):
        return 0.2

    def integrand(self, x):
        return x.sum()


class FarParabola(Line):
    """A second well lies a hundred widths off, behind a cusp. A is the time spent in it, and has no slope."""

    def drift(self, x):
        return jnp.where(x < 40, -x, 3 * (70 - x))

    def integrand(self, x):
        return jnp.where(x > 40, 1.0, 0.0)


class Cycle(jaxfa.Diffusion):
    """The start is a stable focus. Far outside it lies a stable cycle, on which A, the angle, grows at the rate 2."""

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        square = x @ x
        return -(square - 1) * (square - 4) / 4 * x + square / 2 * jnp.array([-x[1], x[0]])

    def noise(self, x):
        return 0.01

    def integrand(self, x):
        return x @ x / 2


class Bump(Line):
    """A grows quickly near x = 6, where the drift never takes x, and only the bias can hold it."""

    ends = -6, 10

    def integrand(self, x):
        return 30 * jnp.exp(-((x - 6) ** 2))


class Radial(Line):
    """A weak pole at 0 is a wall, and beyond it lies a mirror image of the well that x can never reach."""

    ends = 0, 8

    def initial(self, key):
        return jnp.ones(1)

    def drift(self, x):
        return 8 / x - x


class Logistic(Well):
    """Noise that vanishes at 0 is a wall too."""

    def noise(self, x):
        return 0.1 * x


class Side(Line):
    """A is the time spent between 0, where x starts, and `top`."""

    top: float = 9.0

    def integrand(self, x):
        return jnp.where((x > 0) & (x < self.top), 1.0, 0.0)


class Friction(Line):
    """A drift that jumps, and an integrand with a corner."""

    ends = -12, 12

    def drift(self, x):
        return -jnp.sign(x - 0.3)

    def integrand(self, x):
        return jnp.abs(x + 0.6)


class Layers(Line):
    """Two materials on a ring, and A is the time spent in the slower. By symmetry, half of the ring will do."""

    box = (2.0,)
    ends = 0.5, 1.5

    def initial(self, key):
        return jnp.full(1, 0.5)

    def drift(self, x):
        return 0.0

    def noise(self, x):
        return jnp.where(x % 2 < 1, 1.0, 2.0)

    def integrand(self, x):
        return jnp.where(x % 2 < 1, 1.0, 0.0)


class Step(Line):
    """A trap with stronger noise on one side, which no comparison gives away."""

    def noise(self, x):
        return 1.25 + 0.5 * jnp.tanh(1e6 * (x - 0.25))


class Staircase(Line):
    """Noise that rises in several steps."""

    def noise(self, x):
        return 0.8 + 0.3 * jnp.floor(jnp.clip(2 * x, -1, 2))


class Gate(jaxfa.Diffusion):
    """A free particle on a ring, of which a third counts its displacement threefold. So A is about the displacement."""

    box = (3.0,)

    def initial(self, key):
        return jnp.zeros(1)

    def drift(self, x):
        return 0.7

    def noise(self, x):
        return 1.0

    def increments(self, x):
        return jnp.where((x - 0.123) % 3 < 1, 3.0, 0.0)

    def scgf(self, s):
        return s**2 / 2 - 0.7 * s


class Strip(jaxfa.Diffusion):
    """Two springs, and A is the time for which the first is beyond ½."""

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        return -x

    def noise(self, x):
        return 1.0

    def integrand(self, x):
        return jnp.where(x[0] > 0.5, 1.0, 0.0)


class Root(Line):
    """G = 1 - √(1 + 2s)."""

    def initial(self, key):
        return jnp.ones(1)

    def drift(self, x):
        return 1 - x

    def noise(self, x):
        return jnp.sqrt(jnp.maximum(x, 0.0))

    def scgf(self, s):
        return 1 - math.sqrt(1 + 2 * s)


class Interface(jaxfa.Diffusion):
    """That of O'Connell and Yor, with A its mean height. exp(h) obeys a linear equation, so G(-1) = 1/8."""

    def initial(self, key):
        return jnp.zeros(32)

    def drift(self, h):
        return jnp.exp(jnp.roll(h, 1) - h) - 1

    def noise(self, h):
        return 0.5

    def increments(self, h):
        return 1 / 32


class Protocol(jaxfa.Diffusion):
    """A trap stiffens once, by a clock that never wraps. With two `turns` it is soft again at the end."""

    turns: int = 1

    def initial(self, key):
        return jnp.array([jax.random.normal(key), 0.0])

    def stiffness(self, t):
        return 1 + 3 * jnp.sin(self.turns * jnp.pi / 2 * jnp.clip(t, 0, 1)) ** 2

    def drift(self, x):
        return jnp.array([-self.stiffness(x[1]) * x[0], 1.0])

    def noise(self, x):
        return jnp.array([2**0.5, 0.0])

    def integrand(self, x):
        return jax.grad(self.stiffness)(x[1]) * x[0] ** 2 / 2


class Dragged(Protocol):
    """A trap that moves for ever has a steady state, though both of its coordinates drift."""

    def drift(self, x):
        return jnp.array([0.8 * x[1] - x[0], 1.0])

    def integrand(self, x):
        return 0.8 * (0.8 * x[1] - x[0])


class Springs(jaxfa.Diffusion):
    count: int

    def initial(self, key):
        return jnp.zeros(self.count)

    def drift(self, x):
        return -x

    def noise(self, x):
        return math.sqrt(2)

    def integrand(self, x):
        return (x**2).sum()

    def scgf(self, s):
        return self.count * (1 - math.sqrt(1 + 4 * s)) / 2


class Notches(Line):
    """Five deep wells on a ring. The first lies across the edge of the box."""

    box = (2 * math.pi,)
    ends = 3.3, 4.2  # round the well that wins at s > 0

    def drift(self, x):
        return -jnp.sin(5 * x)

    def noise(self, x):
        return 0.05

    def integrand(self, x):
        return jnp.cos(x - 0.3)
