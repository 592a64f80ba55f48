"""Particles: their forces against sums in NumPy, and their runs against exact many-body results."""

import dataclasses
import math

import ase.io
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxfa
from jaxfa.core.propagator import Clones
from jaxfa.diffusions.particles import neighbours
from jaxfa.diffusions.particles.control import ParticlePotential
from jaxfa.plotting.particles import pair_correlation
from jaxfa.runs.trajectory import Trajectory
from jaxfa.systems import system_of
from tests.commands import call, spawn, wait
from tests.statistics import assert_agrees, assert_mean, assert_within

KEY = jax.random.key(0)


class Soft(jaxfa.Particles):
    """Harmonic discs or spheres that are all pushed along axis 0. A is their total displacement along it."""

    particles: int = 64
    box: tuple = (12.0, 12.0)
    push: float = 0.8
    temperature: float = 0.7
    mobility: float = 1.3
    cutoff: float = 1.0

    def pair_energy(self, r, a, b):
        return 3 * (1 - r) ** 2

    def driving(self, frame):
        return self.push * jnp.eye(1, len(self.box))

    def increments(self, frame):
        return jnp.eye(1, len(self.box))


class Opposed(Soft):
    """Half are pushed each way, and A is the entropy that this produces."""

    def driving(self, frame):
        return self.push * jnp.eye(1, 2) * (-1) ** jnp.arange(self.particles)[:, None]

    def increments(self, frame):
        return self.driving(frame) / (self.mobility * self.temperature)


class Cooled(Soft):
    """At s = 1, G = 0 and the trajectories are in equilibrium at 1/T + 2 gamma."""

    gamma: float = 0.25
    push: float = 0.0

    def increments(self, frame):
        return 0.0

    def integrand(self, frame):
        heat = self.temperature * self.gamma
        return self.mobility * (self.gamma * (1 + heat) * jnp.sum(frame.forces**2) - heat * frame.laplacian)


def distances(model, positions):
    separations = positions[:, None] - positions
    separations = separations - np.array(model.box) * (separations / np.array(model.box)).round()
    return separations, ((separations**2).sum(axis=-1) + 99 * np.eye(len(positions))) ** 0.5


def soft_energy(config):
    return 1.5 * jnp.sum(jnp.maximum(1 - distances(Soft(), config)[1], 0) ** 2)


def jiggled(model, count, amount):
    configs = np.array(jax.vmap(model.initial)(jax.random.split(KEY, count)))
    return configs + amount * np.random.default_rng(0).uniform(-1, 1, configs.shape).astype(np.float32)


@pytest.mark.parametrize(
    "model", [Soft(), Soft(200, (9.0, 30.0)), Soft(300, (8.0, 8.0, 7.0))], ids=["all pairs", "cells", "cells in 3d"]
)
def test_a_list_holds_every_pair_within_reach_and_gives_the_forces_of_all_pairs(model):
    forces, configs = system_of(model).forces, jiggled(model, 3, 20.0)
    geometry, state = forces.geometry, jnp.asarray(configs.T)

    @jax.jit
    def listed(state):
        found = neighbours.refreshed(geometry, neighbours.no_neighbours(geometry, state), state)
        return found.counts, forces.motion(state, found).velocities

    counts, velocities = listed(state)
    for config, count, velocity in zip(configs, counts.T, velocities.T, strict=True):
        separations, r = distances(model, config.astype(float))
        assert np.array_equal(count, (r < geometry.reach).sum(axis=1))
        expected = model.mobility * np.sum((6 * np.maximum(1 - r, 0) / r)[..., None] * separations, axis=1)
        assert velocity == approx(expected + np.array(model.driving(None)), abs=2e-3)


