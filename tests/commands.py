"""Running the command line in tests, in this process or in a new one."""

import contextlib
import io
import json
import os
import shlex
import subprocess
import sys
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

import jaxfa
from jaxfa.cli import main
from jaxfa.runs.engine import Engine
from jaxfa.runs.settings import resolve
from jaxfa.systems import system_of

# One shape for nearly all runs, because each new shape is compiled afresh.
MODEL = jaxfa.FredricksonAndersen(L=10, c=0.3)
OPTIONS = {"control": "window", "d": 2, "clones": 100, "iterations": 2, "time": 50}
RUN = "run --L 10 " + " ".join(f"--{name} {value}" for name, value in OPTIONS.items())


def small_scan(s, **changes):
    return jaxfa.scan(MODEL, s, **{"key": jax.random.key(0), "progress": False} | OPTIONS | changes)


def engine_for(model, s, control, clones=100, **options):
    settings = resolve(system_of(model), clones=clones, control=control, **options)
    return Engine(settings, s, np.array([0, 1], np.uint32), Mesh(np.array(jax.devices()[:1]), ("clones",)))


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return [json.loads(line, parse_constant=refuse) for line in self.out.splitlines()]


def call(line):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(shlex.split(line))
    return Finished(status, out.getvalue(), err.getvalue())


def spawn(line, cache=None, program=("-m", "jaxfa"), stdout=subprocess.PIPE):
    """Start a new process. Those with the same `cache` folder share their compiled code."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    if cache is not None:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    arguments = [sys.executable, *program, *shlex.split(line)]
    return subprocess.Popen(arguments, stdout=stdout, stderr=subprocess.PIPE, text=True, env=environment)


def wait(process):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    return Finished(process.returncode, out, err)
