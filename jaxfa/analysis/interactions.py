"""The effective interactions between up spins that a learned control describes."""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxfa.core.control import Control
from jaxfa.errors import SettingError, require_integer


class Couplings(NamedTuple):
    """U = A Σ n_i + J12 Σ n_i n_{i+1} + J13 n_{i-1} n_{i+1} + C n_{i-1} n_i n_{i+1} on three sites (S70)."""

    A: float
    J12: float
    J13: float
    C: float


def _energies(control: Control, L: int, up_sites: Iterable[Iterable[int]]) -> np.ndarray:
    if not callable(control):
        raise SettingError("control", f"must be a potential, such as a result's control, not {control!r}")
    if getattr(control, "L", L) != L:
        raise SettingError("L", f"must be that of the control, not {L}")
    configs = np.array([np.isin(np.arange(L), list(sites)) for sites in up_sites], np.int32)
    return np.asarray(jax.vmap(control)(jax.numpy.asarray(configs)), float)


def couplings(control: Control, L: int) -> Couplings:
    """The couplings of S70, for three neighbouring spins among down spins.

    The empty ring is excluded, so one more spin is up on the far side. A window control does not feel it if
    L ≥ 2d + 4. Under a domain control, A includes the cost of splitting the empty domain.

    >>> from jaxfa import WindowPotential
    >>> couplings(WindowPotential(jax.numpy.array([0.0, 2.0, 0.0, 1.5])), L=10)
    Couplings(A=2.0, J12=-0.5, J13=0.0, C=0.0)
    """
    far = require_integer("L", L, 6, sys.maxsize) // 2 + 1
    patterns = [(), (0,), (1,), (2,), (0, 1), (1, 2), (0, 2), (0, 1, 2)]
    none, left, middle, right, left_pair, right_pair, ends, three = _energies(
        control, L, (p + (far,) for p in patterns)
    )
    return Couplings(
        A=float(middle - none),
        J12=float((left_pair + right_pair - left - right) / 2 - middle + none),
        J13=float(ends - left - right + none),
        C=float(three - left_pair - right_pair - ends + left + middle + right - none),
    )


def pair_potential(control: Control, L: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances 1 … L/2, and U of two up spins that far apart, relative to the farthest. Below 0 they attract."""
    distances = np.arange(1, require_integer("L", L, 3, sys.maxsize) // 2 + 1)
    energies = _energies(control, L, ((0, distance) for distance in distances.tolist()))
    return distances, energies - energies[-1]