def test_the_mixture_has_the_energy_and_the_effective_potential_of_its_definition():
    model = jaxfa.LennardJones(150, temperature=0.7)
    config, kinds = jiggled(model, 1, 0.05)[0], (np.arange(150) % 5 == 4) * 1
    separations, r = distances(model, config.astype(float))
    depth, sigma = (np.array(x)[kinds[:, None] + kinds] for x in ([1, 1.5, 0.5], [1, 0.8, 0.88]))
    depth, x = 4 * depth * (r < 2.5 * sigma), (sigma / r) ** 6
    forces = np.sum((depth * (12 * x**2 - 6 * x) / r**2)[..., None] * separations, axis=1)
    expected = {
        "energy": np.sum(depth * (x**2 - x - 2.5**-12 + 2.5**-6)) / 2,
        "effective-potential": np.sum(forces**2) / 2.8 - np.sum(depth * (132 * x**2 - 30 * x) / r**2) / 2,
    }
    for name, value in expected.items():
        system = system_of(dataclasses.replace(model, observable=name))
        assert eqx.filter_jit(system.forces.alone)(config).integrand.item() == approx(value, 1e-4)


def test_the_control_is_invariant_and_its_fast_gradient_is_its_gradient():
    model, rng = jaxfa.ActiveDiscs(12), np.random.default_rng(0)
    system, config = system_of(model), jnp.asarray(jiggled(model, 1, 0.1)[0])
    control = ParticlePotential(system.forces.geometry, rng.normal(size=99))
    value, state = jax.jit(lambda x: control(x)), config.T[..., None]
    assert value(config[rng.permutation(12)] + jnp.array([1.3, -7.1, 2.0])) == approx(float(value(config)), 1e-4)
    pairs = jax.jit(lambda: system.forces.motion(state, None, slope=control.pair_slope).gradient)()
    fast = jax.jit(lambda: control.collective_gradient(state).at[:2].add(pairs)[..., 0].T)()
    assert np.abs(pairs).max() > 0.1 and np.array(fast) == approx(np.array(jax.jit(jax.grad(value))(config)), abs=2e-3)


def test_free_discs_have_the_displacements_of_their_definition():
    class Ghosts(jaxfa.ActiveDiscs):
        def pair_energy(self, r, a, b):
            return 0 * r

    model, time = Ghosts(4, density=1e-3, persistence=0.7), 1.0
    system, start = system_of(model, step=0.001), jnp.tile(jnp.array([28.0, 28.0, 0.0]), (2000, 4, 1))
    start, propagator = start.at[:, :, 1].add(jnp.arange(4)), system.propagator(jnp.zeros(()), None)
    moved = jax.jit(lambda x: propagator.propagate(KEY, Clones(x, *jnp.zeros((2, 2000))), jnp.array(1000.0), None))
    end = moved(start.T).clones
    shifts, memory = (end.state.T - start)[..., :2].reshape(-1, 2), 0.7 * -math.expm1(-time / 0.7)
    assert_mean(shifts, [memory, 0])
    assert_mean((shifts**2).sum(axis=1), 4 * time / 2.1 + 2 * 0.7 * (time - memory))
    assert_mean((end.observable - 4 * time) ** 2, 4 * 2 * time / 2.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("active-discs", "--set: active-discs needs particles=VALUE"),
        ("active-discs --set particles=1", "--set: particles"),
        ("active-discs --set particles=10 density=-1", "--set: density"),
        ("active-discs --set particles=10 --observable energy", "--observable: must be work"),
        ("active-discs --set particles=10 --L 4", "--L: belongs to lattices"),
        ("active-discs --set particles=40 density=3", "overlap at the start"),
        ("active-discs --set particles=10 --step 0.1", "--step: 0.1 is so long"),
        ("active-discs --set particles=10 --measure structure-factor", "--measure: structure_factor has no meaning"),
        ("lennard-jones --set particles=100 temperature=1", "less than twice the cut-off"),
    ],
)
def test_bad_options_are_refused(options, cause):
    done = call(f"run --s 0.1 --model {options}")
    assert done.status == 2 and cause in done.err and not done.out


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"pair_energy": lambda self, r, a, b: jnp.sqrt(r - 0.5)}, "pair_energy or its force is not finite at r = 0.5"),
        ({"pair_energy": lambda self, r, a, b: a * r, "species": np.arange(64) % 2}, "are exchanged"),
        ({"driving": lambda self, frame: jnp.log(-frame.positions)}, "the driving is not finite"),
        ({"driving": lambda self, frame: jnp.ones(3)}, "driving or increments"),
        ({"initial": lambda self, key: jnp.zeros((64, 3))}, r"must give shape \(64, 2\)"),
        ({"propulsion": 1.0}, "needs a rotational_diffusion"),
        ({"species": (0, 1)}, "for each of 64 particles"),
    ],
)
def test_a_faulty_model_is_refused(members, cause):
    with pytest.raises(jaxfa.ModelError, match=cause):
        jaxfa.estimate(type("Faulty", (Soft,), members)(), 0.1, key=KEY)


