"""Keeping compiled code from one command to the next."""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

from jaxfa.cli.shelf import Shelf, processor
from jaxfa.compilation import Compiled

UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def _repair_on_warning(folder: Path) -> None:
    """JAX writes an entry in place, so a kill can truncate it. It then warns at every start, and never replaces it."""
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (unreadable := re.match(UNREADABLE, str(message))):
            return show(message, *details, **more)
        # The warning names only the function. JAX compiles it next, and writes the entry that it finds missing.
        try:
            for entry in folder.glob(f"{glob.escape(unreadable[1])}-*-cache"):
                entry.unlink(missing_ok=True)
        except OSError:
            show(message, *details, **more)

    warnings.filterwarnings("always", UNREADABLE)
    warnings.showwarning = repair


def keep_compiled_code(distributed: bool = False) -> None:
    """Use the user's cache folder, unless JAX's own variables name another or turn the cache off."""
    # GPUs share the work of tuning a program as they compile it, and would wait for a host that found it in a cache.
    if distributed:
        jax.config.update("jax_enable_compilation_cache", False)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    # A run loses nothing but time if there is no home, or it cannot be written.
    with contextlib.suppress(OSError, RuntimeError):
        if not (folder := jax.config.values["jax_compilation_cache_dir"]):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxfa", processor())
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _repair_on_warning(Path(folder))
            Compiled.shelf = Shelf(Path(folder))
