"""Compiling code that runs only a few times."""

from typing import Any

import equinox as eqx

# Optimising such code would cost more than it saves.
_QUICK: dict[str, Any] = {"compiler_options": {"xla_backend_optimization_level": 0}}
jit_unoptimised = eqx.filter_jit(**_QUICK)