def test_a_trajectory_is_drawn_and_opens_in_ase(tmp_path):
    model = jaxfa.ActiveDiscs(30)
    configs = np.random.default_rng(0).uniform(0, model.box[0], (200, 30, 3))
    path = Trajectory(np.arange(200) / 4, configs)
    jaxfa.save_trajectory(tmp_path / "a.xyz", model, path)
    atoms = ase.io.read(tmp_path / "a.xyz", 3)
    assert atoms.info["time"] == 0.75 and atoms.positions[:, :2] == approx(configs[3, :, :2], abs=1e-7)
    assert atoms.arrays["direction"][:, 1] == approx(np.sin(configs[3, :, 2]), abs=1e-7)
    assert atoms.cell.lengths()[:2] == approx(model.box) and atoms.pbc.tolist() == [True, True, False]
    with pytest.raises(jaxfa.FileError, match="exists"):
        jaxfa.save_trajectory(tmp_path / "a.xyz", model, path)
    geometry, edges = system_of(model).forces.geometry, np.array([0, 1, 2, 3.0])
    assert_mean([pair_correlation(geometry, config[None], edges, 0, 0) for config in configs], np.ones(3))
    assert np.mean(jaxfa.plot_particles(model, path).axes[1].lines[0].get_ydata()[20:]) == approx(1, abs=0.02)


@pytest.mark.long
def test_a_list_that_overflows_stops_the_run():
    class Collapsing(Soft):
        def driving(self, frame):
            return 20 * jnp.sin(2 * np.pi * frame.positions / 40)

        def pair_energy(self, r, a, b):
            return 0 * r

    system = system_of(model := Collapsing(200, (40.0, 40.0)), step=0.0005)
    system.check(starts := jiggled(model, 8, 0.0))
    clones, propagator = Clones(jnp.asarray(starts.T), *jnp.zeros((2, 8))), system.propagator(jnp.zeros(()), None)
    end = jax.jit(lambda: propagator.propagate(KEY, clones, jnp.array(4000.0), None).clones)()
    assert np.isnan(end.log_weights).all()
    with pytest.raises(jaxfa.RunError, match="^neighbour-overflow"):
        system.check(end.state.T)


@pytest.mark.long
def test_an_unstable_step_gives_no_energy():
    with pytest.raises((jaxfa.RunError, jaxfa.ModelError), match="time step of 0.0004.*shorter step"):
        jaxfa.estimate(jaxfa.LennardJones(150, 1.0), 0.0, key=KEY, clones=8, time=2, step=0.0004, control="off")


@pytest.mark.long
def test_pair_forces_cancel_in_the_total_displacement(tmp_path):
    model, s = Soft(), 0.3
    result = jaxfa.estimate(model, s, key=KEY, clones=32, time=4, step=0.001)
    spread = model.mobility * model.temperature
    assert_agrees(result, 64 * (spread * s**2 - model.push * s), 64 * (model.push - 2 * spread * s))
    jaxfa.save(tmp_path / "run.nc", result)
    assert eqx.tree_equal(jaxfa.load(tmp_path / "run.nc").control, result.control)
    assert jaxfa.extend(jaxfa.load(tmp_path / "run.nc"), model, time=8).mean_error < result.mean_error


