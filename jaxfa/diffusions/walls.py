"""Telling a barrier, which noise can pass however high it is, from a wall, which it cannot."""

import numpy as np

from jaxfa.diffusions.checks import RUNAWAY, terms_at
from jaxfa.diffusions.model import Equation

POINTS, SPIKES = 4096, 8  # on the whole way, and those among them that are looked at more closely
ZOOMS, CLOSER = 6, 32  # times, and points each time


def is_open(equation: Equation, start: np.ndarray, end: np.ndarray, widths: np.ndarray) -> bool:
    """Whether x can get from `start` to `end`. A pole in the drift is a wall, and so is a zero of the noise.

    Any way past a wall meets it, so the straight one is tried. A pole is a spike that keeps growing as it is
    approached, unlike a jump or a narrow bump.
    """
    is_noisy = (usual := np.abs(terms_at(equation, start[None]).noise[0])) > 0

    def heights(shares: np.ndarray) -> np.ndarray:
        drift, noise, *_ = terms_at(equation, start + shares[..., None] * (end - start))
        quiet = np.max(usual[is_noisy] / np.abs(noise[..., is_noisy]), axis=-1, initial=1)
        return np.stack([np.max(np.abs(drift) / np.where(widths, widths, np.inf), axis=-1), quiet])

    shares = np.geomspace(RUNAWAY**-2, 1, POINTS)
    if not np.isfinite(found := heights(shares)).all():
        return False
    for kind, height in enumerate(found[: 1 if "noise" in equation.constants else 2]):
        spikes = np.nan_to_num(-np.diff(height, 2) / height[1:-1], posinf=0)
        places = np.argsort(spikes)[-SPIKES:]
        low, high, tops = shares[places], shares[places + 2], []
        for _ in range(ZOOMS):
            near = np.linspace(low, high, CLOSER).T
            tops.append((closer := heights(near)[kind]).max(axis=1))
            centres, spacing = near[np.arange(SPIKES), closer.argmax(axis=1)], (high - low) / (CLOSER - 1)
            low, high = centres - spacing, centres + spacing
        if not np.all(tops[-1] <= 2 * tops[-3]):
            return False
    return True
