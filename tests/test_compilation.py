import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfa
from jaxfa import compilation
from jaxfa.core.fusion import CPU_OPTIONS
from jaxfa.interface import lattice, transition
from tests.commands import spawn, wait


@pytest.mark.parametrize("refused", [{"xla_no_such_option": 1}, {"xla_cpu_prefer_vector_width": "wide"}])
@pytest.mark.parametrize("accepted", [{}, {"xla_backend_optimization_level": 0}])
def test_only_the_options_that_xla_accepts_reach_it(refused, accepted, monkeypatch):
    given, filter_jit = [], compilation.eqx.filter_jit
    monkeypatch.setattr("equinox.filter_jit", lambda f, **keywords: given.append(keywords) or filter_jit(f, **keywords))
    repeat = compilation.Compiled(lambda x, times: jnp.tile(x, times), refused | accepted)
    assert repeat(np.arange(2), 2).tolist() == [0, 1, 0, 1]
    assert given == [{"compiler_options": accepted | compilation.REPRODUCIBLE}]
    assert given[0]["compiler_options"]["xla_gpu_deterministic_ops"]


@pytest.mark.parametrize(("chosen", "used"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_a_matrix_product_has_full_precision_unless_the_user_chose_another(chosen, used):
    with jax.default_matmul_precision(chosen):
        text = compilation.Compiled(lambda x: x @ x).lower(np.eye(3)).as_text()
    assert f"precision = [{used}, {used}]" in text


def placement():
    return jax.config.jax_default_device, jax.config.jax_enable_x64


def test_the_exact_solver_computes_on_the_cpu():
    seen = set()

    class Watched(jaxfa.East):
        def local_rates(self, window):
            seen.add(placement())
            return super().local_rates(window)

    model = Watched(6)
    seen.clear()
    solution = jaxfa.exact.solve(model, 0.1)
    jaxfa.exact.bias_coefficient(solution, lambda config: seen.add(placement()) or 0.1 * config.sum())
    assert seen == {(jax.devices("cpu")[0], True)}


@pytest.mark.parametrize("module, name", [(lattice, "steady_state"), (transition, "_susceptibility_and_slope")])
def test_the_interface_solvers_compute_on_the_cpu(module, name, monkeypatch):
    seen, compute = set(), getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: seen.add(placement()) or compute(*arguments))
    jaxfa.interface.solve(0.1, L=10)
    jaxfa.interface.peak(L=10)
    assert seen == {(jax.devices("cpu")[0], True)}


def test_without_a_cpu_backend_float64_stays_on_the_default_device(monkeypatch):
    def absent(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", absent)
    with compilation.float64_on_cpu():
        assert placement() == (None, True)


def test_this_jaxlib_knows_every_option_that_has_no_known_end():
    for name, value in (compilation.jit_unoptimised(abs).options | CPU_OPTIONS).items():
        assert compilation._is_accepted(name, value) or name in compilation.SOON_COMPILED, name


SUMS = """
import numpy as np
from jaxfa.compilation import Compiled

a = np.random.default_rng(0).normal(size=(40_000, 60)).astype(np.float32)
sums = Compiled(lambda a: [(a * a).sum(), a.sum(axis=0), a.reshape(3, -1).sum(axis=1), a.T @ a, a[:, 0] @ a])
print([part.tolist() for part in sums(a)])
"""
RESULTS = """
import jax, jaxfa

ring, square = jaxfa.FredricksonAndersen(64), jaxfa.LatticeFA(jaxfa.Lattice((8, 8)))
for model in (ring, square):
    result = jaxfa.estimate(model, -0.1, key=jax.random.key(0), time=50, measure=["profile"], progress=False)
    print(result.scgf, result.mean, result.averages["profile"].value.tolist())
"""


@pytest.mark.parametrize("code", [SUMS, pytest.param(RESULTS, marks=pytest.mark.long)], ids=["sums", "results"])
def test_the_threads_of_xla_change_no_bit(code, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    found = []
    for threads in ("1", "8"):
        monkeypatch.setenv("PJRT_NPROC", threads)
        found.append(wait(spawn("", program=("-c", code))))
    assert found[0].status == 0 and found[0].out and found[0][:2] == found[1][:2]
