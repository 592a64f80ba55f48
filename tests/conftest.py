"""Short runs spend most of their time compiling, so all processes of a test run share their compiled code."""

import os
import tempfile

import jax
import pytest

from jaxfa.host.memory import make_room_for_code

# These check formulae in many small programs, which would take long to optimise. Whatever clones or solves is compiled
# as it is for users, since the optimiser may change round-off, or be at fault.
BRIEF = ("jaxfa/jumps/models", "tests/jumps/models", "tests/jumps/controls")


def pytest_addoption(parser):
    parser.addoption("--backend", default="gpu", choices=("cpu", "gpu", "tpu"), help="for tests/test_gpu.py")


def pytest_configure(config):
    # Workers and subprocesses start later, and inherit the environment.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxfa-compiled-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    # Idle BLAS threads spin, and take the core of another worker.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    shortest = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(shortest))


@pytest.fixture(autouse=True)
def optimisation(request):
    brief = request.node.nodeid.startswith(BRIEF) and not request.node.get_closest_marker("long")
    jax.config.update("jax_disable_most_optimizations", brief)


@pytest.fixture(autouse=True)
def room_for_code(request):
    if request.node.get_closest_marker("long"):
        make_room_for_code()
