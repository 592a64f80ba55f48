"""Breadth-first search for the states of a ring model, up to rotations and mirrors."""

import dataclasses
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxfa.compilation import jit_unoptimised
from jaxfa.jumps.exact.limits import require_memory, require_room
from jaxfa.jumps.exact.space import Graph, Space
from jaxfa.jumps.exact.symmetry import MAX_PACKED_SITES, RingGroup, is_mirror_symmetric, rotated
from jaxfa.jumps.models.ring import RingModel, all_windows

# States expanded at once: few enough that their jumps stay in the processor's cache.
_CHUNK = 1024


def _packed(configs: np.ndarray) -> np.ndarray:
    return configs.astype(np.int64) @ (1 << np.arange(configs.shape[-1]))


@dataclasses.dataclass(frozen=True, eq=False)
class RingSpace(Space):
    """Orbits of `group`, with sorted `codes`. A jump's `operation` maps its end to its target's code."""

    group: RingGroup
    codes: np.ndarray
    operation: np.ndarray
    dtype: np.dtype

    def _configs(self, codes: np.ndarray) -> np.ndarray:
        octets = codes.astype("<i8").view(np.uint8).reshape(-1, 8)
        return np.unpackbits(octets, axis=1, count=self.group.L, bitorder="little").astype(self.dtype)

    def representatives(self) -> np.ndarray:
        return self._configs(self.codes)

    def unfold(self) -> tuple[np.ndarray, np.ndarray]:
        count = int(self.multiplicity.sum())
        require_memory(count * (64 + self.group.L * (1 + self.dtype.itemsize)), f"all {count:,} configurations")
        images = np.concatenate([image for _, image in self.group.images(self.codes)])
        codes, first = np.unique(images, return_index=True)
        return self._configs(codes), first % len(self.codes)

    def holds(self, configs: np.ndarray) -> np.ndarray:
        return np.isin(self.group.canonical(_packed(configs))[0], self.codes)


def is_packable(model: RingModel) -> bool:
    """Whether `model` is short enough for one integer."""
    return model.L <= MAX_PACKED_SITES


