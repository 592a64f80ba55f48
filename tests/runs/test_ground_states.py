"""Ground states, against matrices built from Pauli matrices."""

import dataclasses
import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

import jaxfa
from jaxfa import Lattice, exact
from tests.commands import call
from tests.statistics import assert_within

PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[-1, 0], [0, 1]]}


def lowest(shape, field=None, bonds=None):
    """The energy and <n_0 n_1> of the Ising model with this field, or else of the Heisenberg model, with open sides."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    ends = [(np.delete(numbers, -1, axis).flat, np.delete(numbers, 0, axis).flat) for axis in range(len(shape))]
    bonds = bonds or [pair for first, second in ends for pair in zip(first, second, strict=True)]

    def product(letter, *sites):
        factors = (sparse.csr_array(PAULI[letter] if i in sites else np.eye(2)) for i in numbers.flat)
        return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), factors).real

    spins = np.array([product("Z", i).diagonal() for i in numbers.flat])
    if field is None:
        kept = np.flatnonzero(spins.sum(axis=0) == 0)
        matrix, spins = sum(product(letter, *bond) for bond in bonds for letter in "XYZ")[kept][:, kept], spins[:, kept]
    else:
        matrix = -sum(product("Z", *bond) for bond in bonds) - field * sum(product("X", i) for i in numbers.flat)
    energies, states = linalg.eigh(matrix.toarray(), subset_by_index=(0, 0))
    return energies[0], states[:, 0] ** 2 @ ((1 + spins[0]) * (1 + spins[1]) / 4)


def pair(config):
    return config.ravel()[0] * config.ravel()[1]


@pytest.mark.parametrize("shape", [(2, 3), pytest.param((3, 4), marks=pytest.mark.long)])
@pytest.mark.parametrize(("options", "field"), [("ising --field -1.7", -1.7), ("Heisenberg", None)])
def test_the_exact_method_is_a_dense_diagonalisation(shape, options, field):
    line = f"ground-state --method exact --hamiltonian {options} --shape {shape[0]} {shape[1]} --open --json"
    assert call(line).rows == [
        {"energy": pytest.approx(lowest(shape, field)[0], abs=1e-9), "energy_error": 0, "warnings": []}
    ]


@pytest.mark.long
def test_a_graph_has_each_bond_once():
    star = jaxfa.Heisenberg(Lattice.from_neighbours([[1, 2, 3], [0], [0], [0]]))
    assert exact.ground_state(star).energy == pytest.approx(lowest((4,), None, [(0, 1), (0, 2), (0, 3)])[0])


@pytest.mark.parametrize("field", [1.7, None])
@pytest.mark.long
def test_cloning_gives_the_energy_and_the_expectation_values(field, tmp_path):
    lattice, (energy, expected) = Lattice((2, 3), open=True), lowest((2, 3), field)
    hamiltonian = jaxfa.Heisenberg(lattice) if field is None else jaxfa.TransverseIsing(lattice, field)
    found = jaxfa.ground_state(hamiltonian, key=jax.random.key(0), clones=100, time=50, error=5e-4, measure=pair)
    assert_within(found.energy, found.energy_error, energy)
    assert_within(*found.averages["pair"], expected)
    assert found.energy_error <= 5e-4 and not found.warnings
    jaxfa.save(tmp_path / "ground.nc", found)
    assert jaxfa.load(tmp_path / "ground.nc").energy == found.energy
    for text in (repr(found), call(f"show {tmp_path}/ground.nc").out):
        assert "energy" in text and "scgf" not in text and "G " not in text and "s =" not in text
    assert jaxfa.extend(found, time=10, measure=pair).settings["time"] == pytest.approx(found.settings["time"] + 10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("heisenberg --shape 3 4", "--shape: .*sign problem"),
        ("heisenberg --shape 3 3 --open", "--shape: .*even number"),
        ("heisenberg --L 4 --field 1", "--field: belongs to ising"),
        ("ising --L 4", "--field: is required"),
        ("ising --L 4 --field 0", "--field: must not be 0"),
        ("ising --L 4 --field 1 --method exact --max-seconds 3", "--max-seconds: belongs to --method cloning"),
    ],
)
def test_bad_input_is_refused_with_its_reason(options, cause):
    done = call(f"ground-state --hamiltonian {options}")
    assert done.status == 2 and re.search(cause, done.err)


class Flips(jaxfa.Hamiltonian):
    elements: jax.Array

    def initial(self, key):
        return jnp.zeros(self.lattice.shape, int)

    def diagonal(self, site):
        return 0.0

    def off_diagonal(self, site):
        return [jaxfa.Element(self.elements[site.state], 1 - site.state)]


@pytest.mark.parametrize(("elements", "cause"), [([1.0, 1.0], "sign problem"), ([-1.0, -2.0], "must be symmetric")])
@pytest.mark.long
def test_a_hamiltonian_that_cloning_cannot_solve_is_refused(elements, cause):
    with pytest.raises(jaxfa.ModelError, match=cause):
        jaxfa.ground_state(Flips(Lattice(3), jnp.array(elements)), key=jax.random.key(0))


@pytest.mark.long
def test_a_wide_magnetisation_is_learned_with_no_trap_beyond_it():
    # Near its critical field. The reference is DMRG's estimate, from VarBench.
    found = jaxfa.ground_state(
        jaxfa.TransverseIsing(Lattice((20, 20), open=True), 3.0), key=jax.random.key(0), error=0.025
    )
    assert_within(found.energy, np.hypot(found.energy_error, 0.008), -1272.788)
    assert not found.warnings


@pytest.mark.long
def test_the_classical_state_within_an_antiferromagnet_is_no_second_phase():
    # The seconds run out before the replicas of that state have been made, which leaves them as noisy as they can be.
    hamiltonian = jaxfa.Heisenberg(jaxfa.Lattice((10, 10), open=True))
    found = jaxfa.ground_state(hamiltonian, key=jax.random.key(0), error=0.0075, max_seconds=60, progress=False)
    assert_within(found.energy, found.energy_error, -251.462)
    assert found.energy_error < 0.2 and "two-phases" not in dict(found.warnings)


def test_a_ground_state_does_not_miss_the_derivatives_of_g():
    found = jaxfa.load(Path(__file__).parents[1] / "files" / "5483d58" / "ground.nc")[0]
    settings = found.settings | {"withheld values": ["variance", "profile"]}
    assert dataclasses.replace(found, settings=settings).withheld == ("profile",)
