"""How and where JAX compiles: options for XLA, and float64 on the CPU."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


def jit_with(options: Mapping[str, Any]) -> Callable[[Callable], Callable]:
    """A decorator like `eqx.filter_jit`, with those of the compiler `options` that XLA accepts.

    They are internal to XLA, so any release may drop one. Asking starts a backend, and waits for the first call.
    """

    def decorate(function: Callable) -> Callable:
        @functools.cache
        def jitted() -> Callable:
            accepted = {name: value for name, value in options.items() if _is_accepted(name, value)}
            keywords: dict[str, Any] = {"compiler_options": accepted or None}
            return eqx.filter_jit(function, **keywords)

        return functools.wraps(function)(lambda *args, **kwargs: jitted()(*args, **kwargs))

    return decorate


# For code that runs only a few times, where optimising would cost more than it saves.
jit_unoptimised = jit_with({"xla_backend_optimization_level": 0})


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
