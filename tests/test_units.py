"""A change of the units of length, time and A rescales every result, and a change of origin does nothing."""

import math

import ase.io
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import jaxfa
from jaxfa import exact
from jaxfa.runs.trajectory import Trajectory
from tests.statistics import SIGMAS, assert_agrees, assert_within

KEY = jax.random.key(0)


class Hopper(jaxfa.Model):
    """A spin flips up at rate 2 and down at rate 3. A counts the flips up, and the time spent up."""

    length: float
    time: float
    amount: float

    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return (2.0 + config) / self.time

    def apply(self, config, move):
        return 1 - config

    def increments(self, config):
        return self.amount * (1 - config)

    def integrand(self, config):
        return self.amount / self.time * config[0]

    @staticmethod
    def scgf(s):
        return np.linalg.eigvals([[-2, 2 * math.exp(-s)], [3, -3 - s]]).max()


class Spins(jaxfa.LatticeModel):
    """Four independent ones, on a lattice."""

    length: float
    time: float
    amount: float

    def initial(self, key):
        return jnp.zeros(4, int)

    def moves(self, site):
        return [jaxfa.Move((2.0 + site.state) / self.time, 1 - site.state, increment=self.amount * (1 - site.state))]

    def local_integrand(self, site):
        return self.amount / self.time * site.state

    @staticmethod
    def scgf(s):
        return 4 * Hopper.scgf(s)


class Trap(jaxfa.Diffusion):
    """A bead on a spring, and A is the time integral of its squared distance from the centre."""

    length: float
    time: float
    amount: float
    centre: float = 0.0

    def initial(self, key):
        return jnp.full(1, self.centre)

    def drift(self, x):
        return -(x - self.centre) / self.time

    def noise(self, x):
        return self.length * (2 / self.time) ** 0.5

    def integrand(self, x):
        return (x[0] - self.centre) ** 2 * (self.amount / self.length**2 / self.time)

    @staticmethod
    def scgf(s):
        return (1 - math.sqrt(1 + 4 * s)) / 2


class Heavy(Trap):
    """The bead has a mass, so its coordinates have different units. A is the time integral of its distance."""

    def initial(self, key):
        return jnp.array([self.centre, 0])

    def drift(self, x):
        return jnp.array([x[1], -(x[0] - self.centre) / self.time**2 - x[1] / self.time])

    def noise(self, x):
        return jnp.array([0, self.length * (2 / self.time**3) ** 0.5])

    def integrand(self, x):
        return (x[0] - self.centre) * self.amount / self.length / self.time

    @staticmethod
    def scgf(s):
        return s**2


class Colloids(jaxfa.Particles):
    """Two soft discs, whose unit of energy is that of A. A is the time integral of their energy."""

    length: float
    time: float
    amount: float
    particles = 2
    box = property(lambda self: (2.0 * self.length, 3.5 * self.length))
    cutoff = property(lambda self: self.length)
    temperature = property(lambda self: self.amount)
    mobility = property(lambda self: self.length**2 / self.time / self.amount)

    def pair_energy(self, r, a, b):
        return 5 * self.temperature * (1 - r / self.length) ** 2

    def integrand(self, frame):
        return frame.energy / self.time


def mean_energy():
    def inside(power):
        return integrate.quad(lambda r: 2 * np.pi * r * (u := 5 * (1 - r) ** 2) ** power * np.exp(-u), 0, 1)[0]

    return inside(1) / (inside(0) + 7 - np.pi)


def drawn(count):
    """Factors from 1e-21 to 1e12: SI units for a colloid, both ends, and then some at random."""
    found = [(1e-8, 2.4e-6, 4.1e-21), (1e-21, 1e12, 1e-21), (1e12, 1e-21, 1e12)]
    return found + (10 ** np.random.default_rng(0).uniform(-21, 12, (count, 3))).tolist()


def made(kind, *units):
    return kind(jaxfa.Lattice(4), *units) if kind is Spins else kind(*units)


def derivatives(kind, s, step=1e-3):
    low, middle, high = (kind.scgf(s + shift) for shift in (-step, 0, step))
    return middle, (low - high) / (2 * step), (low - 2 * middle + high) / step**2


def reduced(found, time, amount, suffix=""):
    names = "scgf", "mean", "variance"
    return np.array([getattr(found, name + suffix) * time / amount**power for power, name in enumerate(names)])


@pytest.mark.parametrize("kind", [Hopper, Spins, Trap, pytest.param(Heavy, marks=pytest.mark.long)])
@pytest.mark.parametrize("units", drawn(2), ids=str)
def test_an_exact_solution_scales(kind, units):
    solution = exact.solve(made(kind, *units), 0.5 / units[2])
    assert reduced(solution, *units[1:]) == approx(derivatives(kind, 0.5), rel=3e-5)


def scaled_run(kind, units, s=0.5, time=400, control=None):
    """The values and their errors, in reduced units."""
    options = {"key": KEY, "clones": 100, "time": time * units[1], "control": control, "progress": False}
    result = jaxfa.estimate(made(kind, *units), s / units[2], **options)
    assert control or not result.warnings
    return reduced(result, *units[1:]), reduced(result, *units[1:], "_error")


