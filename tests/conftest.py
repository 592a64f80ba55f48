"""Short runs spend most of their time compiling, so all processes of a test run share their compiled code."""

import os
import tempfile

import jax
import pytest

# These compile many small programs and run each only briefly, so optimising them would take most of their time.
BRIEF = ("jaxfa/cloning", "jaxfa/jumps/models", "tests/jumps", "tests/interface")
BRIEF += ("tests/learning/test_rules.py", "tests/core/test_population.py")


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
