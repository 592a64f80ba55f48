"""The symmetries of a ring, acting on configurations packed into integers: spin i is bit i."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

# A code and the number of a symmetry operation must fit together in 63 bits.
_LABEL_BITS = 7
MAX_PACKED_SITES = 63 - _LABEL_BITS


def mirrored(codes: np.ndarray, width: int) -> np.ndarray:
    """`codes` with the order of their `width` bits reversed."""
    result = np.zeros_like(codes)
    for site in range(width):
        result |= ((codes >> site) & 1) << (width - 1 - site)
    return result


def rotated(codes: np.ndarray, shift: int, L: int) -> np.ndarray:
    """`codes` with spin i moved to site i + `shift`, for 0 ≤ `shift` < L."""
    return ((codes & ((1 << (L - shift)) - 1)) << shift) | (codes >> (L - shift))


@dataclasses.dataclass(frozen=True)
class RingGroup:
    """A group of operations on L sites. Number g mirrors the ring if g ≥ L, then rotates it by g mod L."""

    L: int
    elements: tuple[int, ...] = (0,)

    @functools.cached_property
    def product(self) -> np.ndarray:
        """`product[g, h]` is the operation "h, then g", for all 2L operations."""
        mirror, shift = np.divmod(np.arange(2 * self.L), self.L)
        shifts = (shift[:, None] + (1 - 2 * mirror[:, None]) * shift) % self.L
        return (shifts + self.L * (mirror[:, None] ^ mirror)).astype(np.uint8)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of each of the 2L operations."""
        return self.product.argmin(axis=1).astype(np.uint8)

    def rotations(self) -> "RingGroup":
        """The subgroup without mirrors."""
        return RingGroup(self.L, tuple(g for g in self.elements if g < self.L))

    def generated_by(self, generators: np.ndarray) -> "RingGroup":
        """The smallest group that holds `generators`."""
        elements = np.union1d(generators, 0)
        while len(grown := np.unique(self.product[np.ix_(elements, elements)])) > len(elements):
            elements = grown
        return RingGroup(self.L, tuple(elements.tolist()))

    def images(self, codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each operation, and what it makes of `codes`."""
        mirror = mirrored(codes, self.L) if self.elements[-1] >= self.L else codes
        for g in self.elements:
            yield g, rotated(mirror if g >= self.L else codes, g % self.L, self.L)

    def canonical(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least image of each code, which stands for its orbit, and an operation that gives it."""
        best = codes << _LABEL_BITS
        for g, image in self.images(codes):
            np.minimum(best, (image << _LABEL_BITS) | g, out=best)
        return best >> _LABEL_BITS, (best & (2**_LABEL_BITS - 1)).astype(np.uint8)


def is_mirror_symmetric(
    flips: tuple[tuple[int, ...], ...], rates: np.ndarray, increments: np.ndarray, integrand: np.ndarray
) -> bool:
    """Whether a rule, given as tables over all windows, has the same dynamics and observable in a mirror."""
    reach = (len(rates).bit_length() - 1) // 2
    moves = np.stack([rates, np.where(rates > 0, increments, 0)], axis=-1)
    unpaired = list(range(len(flips)))
    for kind, offsets in enumerate(flips):
        for other in unpaired:
            # The mirror image of a move may belong to another site: an exchange on bond (0, 1) becomes
            # one on bond (-1, 0).
            shift = -max(offsets) - min(flips[other])
            same_spins = {-offset for offset in offsets} == {offset + shift for offset in flips[other]}
            if same_spins and _mirror_images(moves[:, kind], moves[:, other], shift):
                unpaired.remove(other)
                break
        else:
            return False
    return any(_mirror_images(integrand, integrand, shift) for shift in range(-2 * reach, 2 * reach + 1))


def _mirror_images(first: np.ndarray, second: np.ndarray, shift: int) -> bool:
    """Whether table `first` at site 0 always equals table `second` at site `shift` of the mirrored ring."""
    codes = mirrored(np.arange(len(first)), len(first).bit_length() - 1)
    codes = codes >> shift if shift >= 0 else (codes << -shift) % len(first)
    # Spins outside the overlap of the two windows are read as 0. Comparing both ways round proves that
    # neither table depends on them.
    pairs = ((first, second[codes]), (second, first[codes]))
    return all(np.allclose(a, b, rtol=4 * np.finfo(float).eps, atol=0) for a, b in pairs)