def require_room_for_ring(model: RingModel, orbit: int) -> None:
    """Refuse a ring before any work if it knows that its orbits, of up to `orbit` members, will not fit."""
    count, jumps = model._census()
    require_room(count // orbit, count // orbit * jumps, model.L * (4 if is_packable(model) else 12))


def require_room_near(model: RingModel, start: np.ndarray) -> None:
    """Refuse any ring model if the independent moves out of `start` alone give too many states."""
    width = 2 * model.reach + 1
    windows = sum(np.roll(start, model.reach - j).astype(int) << j for j in range(width))
    mobile = _tables(model)[0][windows].sum(axis=1) > 0
    independent = max(int(mobile[first : model.L - model.L % width : width].sum()) for first in range(width))
    require_room(2**independent // (2 * model.L), 0)


@jit_unoptimised
def _rule(model: RingModel, windows: Any) -> Any:
    return model.rule(windows)


def _tables(model: RingModel) -> list[np.ndarray]:
    return [np.asarray(table, float) for table in _rule(model, all_windows(2 * model.reach + 1))]


def symmetric_search(model: RingModel, start: np.ndarray, progress: bool = False) -> RingSpace:
    """The states reached from `start`, up to every symmetry that maps them among themselves."""
    mirror = is_mirror_symmetric(model.flips, *_tables(model))
    group = RingGroup(model.L, tuple(range(model.L * (1 + mirror))))
    space, closed = ring_search(model, start, group, progress)
    return space if closed == group else ring_search(model, start, closed, progress)[0]


def ring_search(
    model: RingModel, start: np.ndarray, group: RingGroup, progress: bool = False
) -> tuple[RingSpace, RingGroup]:
    """The orbits reached from `start`, and the subgroup under which the reached configurations are closed.

    Call it in float64 mode. A conserved quantity, such as the particle number on even sites, can make that
    subgroup smaller than `group`, and then the orbits hold configurations that the dynamics never visits.
    """
    L, product, inverse = model.L, group.product, group.inverse
    require_room_for_ring(model, len(group.elements))
    rates, increments, integrand = _tables(model)
    origin = np.array([sum(1 << (offset % L) for offset in kind) for kind in model.flips])
    masks = np.stack([rotated(origin, site, L) for site in range(L)])

    def windows_of(codes: np.ndarray) -> np.ndarray:
        shifted = [rotated(codes, (model.reach - site) % L, L) for site in range(L)]
        return np.stack(shifted, axis=1) & (len(rates) - 1)

    def expand(codes: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
        windows = windows_of(codes)
        row, site, kind = np.nonzero((rates > 0)[windows])
        entry = (windows[row, site] * len(model.flips) + kind).astype(np.int32)
        ends, death = codes[row] ^ masks[site, kind], np.zeros(len(codes))
        if model.absorbing:
            # A frozen configuration must stay out of the search, or it would link sectors that never meet.
            alive = rates.sum(axis=1)[windows_of(ends)].sum(axis=1) > 0
            np.add.at(death, row[~alive], rates.ravel()[entry[~alive]])
            row, entry, ends = row[alive], entry[alive], ends[alive]
        ends, operation = group.canonical(ends)
        return (first + row).astype(np.int32), ends, operation, entry, integrand[windows].sum(axis=1), death

    # A state's pose is an operation that turns its code into a configuration that is really reached.
    frontier, operation = group.canonical(_packed(start[None]))
    seen, levels, poses, columns = frontier, [frontier], [inverse[operation]], []
    jumps = 0
    with tqdm(desc="states", unit="", disable=not progress, leave=False) as bar:
        while len(frontier):
            done, chunks = len(seen) - len(frontier), []
            for first in range(0, len(frontier), _CHUNK):
                chunks.append(expand(frontier[first : first + _CHUNK], done + first))
                jumps += len(chunks[-1][0])
                expanded = min(done + first + _CHUNK, len(seen))
                require_room(len(seen), jumps * len(seen) // expanded, 4 * L)
                bar.update(len(chunks[-1][-1]))
            columns.append(tuple(map(np.concatenate, zip(*chunks, strict=True))))
            source, ends, operation = columns[-1][:3]
            reached, via = np.unique(ends, return_index=True)
            new = seen[np.searchsorted(seen, reached) % len(seen)] != reached
            frontier, via = reached[new], via[new]
            levels.append(frontier)
            poses.append(product[poses[-1][source[via] - done], inverse[operation[via]]])
            seen = np.sort(np.concatenate([seen, frontier]), kind="stable")

    source, ends, operation, entry, integral, death = map(np.concatenate, zip(*columns, strict=True))
    del columns
    order = np.argsort(np.concatenate(levels))
    pose, source = np.concatenate(poses)[order], np.argsort(order).astype(np.int32)[source]
    by_source = np.argsort(source, kind="stable")
    graph = Graph(len(seen), source[by_source], np.searchsorted(seen, ends[by_source]).astype(np.int32))
    operation, entry = operation[by_source], entry[by_source]

    # Whenever two reached configurations lie in one orbit, the operation between them keeps the sector.
    keeps = np.zeros(2 * L, bool)
    keeps[product[product[pose[graph.source], inverse[operation]], inverse[pose[graph.target]]]] = True
    fixed_by = np.zeros(len(seen), int)
    for g, image in group.images(seen):
        fixed = image == seen
        fixed_by += fixed
        keeps[product[product[pose[fixed], g], inverse[pose[fixed]]]] = True

    tables = rates.ravel()[entry], increments.ravel()[entry], integral[order], death[order]
    space = RingSpace(graph, *tables, len(group.elements) // fixed_by, group, seen, operation, start.dtype)
    return space, group.generated_by(np.flatnonzero(keeps))
