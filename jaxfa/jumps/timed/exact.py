"""Small jump models in real time, by integrating the backward equation over all their states."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxfa.analysis.finite_time import moments_from
from jaxfa.compilation import Compiled, float64_on_cpu, jit_unoptimised
from jaxfa.core.identity import model_program
from jaxfa.core.protocols import knots_for, require_period
from jaxfa.core.varying import at_time, period_of
from jaxfa.errors import ModelError, RunError, SettingError
from jaxfa.finite.bins import Bins
from jaxfa.finite.passes import first_configs, fixed_starts
from jaxfa.jumps.exact.evaluation import widened
from jaxfa.jumps.exact.limits import too_large
from jaxfa.jumps.exact.search import keys_of
from jaxfa.jumps.timed.reach import reachable
from jaxfa.jumps.timed.system import TimedJumps
from jaxfa.result import FiniteTime

MOST_STATES, MOST_ENTRIES = 2**16, 2**24  # the second counts each jump once for each value of A
MOST_STRETCHES = 10**5
GROUPS, DRAWS = 32, 2**15  # of a random start, whose law is known only from a sample
TOLERANCE = 1e-11  # of one step
SMALLEST = 1e-140  # probability that is followed


class Floquet(NamedTuple):
    """G(s) under periodic driving as `scgf`, with `mean` = -G'(s) and `variance` = G''(s), all per unit time."""

    s: float
    scgf: float
    mean: float
    variance: float

    def averages(self, measure: Any) -> Any:
        raise SettingError("measure", "is not offered by the exact solution of a model that changes in time")


@Compiled
def _functions(model: Any, t: Any, configs: Any) -> Any:
    return jax.vmap(lambda config: tuple(at_time(model, t)._functions(config).values()))(configs)


@jit_unoptimised
def _destinations(model: Any, t: Any, configs: Any, moves: Any) -> Any:
    return jax.vmap(at_time(model, t).apply)(configs, moves)


class States:
    """All that some starts lead to, and the jumps among them."""

    def __init__(self, system: TimedJumps, starts: np.ndarray) -> None:
        self.system, model, duration = system, system.model, float(system.duration)
        times = knots_for(model, starts, duration, 64)
        self.configs = reachable(model, (times[1:] + times[:-1]) / 2, starts, MOST_STATES)
        system.check(self.configs)
        self.knots, self._fixed = knots_for(model, self.configs, duration, 4), None
        self.least_increment = 0.0  # of those that `at` has given, unless all were positive
        times = np.union1d(times := (times[1:] + times[:-1]) / 2, (self.knots[1:] + self.knots[:-1]) / 2)
        is_allowed: Any = sum(self._tables(t)[0] > 0 for t in times[: len(times) if system.varies else 1])
        self.jumps = self.sources, moves = np.nonzero(is_allowed)
        self.is_never = is_allowed == 0
        self.targets = self.numbers(_destinations(model, times[0], self.configs[self.sources], moves.astype(np.int32)))
        ends = self.sources, np.arange(len(self.sources))
        self.total = sparse.csr_array((np.ones(len(self.sources)), ends), (len(self.configs), len(self.sources)))
        self.is_alive = ~self.is_never.all(axis=1) | (not system.is_mortal)

    def numbers(self, configs: Any) -> np.ndarray:
        keys, wanted = keys_of(self.configs), keys_of(np.asarray(configs, self.configs.dtype))
        order = np.argsort(keys)
        found = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
        if np.any(keys[found] != wanted):
            raise self._too_brief()
        return found

    def _too_brief(self) -> ModelError:
        cause = "a move is allowed too briefly for the exact solver to have listed it"
        return ModelError(f"{type(self.system.named).__name__}: {cause}; use cloning")

    def _tables(self, t: float) -> list[np.ndarray]:
        found = _functions(self.system.model, np.float64(t), self.configs.astype(np.int64))
        return [np.asarray(each, float) for each in found]

    def at(self, t: float) -> tuple[np.ndarray, ...]:
        """The rate and the increment of each jump, and the escape rate and the integrand of each state."""
        if self.system.varies or self._fixed is None:
            rates, increments, integrand = self._tables(t)
            if rates[self.is_never].any():
                raise self._too_brief()
            self._fixed = rates[self.jumps], increments[self.jumps], rates.sum(axis=1), integrand
            self.least_increment = increments.min(initial=self.least_increment)
        return self._fixed

    def stretches(self, s: float) -> Iterator[tuple[float, float]]:
        """From the last time to the first. In each, a weight changes by a few factors of e at most."""
        for late, early in itertools.pairwise(self.knots[::-1]):
            rates, increments, escape_rates, integrand = self.at((late + early) / 2)
            fastest = np.max(escape_rates + np.abs(s * integrand) + self.total @ (rates * np.exp(-s * increments)) / 64)
            if fastest * self.knots[-1] > 5 * MOST_STRETCHES:
                raise SettingError("method", "this duration holds too many jumps to follow exactly; use cloning")
            yield from itertools.pairwise(
                np.linspace(late, early, math.ceil(fastest * (late - early) / 5) + 1 + (not fastest))
            )


