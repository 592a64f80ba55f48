"""The models of tests/reference/diffusions.csv, and some with answers in closed form."""

import math

import jax.numpy as jnp

import jaxfa


class Washboard(jaxfa.Diffusion):
    force: float = 1.0
    depth: float = 1.5
    diffusivity: float = 0.5
    box = (2 * math.pi,)

    def initial(self, key):
        return jnp.zeros(1)

    def drift(self, x):
        return self.force + self.depth * jnp.sin(x)

    def noise(self, x):
        return math.sqrt(2 * self.diffusivity)

    def increments(self, x):
        return jnp.ones(1)


class HeavyWashboard(Washboard):
    mass: float = 1.0
    box = (2 * math.pi, math.inf)

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        return jnp.array([x[1], (self.force + self.depth * jnp.sin(x[0]) - x[1]) / self.mass])

    def noise(self, x):
        return jnp.array([0, math.sqrt(2 * self.diffusivity) / self.mass])

    def increments(self, x):
        return jnp.array([1.0, 0.0])


class Quartic(jaxfa.Diffusion):
    diffusivity: float = 1.0

    def initial(self, key):
        return jnp.zeros(1)

    def drift(self, x):
        return -(x**3)

    def noise(self, x):
        return math.sqrt(2 * self.diffusivity)

    def integrand(self, x):
        return x[0] * (x[0] + 1)


class DoubleWell(Quartic):
    tilt: float = 0.05

    def initial(self, key):
        return jnp.ones(1)

    def drift(self, x):
        return x - x**3 + self.tilt

    def integrand(self, x):
        return x[0]


class Gyrator(jaxfa.Diffusion):
    turning: float = 1.0

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        return -x + self.turning * self.increments(x)

    def noise(self, x):
        return math.sqrt(2)

    def increments(self, x):
        return jnp.array([-x[1], x[0]])


class Chain(jaxfa.Diffusion):
    beads: int = 20
    hot: float = 2.0
    cold: float = 1.0

    def initial(self, key):
        return jnp.zeros(self.beads)

    def drift(self, x):
        padded = jnp.pad(x, 1)
        return padded[2:] + padded[:-2] - 2 * x

    def noise(self, x):
        return jnp.sqrt(2 * jnp.linspace(self.hot, self.cold, self.beads))

    def increments(self, x):
        padded = jnp.pad(x, 1)
        return padded[2:] - padded[:-2]


class Pumped(jaxfa.Diffusion):
    depth: float = 1.0
    diffusivity: float = 0.5
    speed: float = 1.0

    @property
    def box(self):
        return 2 * math.pi, 2 * math.pi / self.speed

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        return jnp.array([self.depth * jnp.sin(x[0] - self.speed * x[1]), 1])

    def noise(self, x):
        return jnp.array([math.sqrt(2 * self.diffusivity), 0])

    def increments(self, x):
        return jnp.array([1.0, 0.0])


class Spring(jaxfa.Diffusion):
    """A is the integral of x²."""

    stiffness: float = 1.3
    diffusivity: float = 0.7

    def initial(self, key):
        return jnp.zeros(1)

    def drift(self, x):
        return -self.stiffness * x

    def noise(self, x):
        return math.sqrt(2 * self.diffusivity)

    def integrand(self, x):
        return x[0] ** 2

    def scgf(self, s):
        return (self.stiffness - math.sqrt(self.stiffness**2 + 4 * self.diffusivity * s)) / 2

    def mean(self, s):
        return self.diffusivity / (self.stiffness - 2 * self.scgf(s))

    def variance(self, s):
        return 2 * self.mean(s) ** 3 / self.diffusivity

    def finite_time(self, s, time):
        k, rate = self.stiffness, self.stiffness - 2 * self.scgf(s)
        factor = math.cosh(rate * time) + (k + 2 * self.diffusivity * s / k) / rate * math.sinh(rate * time)
        return (k - math.log(factor) / time) / 2


class Rough(jaxfa.Diffusion):
    """All that spoils a scheme's order: noises that do not commute, and a current with a varying curl."""

    box = (2 * math.pi, 2 * math.pi)

    def initial(self, key):
        return jnp.zeros(2)

    def drift(self, x):
        return jnp.array([0.7 + jnp.sin(x[1]), 0.8 * jnp.cos(x[0]) - 0.4 * jnp.sin(x[1])])

    def noise(self, x):
        return jnp.array([1.1 + 0.5 * jnp.cos(x[0] + x[1]), 0.9 + 0.4 * jnp.sin(x[0])])

    def increments(self, x):
        return jnp.array([0.5 + jnp.sin(x[1]), jnp.cos(x[0] - x[1])])

    def integrand(self, x):
        return 0.6 * jnp.cos(x[0])


def named(row):
    return f"{row['model']}-{row['parameters'].replace(' ', '-')}-s={row['s']}"


def model_of(row):
    """The model of a row of diffusions.csv."""
    fields = {name: float(value) for name, value in (pair.split("=") for pair in row["parameters"].split())}
    kinds = {"washboard": HeavyWashboard if "mass" in fields else Washboard, "quartic": Quartic, "chain": Chain}
    kinds |= {"double-well": DoubleWell, "gyrator": Gyrator, "pumped": Pumped}
    return kinds[row["model"]](**{name: int(x) if name == "beads" else x for name, x in fields.items()})
