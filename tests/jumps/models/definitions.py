"""The built-in lattice models as plain Python over a list of bonds. This shares no code with their rules."""

import itertools
import math

import numpy as np


def bonds(lattice):
    """(i, j, axis) with j the next site after i along that axis. A graph has axis 0 only."""
    if lattice.is_graph:
        return [(i, int(j), 0) for i, row in enumerate(lattice.neighbours) for j in row if j > i]
    found = []
    for place, axis in itertools.product(np.ndindex(lattice.shape), range(len(lattice.shape))):
        ahead = np.add(place, np.eye(len(place), dtype=int)[axis])
        if not (lattice.open and ahead[axis] == lattice.shape[axis]):
            found.append((*(np.ravel_multi_index(p, lattice.shape, "wrap") for p in (place, ahead)), axis))
    return found


def energy(model, n):
    spins = 2 * np.array(n) - 1
    return -sum(spins[i] * spins[j] for i, j, _ in bonds(model.lattice)) - model.field * spins.sum()


def _changed(n, *steps):
    return tuple(state + sum(step for site, step in steps if site == i) for i, state in enumerate(n))


def _flips(model, n):
    name, pairs = type(model).__name__, bonds(model.lattice)
    for site, state in enumerate(n):
        end = _changed(n, (site, 1 - 2 * state))
        if name == "Ising":
            yield end, 1 / (1 + math.exp(model.beta * (energy(model, end) - energy(model, n)))), 0
            continue
        behind, ahead = [n[i] for i, j, _ in pairs if j == site], [n[j] for i, j, _ in pairs if i == site]
        constraint = sum(behind + ahead) if name == "LatticeFA" else sum(behind or [1])
        yield end, constraint * (1 - model.c if state else model.c), 0


def _hops(model, n):
    for i, j, axis in bonds(model.lattice):
        for here, there, rate, step in ((i, j, model.right, 1), (j, i, model.left, -1)):
            if n[here]:
                factor = 1 + model.b / n[here] if hasattr(model, "b") else 1 - n[there]
                yield _changed(n, (here, -1), (there, 1)), factor * (1 if axis else rate), 0 if axis else step
    if reservoirs := getattr(model, "reservoirs", None):
        sites = np.arange(len(n)).reshape(model.lattice.shape)
        for layer, (enter, leave), inwards in ((sites[0], reservoirs[:2], 1), (sites[-1], reservoirs[2:], -1)):
            for site in np.ravel(layer):
                change = 1 - 2 * n[site]
                yield _changed(n, (site, change)), leave if n[site] else enter, inwards * change


def jumps(model, n):
    """The rate and the increment of the jump to each configuration that can follow the tuple `n`."""
    observable = getattr(model, "observable", "activity")
    found = (_hops if hasattr(model, "right") else _flips)(model, n)
    return {end: (rate, 1 if observable == "activity" else current) for end, rate, current in found if rate}


def integrand(model, n):
    observable = getattr(model, "observable", None)
    return energy(model, n) if observable == "energy" else (observable == "magnetisation") * (2 * sum(n) - len(n))


def reachable(model, start):
    """The jumps from every configuration that can be reached."""
    found, pending = {}, [start]
    while pending:
        if (n := pending.pop()) not in found:
            found[n] = jumps(model, n)
            pending += found[n]
    return found