@pytest.mark.long
def test_the_entropy_production_has_the_symmetry_of_gallavotti_and_cohen():
    low, high = jaxfa.scan(Opposed(), [0.2, 0.8], key=KEY, clones=128, time=25, step=0.002, iterations=2)
    assert_within(low.scgf, math.hypot(low.scgf_error, high.scgf_error), high.scgf)
    assert_within(low.mean, math.hypot(low.mean_error, high.mean_error), -high.mean)


class Spring(Soft):
    """Two particles whose distance relaxes at the rate 2 × 1.3 × 2, once they are past their cores."""

    particles: int = 2
    box: tuple = (20.0, 20.0)
    cutoff: float = 5.0

    def pair_energy(self, r, a, b):
        return r**2 + 50 * jnp.maximum(1 - r, 0) ** 2

    def initial(self, key):
        return jnp.array([[1.0, 1.0], [4.0, 1.0]])


def test_the_step_has_weak_order_two():
    model, time, decay = Spring(), 0.16, np.exp(-5.2 * 0.16)
    system, start = system_of(model), model.initial(KEY).T[..., None]

    def distance(normals):
        integrator = system.with_step(time / len(normals)).propagator(0.0, None)
        carry = jax.lax.scan(
            lambda x, normal: (integrator._step(*x, normal)[:2], None), (start, integrator._look(start, None)), normals
        )[0]
        return carry[0][0, 1, 0] - carry[0][0, 0, 0]

    # The map is linear, so its value and its gradient give the mean and the variance.
    found = [jax.jit(jax.value_and_grad(distance))(jnp.zeros((steps, 2, 2, 1))) for steps in (8, 16)]
    moments = np.array([(mean, np.sum(gradient**2)) for mean, gradient in found])
    biases = moments - [3 * decay, 4 * 1.3 * 0.7 / (2 * 5.2) * (1 - decay**2)]
    assert np.log2(biases[0] / biases[1]) == approx(2, abs=0.25)


@pytest.mark.long
def test_a_bias_that_cools_has_g_zero_and_the_energy_of_the_lower_temperature():
    options = {"key": KEY, "clones": 64, "time": 24, "step": 0.001, "measure": soft_energy}
    result = jaxfa.estimate(Cooled(), 1.0, iterations=4, **options)
    cold = jaxfa.estimate(Cooled(temperature=1 / (1 / 0.7 + 0.5)), 0.0, **options).averages["soft_energy"]
    value, error = result.averages["soft_energy"]
    assert abs(result.scgf) < 4 * result.scgf_error < 0.1 * abs(result.mean)
    assert_within(value, math.hypot(error, cold.error), cold.value)


@pytest.mark.long
def test_ten_active_discs_match_the_published_value_on_two_devices(tmp_path):
    line = "run --model Active-Discs --set particles=10 --s -0.25 --clones 32 --time 300 --step 0.003 --devices 2"
    done = wait(spawn(f"{line} --json --out {tmp_path}/a.nc"))
    assert done.status == 0, done.err
    assert_within(done.rows[0]["scgf"], math.hypot(done.rows[0]["scgf_error"], 0.01), 1.154)
    assert call(f"extend {tmp_path}/a.nc --time 50 --json").rows[0]["jumps"] > done.rows[0]["jumps"]


def test_no_start_of_a_dense_mixture_is_compressed():
    system = system_of(jaxfa.LennardJones(150, 1.0))
    slab, own = (system.forces.alone(system.start(KEY, jnp.asarray(extent))).integrand for extent in (0.0, 1.0))
    assert slab == approx(own) and own < 0
