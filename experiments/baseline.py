"""Building and running gillespie.c and discs.c, the C programs that the benchmarks compare with."""

import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path

INTERVAL = 10
RANGE = 4


@functools.cache
def _built(name: str, *flags: str) -> tuple[tempfile.TemporaryDirectory, Path]:
    folder = tempfile.TemporaryDirectory()
    program, source = Path(folder.name) / name, Path(__file__).with_name(f"{name}.c")
    compiler = os.environ.get("CC", "cc"), "-O3", "-march=native", *flags
    subprocess.run([*compiler, source, "-o", program, "-lm"], check=True)
    return folder, program


def _output(*arguments: object) -> dict[str, float]:
    return json.loads(subprocess.run(list(map(str, arguments)), check=True, capture_output=True).stdout)


def gillespie(L: int, sL: float, clones: int, time: float, seed: int = 0) -> dict[str, float]:
    """`scgf`, `flips` and `seconds` of one run of the FA ring at c = 0.3."""
    return _output(_built("gillespie")[1], L, 0.3, sL / L, RANGE, clones, time, INTERVAL, seed)


def discs(particles: int, s: float, clones: int, time: float) -> dict[str, float]:
    """`scgf` per particle, `particle_steps` and `seconds` of standard cloning of active discs, at a step of 0.001."""
    return _output(_built("discs", "-ffast-math", f"-DN={particles}")[1], s, clones, time, 0.001, 1)
