"""Keeping compiled code from one command to the next."""

import contextlib
import hashlib
import os
import platform
from pathlib import Path

import jax


def _processor() -> str:
    """A name for what this processor can do. The nodes of a cluster share a home folder, and may differ in that."""
    features = platform.machine() + platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def keep_compiled_code() -> None:
    """Use the user's cache folder, unless JAX's own variables name another or turn the cache off."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    # A run loses nothing but time if there is no home, or it cannot be written.
    with contextlib.suppress(OSError, RuntimeError):
        if not (folder := jax.config.values["jax_compilation_cache_dir"]):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxfa", _processor())
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
