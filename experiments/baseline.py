"""Building and running gillespie.c, the C program that the benchmark compares with."""

import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path

INTERVAL = 10
RANGE = 4


@functools.cache
def _built() -> tuple[tempfile.TemporaryDirectory, Path]:
    folder = tempfile.TemporaryDirectory()
    program, source = Path(folder.name) / "gillespie", Path(__file__).with_name("gillespie.c")
    subprocess.run([os.environ.get("CC", "cc"), "-O3", "-march=native", source, "-o", program, "-lm"], check=True)
    return folder, program


def gillespie(L: int, sL: float, clones: int, time: float, seed: int = 0) -> dict[str, float]:
    """`scgf`, `flips` and `seconds` of one run of the FA ring at c = 0.3."""
    arguments = map(str, (_built()[1], L, 0.3, sL / L, RANGE, clones, time, INTERVAL, seed))
    return json.loads(subprocess.run(list(arguments), check=True, capture_output=True).stdout)