@pytest.mark.parametrize(
    ("kind", "units"),
    [
        pytest.param(
            kind, units, marks=[pytest.mark.long] * (number > 0 or kind is not Hopper), id=f"{kind.__name__}-{number}"
        )
        for kind in (Hopper, Spins, Trap, Heavy)
        for number, units in enumerate(drawn(2))
    ],
)
def test_a_run_scales(kind, units):
    """The default's errors are next to round-off here, and scatter widely. Those of plain cloning are steady."""
    default, plain, usual = (
        scaled_run(kind, units),
        *(scaled_run(kind, each, time=4000, control="off") for each in (units, (1.0, 1.0, 1.0))),
    )
    for value, error, expected in zip(*default, derivatives(kind, 0.5), strict=True):
        assert_within(value, math.hypot(error, 1e-6), expected)
    assert_within(plain[0][0], plain[1][0], kind.scgf(0.5))
    assert np.all(np.abs(plain[0] - derivatives(kind, 0.5)) < SIGMAS * plain[1])
    # The bar of G'' grows steeply with the lag, so in fixed units too it differs fivefold from one key to another.
    assert np.all(np.abs(np.log(plain[1] / usual[1])) < np.log([3, 3, 10]))
    assert np.all(default[1] < usual[1] * 10**0.5)  # in equal time


@pytest.mark.long
@pytest.mark.parametrize("units", drawn(2), ids=str)
def test_a_run_of_particles_scales(units):
    values, errors = scaled_run(Colloids, units, s=0.0, time=40)
    assert_within(values[1], errors[1], mean_energy())
    assert mean_energy() == approx(0.108219, abs=1e-6)


@pytest.mark.parametrize("kind", [Trap, pytest.param(Heavy, marks=pytest.mark.long)])
@pytest.mark.parametrize("centre", [1e7, -3e4])
def test_the_origin_changes_no_exact_solution(kind, centre):
    s = 2.0 if kind is Trap else 0.5  # with inertia, a stronger bias needs a grid that takes minutes at any origin
    assert reduced(exact.solve(kind(1.0, 1.0, 1.0, centre), s), 1, 1) == approx(derivatives(kind, s), rel=3e-5)


@pytest.mark.long
@pytest.mark.parametrize("kind", [Trap, Heavy])
@pytest.mark.parametrize("centre", [1e7, -3e4])
def test_the_origin_changes_no_run(kind, centre):
    result = jaxfa.estimate(kind(1.0, 1.0, 1.0, centre), 2.0, key=KEY, clones=100, time=400, progress=False)
    assert_agrees(result, *derivatives(kind, 2.0))


def test_an_origin_that_float64_cannot_follow_is_refused():
    with pytest.raises(jaxfa.ModelError, match="shift its origin"):
        jaxfa.estimate(Trap(1.0, 1.0, 1.0, 1e14), 2.0, key=KEY)


def test_the_limit_on_the_field_goes_by_the_increments():
    with pytest.raises(jaxfa.SettingError, match=r"\|s\| ≤ 0.02, not 0.03"):
        jaxfa.estimate(Hopper(1.0, 1.0, 1000.0), 0.03, key=KEY)


def test_a_file_in_tiny_units_is_whole_and_goes_on_only_with_its_own_model(tmp_path):
    def square(config):
        return 1e-50 * config[0]

    model, seen = Hopper(1.0, 2.4e-6, 4.1e-21), []
    options = {"key": KEY, "clones": 100, "time": 1e-3, "measure": square, "progress": False}
    (result,) = jaxfa.scan(model, [0.5 / model.amount], on_result=lambda _: seen.append(jnp.zeros(1).dtype), **options)
    assert result.settings["dtype"] == "float64" and seen == [np.float32] == [jnp.zeros(1).dtype]
    jaxfa.save(tmp_path / "run.nc", result)
    longer = jaxfa.extend(jaxfa.load(tmp_path / "run.nc"), model, time=3e-3, measure=square, progress=False)
    assert_within(*longer.averages["square"], exact.solve(model, result.s).averages(square)["square"])
    assert longer.series["measuring.tally.rows"] > result.series["measuring.tally.rows"]
    with pytest.raises(jaxfa.SettingError, match="computes different values"):
        jaxfa.extend(result, model, time=3e-3, measure={"square": lambda config: 2e-50 * config[0]})


def test_a_trajectory_in_metres_keeps_its_digits(tmp_path):
    configs = np.random.default_rng(0).uniform(0, 2e-8, (3, 2, 2))
    jaxfa.save_trajectory(tmp_path / "a.xyz", Colloids(1e-8, 1e-9, 4e-21), Trajectory(np.arange(3) * 1e-12, configs))
    atoms = ase.io.read(tmp_path / "a.xyz", 2)
    assert atoms.positions[:, :2].tolist() == configs[2].tolist() and atoms.info["time"] == 2e-12
    assert atoms.cell.lengths()[:2] == approx([2e-8, 3.5e-8], rel=1e-12, abs=0)
