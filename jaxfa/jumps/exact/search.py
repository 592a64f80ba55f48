"""Breadth-first search for the states of any model, through its public methods."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from tqdm import tqdm

from jaxfa.compilation import jit_unoptimised
from jaxfa.jumps.exact.limits import require_room, too_large
from jaxfa.jumps.exact.space import Graph, Space
from jaxfa.jumps.models.base import Model

# The state space may be infinite, and these bounds end the search long before memory would.
MAX_STATES = 2**21
MAX_BYTES = 2**30
MAX_ROUNDS = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class ListedSpace(Space):
    """A space with one state for each configuration."""

    configs: np.ndarray

    def representatives(self) -> np.ndarray:
        return self.configs

    def unfold(self) -> tuple[np.ndarray, np.ndarray]:
        return self.configs, np.arange(len(self.configs))

    def holds(self, configs: np.ndarray) -> np.ndarray:
        return np.isin(keys_of(configs.astype(self.configs.dtype)), keys_of(self.configs))


def keys_of(configs: np.ndarray) -> np.ndarray:
    """Each configuration as one opaque value."""
    flat = np.ascontiguousarray(configs).reshape(len(configs), -1)
    return flat.view(np.dtype((np.void, flat[0].nbytes))).ravel()


@jit_unoptimised
def _values(model: Model, configs: Any) -> Any:
    return jax.vmap(lambda c: (model.rates(c), model.increments(c), model.integrand(c)))(configs)


@jit_unoptimised
def _destinations(model: Model, configs: Any, moves: Any) -> Any:
    return jax.vmap(model.apply)(configs, moves)


def _padded(array: np.ndarray, rows: int) -> np.ndarray:
    return np.resize(array, (rows, *array.shape[1:]))


def require_room_for_search(model: Model, sites: int) -> None:
    """Refuse a model before any work if it knows that it has too many states."""
    count, jumps = model._census()
    require_room(count, count * jumps, 12 * sites)
    if count > MAX_STATES:
        raise too_large(f"it has {count:,} states, and the search stops at {MAX_STATES:,}")


def search(
    model: Model, start: np.ndarray, progress: bool = False, most: int = MAX_STATES, seeds: np.ndarray | None = None
) -> ListedSpace:
    """Every configuration that can be reached alive from `start`, if there are at `most` so many.

    Call it in float64 mode. With `seeds`, which may be any configurations, it is those that also lead back to `start`.
    """
    moves = eqx.filter_eval_shape(model.rates, start).size
    # Fixed batch sizes keep to one compilation, and small ones suit a long, thin state space.
    rows = max(1, min(256, 2**14 // (moves + start.size)))
    pairs = max(2, min(2048, 2**15 // start.size))
    sown = [] if seeds is None or not len(seeds) else keys_of(seeds.astype(start.dtype)).tolist()
    found = list(dict.fromkeys([start.tobytes(), *sown]))
    numbers = {key: number for number, key in enumerate(found)}

    def numbered(keys: list[bytes]) -> np.ndarray:
        # Most jumps lead to known states, and `map` finds those with no Python code for each.
        known = np.fromiter(map(numbers.get, keys, itertools.repeat(-1)), np.int32, len(keys))
        for place in np.flatnonzero(known < 0).tolist():
            known[place] = number = numbers.setdefault(keys[place], len(found))
            if number == len(found):
                found.append(keys[place])
        return known

    def decoded(keys: list[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(keys), start.dtype).reshape(-1, *start.shape)

    columns: list[tuple[np.ndarray, ...]] = []
    targets = [np.zeros(0, np.int32)]
    done = jump_count = short_rounds = checked = 0
    with tqdm(desc="states", unit="", disable=not progress, leave=False) as bar:
        while done < len(found):
            batch = decoded(found[done : done + rows])
            # JAX turns int32 into float32 even in float64 mode, so the configurations are widened too.
            values = _values(model, _padded(batch, rows).astype(np.int64))
            rates, increments, integrand = (np.asarray(part, float)[: len(batch)] for part in values)
            row, move = np.nonzero(rates > 0)
            for first in range(0, len(row), pairs):
                before, chosen = batch[row[first : first + pairs]], move[first : first + pairs]
                after = _destinations(model, _padded(before, pairs), _padded(chosen, pairs).astype(np.int32))
                targets.append(numbered(keys_of(np.asarray(after, start.dtype)[: len(before)]).tolist()))
            columns.append((done + row, rates[row, move], increments[row, move], integrand))
            done, jump_count = done + len(batch), jump_count + len(row)
            bar.update(len(batch))

            # An endless chain of states, such as an unbounded queue, yields only a few in each round.
            short_rounds += len(found) - done < 256
            if len(found) > min(most, MAX_BYTES // start.nbytes) or short_rounds > MAX_ROUNDS:
                raise too_large(f"the search stopped after {len(found):,} states with no end in sight")
            if len(found) > 1.1 * checked:
                checked = len(found)
                require_room(checked, jump_count * checked // done, 3 * start.nbytes)

    configs = decoded(found)
    source, rate, increment, integrand = map(np.concatenate, zip(*columns, strict=True))
    ends, alive = np.concatenate(targets), np.full(len(configs), not model.absorbing)
    alive[source] = True
    survives = alive[ends]
    death = np.bincount(source[~survives], rate[~survives], len(configs))
    if seeds is not None:
        links = sparse.csr_array((np.ones(len(ends)), (source, ends)), (len(configs),) * 2)
        classes = csgraph.connected_components(links, connection="strong")[1]
        alive = classes == classes[0]
        survives = alive[source] & alive[ends]
    order = np.lexsort(configs.reshape(len(configs), -1).T)
    order, rank = order[alive[order]], np.zeros(len(configs), np.int32)
    rank[order] = np.arange(len(order))
    jumps = np.argsort(rank[source], kind="stable")
    jumps = jumps[survives[jumps]]
    graph = Graph(len(order), rank[source[jumps]], rank[ends[jumps]])
    ones = np.ones(len(order), int)
    return ListedSpace(graph, rate[jumps], increment[jumps], integrand[order], death[order], ones, configs[order])
