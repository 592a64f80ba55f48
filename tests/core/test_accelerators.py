"""What can be checked of the loop on a GPU or a TPU without one: its lowered program, and its schedule on a CPU."""

import re

import chex
import jax
import numpy as np
import pytest

from jaxfa import ActiveDiscs, FredricksonAndersen, Lattice, LatticeFA, LennardJones
from jaxfa.compilation import placed
from jaxfa.core.population import Population
from jaxfa.core.rows import Schedule, follow
from jaxfa.systems import system_of
from tests.diffusions.models import Washboard
from tests.jumps.models.examples import SquareFA

KEY, CLONES, SITES = jax.random.key(0), 404, 37
KERNELS = {
    "window": (FredricksonAndersen(SITES), "window"),
    "domain": (FredricksonAndersen(SITES), "domain"),
    "edge": (FredricksonAndersen(SITES), "edge"),
    "packed": (LatticeFA(Lattice((16, 16))), "off"),
    "lattice": (LatticeFA(Lattice(SITES)), "pair"),
    "patch": (LatticeFA(Lattice((32, 32))), "pair"),
    "array": (SquareFA(5), "array"),
    "general": (SquareFA(5), "off"),
    "diffusion": (Washboard(), None),
    "neighbour lists": (ActiveDiscs(200), None),
    "all pairs": (LennardJones(150, 1.0), None),
}


def loop(kernel, clones, steps):
    """A function that runs the loop, and is traced afresh."""
    model, name = KERNELS[kernel]
    system = system_of(model)
    system, control = placed((system, system.control(name, None)))

    def run(key):
        configs = jax.vmap(system.start, (0, None))(jax.random.split(key, clones), np.nan)
        start = Population(configs, np.zeros(clones, np.float32))
        return follow(system, np.float32(0.1), control, start, key, Schedule(1, steps).as_arrays(), 1).last

    return jax.jit(run)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_loop_has_no_float64_no_callback_and_nothing_serial_in_clones_or_sites(kernel, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = loop(kernel, CLONES, 100).trace(KEY)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "f32" in text and "f64" not in text and "callback" not in text
        # To keep the order of its sums, a GPU would make such a scatter one entry at a time.
        for scatter in re.findall(r'"stablehlo.scatter"(.*?)stablehlo.return', text, re.DOTALL):
            assert "unique_indices = true" in scatter or not re.search(r"stablehlo.add .*f32", scatter)
        lengths = set(re.findall(r"cond \{\s+%\w+ = stablehlo.constant dense<(\d+)>", text))
        assert not lengths & {str(CLONES), str(SITES)}
        assert lengths or kernel == "neighbour lists"


@pytest.mark.long
@pytest.mark.parametrize("kernel", ["diffusion", "all pairs"])
def test_batches_of_steps_move_the_clones_as_single_steps_do(kernel, monkeypatch):
    single = loop(kernel, 4, 37)(KEY)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chex.assert_trees_all_close(loop(kernel, 4, 37)(KEY), single, atol=1e-3)
