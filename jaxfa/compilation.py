"""How and where JAX compiles: options for XLA, and float64 on the CPU."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.errors import ModelError

PASSES = "xla_disable_hlo_passes"
# No bit may depend on the number of XLA's threads, which follows the cores. The first of these passes cuts loops into
# parts by it. So does YNNPACK with sums, and Eigen with the products that YNNPACK leaves to it, such as those into
# which the second pass has folded a transpose.
REPRODUCIBLE = {
    PASSES: "cpu-parallel-task-assigner,transpose-folding",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_gpu_deterministic_ops": True,
}
# XLA's older code generator for CPUs compiles in half the time. Its loops can be twice as slow.
# Jaxlib 0.12.2 no longer has it, and `Compiled` then leaves the option out.
# The number of parts that it compiles side by side changes the round-off, so that must not follow the cores either.
SOON_COMPILED = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
BRIEF = SOON_COMPILED | {"xla_backend_optimization_level": 1}
NEEDS_A_VALUE = jax.errors.JAXTypeError, jax.errors.JAXIndexError, ModelError  # the last wraps one of the others


def is_key(value: Any) -> bool:
    """Whether `value` is a typed PRNG key, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


def placed(tree: Any) -> Any:
    """`tree` with its arrays on the default device, and free to follow a computation to any other."""
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)) if eqx.is_array(x) and not is_key(x) else x, tree)


class Number(float):
    """A float that compiled code takes as an argument. Any other is a constant, and a new value compiles it again."""


def as_arguments(tree: Any) -> Any:
    """`tree` with an array in place of each `Number`."""
    return jax.tree.map(lambda x: jax.device_put(float(x)) if isinstance(x, Number) else x, tree)


def _at_full_precision(function: Callable) -> Callable:
    """By default a GPU multiplies float32 matrices with 10 bits, and a TPU with 7. A user's own setting stands."""

    @functools.wraps(function)
    def traced(*args: Any) -> Any:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args)

    return traced


class Compiled:
    """A function under `eqx.filter_jit`, with those of the compiler `options` that XLA accepts.

    They are internal to XLA, so any release may drop one. Asking starts a backend, and waits for the first call.
    """

    shelf: ClassVar[Any] = None  # where the command line looks a program up before it is traced

    def __init__(self, function: Callable, options: Mapping[str, Any] | None = None) -> None:
        self.function, self.options = _at_full_precision(function), REPRODUCIBLE | dict(options or {})
        self.need_values: set[Any] = set()
        if options and PASSES in options:
            self.options[PASSES] += f",{REPRODUCIBLE[PASSES]}"

    @functools.cached_property
    def accepted(self) -> Any:
        return {name: value for name, value in self.options.items() if _is_accepted(name, value)} or None

    @functools.cached_property
    def jitted(self) -> Any:
        keywords: dict[str, Any] = {"compiler_options": self.accepted}
        return eqx.filter_jit(self.function, **keywords)

    def suited(self, is_brief: bool) -> "Compiled":
        """For a job that takes less time than compiling it, the same function with a quicker compilation."""
        return self._brief if is_brief else self

    @functools.cached_property
    def _brief(self) -> "Compiled":
        found = Compiled(self.function)
        found.options = self.options | BRIEF
        return found

    def _traced(self, use: Callable[[tuple], Any], args: tuple) -> Any:
        """With each `Number` as an argument, unless this function needs the value of one while it is traced."""
        leaves, structure = jax.tree.flatten(args)
        if not any(isinstance(x, Number) for x in leaves):
            return use(args)
        if structure not in self.need_values:
            with contextlib.suppress(*NEEDS_A_VALUE):
                return use(as_arguments(args))
            self.need_values.add(structure)
        return use(args)

    def _shelved(self, args: tuple) -> Any:
        return Compiled.shelf and Compiled.shelf(self, args)

    def __call__(self, *args: Any) -> Any:
        return self._traced(lambda x: (found.compile() if (found := self._shelved(x)) else self.jitted)(*x), args)

    def lower(self, *args: Any) -> Any:
        """The trace for arguments like these. Its `compile` saves the first call that work."""
        return self._traced(lambda x: self._shelved(x) or self.jitted.lower(*x), args)


def jit_unoptimised(function: Callable) -> Compiled:
    """For code that runs only a few times, where optimising would cost more than it saves."""
    return Compiled(function, SOON_COMPILED | {"xla_backend_optimization_level": 0})


@contextlib.contextmanager
def compiling(lowered: Any) -> Iterator[None]:
    """Compile a trace in another thread, since XLA uses one core for that. A failure shows at the first call."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lowered.compile)
        yield


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Compute in float64 on this host's CPU. A TPU only emulates float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # JAX_PLATFORMS leaves the CPU out.
        device = None
    with jax.enable_x64(), jax.default_device(device):
        yield