def _back(slope: Callable, stretch: tuple[float, float], values: np.ndarray, allowed: Any) -> np.ndarray:
    from scipy.integrate import solve_ivp  # slow to import

    accuracy = {"rtol": TOLERANCE, "atol": np.broadcast_to(allowed, values.shape).ravel()}
    late, length = stretch[0], stretch[0] - stretch[1]

    def earlier(elapsed: float, x: np.ndarray) -> np.ndarray:
        return slope(late - elapsed, x.reshape(values.shape)).ravel()

    found = solve_ivp(earlier, (0, length), values.ravel(), "DOP853", [length], **accuracy)
    if not found.success:
        raise RunError(f"unresolved: the weights cannot be followed to time {stretch[1]:g}: {found.message}")
    return found.y[:, -1].reshape(values.shape)


def _moments_back(states: States, s: float, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`moments` holds <A^n exp(-sA)> from each state, for n = 0, 1 and 2, and is taken back over the duration.

    To keep their digits, the log weight, the mean and the variance of their sum are taken out and returned apart.
    """

    def slope(t: float, x: np.ndarray) -> np.ndarray:
        rates, a, escape_rates, f = states.at(t)
        zero, one, two = x[states.targets].T * (rates * np.exp(-s * a))
        flows = states.total @ np.array([zero, one + a * zero, two + a * (2 * one + a * zero)]).T
        return flows - (escape_rates + s * f)[:, None] * x + f[:, None] * np.c_[0 * f, x[:, :2] * [1, 2]]

    removed = np.zeros(3)
    for stretch in states.stretches(s):
        _, increments, _, integrand = states.at(sum(stretch) / 2)
        unit = np.abs(increments).max(initial=0) + np.abs(integrand).max() * (stretch[0] - stretch[1]) or 1.0
        moments = _back(slope, stretch, moments, TOLERANCE / 100 * moments[:, :1] * unit ** np.arange(3) + 1e-300)
        zero, one, two = (moments / (total := moments[:, 0].sum())).T
        mean, variance = one.sum(), two.sum() - one.sum() ** 2
        moments = np.array([zero, one - mean * zero, two - 2 * mean * one + (mean**2 - variance) * zero]).T
        removed += math.log(total), mean, variance
    return moments, removed


@contextlib.contextmanager
def _timed(model: Any, duration: float) -> Iterator[TimedJumps]:
    with float64_on_cpu(), np.errstate(divide="ignore", invalid="ignore"):
        model_program(system := TimedJumps.of(widened(model), duration))
        yield system


def _starts(system: TimedJumps) -> tuple[np.ndarray, np.ndarray]:
    """What `initial` gives, and the shares of those in each group of draws. A fixed start has one group."""
    keys = jax.random.split(jax.random.key(0), 2)
    try:
        eqx.filter_eval_shape(jax.vmap(lambda key: system.start(key, jnp.zeros(())), out_axes=None), keys)
        return fixed_starts(system, 1), np.ones((1, 1))
    except ValueError:  # JAX refuses to leave the batch out of a value that depends on it
        numbers: dict[bytes, int] = {}
    counts = np.zeros((GROUPS, MOST_STATES + DRAWS))
    for group in range(GROUPS):
        drawn = np.asarray(first_configs(system, np.array([1, group], np.uint32), DRAWS))
        keys, seen = np.unique(keys_of(drawn), return_counts=True)
        counts[group, [numbers.setdefault(key, len(numbers)) for key in keys.tolist()]] = seen / DRAWS
        if len(numbers) > MOST_STATES:
            raise too_large(f"it has over {MOST_STATES:,} starts")
    blank = system.blank()
    return np.frombuffer(b"".join(numbers), blank.dtype).reshape(-1, *blank.shape), counts[:, : len(numbers)]


def from_the_start(model: Any, s: float, time: float) -> FiniteTime:
    """The errors are 0, unless `initial` is random."""
    with _timed(model, time) as system:
        starts, shares = _starts(system)
        states = States(system, starts)
        moments, removed = _moments_back(states, s, states.is_alive[:, None] * np.eye(3)[0])
        zero, one, two = (shares @ moments[states.numbers(starts)]).T
        if not zero.min() > 1e-280:
            raise SettingError(
                "s", "gives the start less weight beside other states than float64 can hold; use cloning"
            )
        found = np.array([np.log(zero), one / zero, two / zero - (one / zero) ** 2])
        values, errors = moments_from(*found) if len(shares) > 1 else (found[:, 0], np.zeros(3))
    return FiniteTime.of(time, (values + removed) * [s != 0 or system.is_mortal, 1, 1] / time, errors / time)


def floquet(model: Any, s: float) -> Floquet:
    """From the top eigenvalue of one period's evolution, by repeating that period."""
    with _timed(model, period := period_of(model)) as system:
        require_period(model, starts := fixed_starts(system, 16), period)
        states = States(system, starts)
        links = sparse.csr_array(
            (np.ones(len(states.targets)), (states.sources, states.targets)), 2 * (len(states.configs),)
        )
        if csgraph.connected_components(links, connection="strong")[0] > 1:
            raise ModelError(
                f"{type(model).__name__}: some of its states never lead back to the start; use finite-time"
            )
        moments = np.tile(np.eye(3)[0], (len(states.configs), 1))
        for _ in range(MOST_STRETCHES // len(list(states.stretches(s)))):
            before, (moments, removed) = moments, _moments_back(states, s, moments)
            scales = moments[:, :1] * (removed[2] + removed[1] ** 2) ** (np.arange(3) / 2) + np.abs(moments)
            if np.all(np.abs(moments - before) <= 100 * TOLERANCE * scales):
                return Floquet(s, *(removed * [s != 0, 1, 1] / period).tolist())
    raise RunError("unresolved: the model relaxes over too many periods to follow exactly; use cloning")


def _law(states: States, low: int, high: int) -> np.ndarray:
    """[state, A]: the probability of each A from `low` to `high`, without the trajectories that leave that range."""
    amounts = np.arange(low, high + 1)
    if len(amounts) * len(states.targets) > MOST_ENTRIES:
        raise too_large(f"it has {len(states.targets):,} jumps, for each of {len(amounts):,} values of A")

    def jumping(rates: np.ndarray, increments: np.ndarray, x: Any) -> np.ndarray:
        places = np.arange(len(amounts)) - increments.astype(int)[:, None]
        later = x[states.targets[:, None], places % len(amounts)] * (places // len(amounts) == 0)
        return states.total @ (rates[:, None] * later)

    def slope(t: float, x: np.ndarray) -> np.ndarray:
        rates, increments, escape_rates, integrand = states.at(t)
        if integrand.any() or np.any(increments % 1):
            raise SettingError("method", "exact needs an A that is an integer, with no integrand; use cloning")
        return jumping(rates, increments, x) - escape_rates[:, None] * x

    law = np.outer(states.is_alive, amounts == 0).astype(float)
    for late, early in states.stretches(0):
        # Each entry must be right beside its own size, however small. A series with no negative term shows that size,
        # early in the stretch, since an error made then is passed on to the entries further out.
        some = [states.at(t)[:2] for t in np.linspace(early, late, 3 if states.system.varies else 1)]
        sizes = term = np.abs(law)
        for order in itertools.count(1):
            term = sum(jumping(rates, gains, term) for rates, gains in some) * (late - early) / (64 * len(some) * order)
            if np.all(term <= (sizes := sizes + term) / 2):
                break
        law = _back(slope, (late, early), law, TOLERANCE * sizes + SMALLEST)
    return law


def distribution(model: Any, duration: float, bins: Bins, stationary: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """log P of each integer, or NaN where that is 0 or next to it, and its error. The start is `initial` by default."""
    with _timed(model, duration) as system:
        starts, shares = _starts(system) if stationary is None else (stationary.configs, stationary.p_end[None])
        states, wanted = States(system, starts.astype(np.int32)), bins.centres.astype(int)
        margin, found = 0, None
        # A trajectory that can lower A may leave the range and come back, so the range grows until that is too rare.
        while True:
            low, before = min(wanted[0], 0) - margin, found
            found = shares @ _law(states, low, max(wanted[-1], 0) + margin)[states.numbers(starts)][:, wanted - low]
            if states.least_increment == 0 or before is not None and np.allclose(found, before, 1e-6, 1e8 * SMALLEST):
                break
            margin = 2 * margin or -8 * int(states.least_increment)
        mean = np.where(found.mean(axis=0) > 1e8 * SMALLEST, found.mean(axis=0), np.nan)
        return np.log(mean), found.std(axis=0) / max(1, len(found) - 3) ** 0.5 / mean
