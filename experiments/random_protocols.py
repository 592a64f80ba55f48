"""How often is a number for finite trajectories wrong? Draws small chains with random starts, protocols and durations.

Each gets `finite_time`, and every eighth a `distribution` as well, with every setting open. The truth comes from the
master equation, which is integrated here without jaxfa.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import parser, run
from jax import Array
from scipy.integrate import solve_ivp

import jaxfa

STATES = 5


class Hops(jaxfa.Model):
    """Move m goes m + 1 states further round a ring. The tables are [state, move]."""

    table: Any
    gains: Any
    terms: Any
    chances: Any  # of each start

    def initial(self, key: Array) -> Array:
        return jax.random.choice(key, STATES, (1,), p=self.chances)

    def rates(self, config: Array) -> Array:
        return jnp.asarray(self.table)[config[0]]

    def apply(self, config: Array, move: Array) -> Array:
        return (config + move + 1) % STATES

    def increments(self, config: Array) -> Array:
        return jnp.asarray(self.gains)[config[0]]

    def integrand(self, config: Array) -> Array:
        return jnp.asarray(self.terms)[config[0]]


class Protocol(jaxfa.Varying):
    """The logarithm of each rate changes by a ramp, a wave and a sudden switch. So does the integrand."""

    hops: Hops
    changes: Any  # [shape, state, move]
    times: Any  # the duration, the period of the wave, and the moment of the switch

    def parts(self, t: Any, xp: Any) -> tuple[Any, Any]:
        shapes = xp.array([t / self.times[0], xp.sin(2 * np.pi * t / self.times[1]), t > self.times[2]])
        change = xp.sum(shapes[:, None, None] * self.changes, axis=0)
        return self.hops.table * xp.exp(change), self.hops.terms * (1 + change[:, 0])

    def at(self, t: Array) -> Hops:
        table, terms = self.parts(t, jnp)
        return Hops(table, self.hops.gains, terms, self.hops.chances)


def draw(random: np.random.Generator, is_counted: bool) -> Protocol:
    """Some moves are forbidden, so some states freeze. A start is one state, or a mixture."""
    shape, duration = (STATES, STATES - 1), 10 ** random.uniform(-1, 1)
    table = 10 ** random.uniform(-1.5, 0.5, shape) * (random.random(shape) < 0.7)
    table[np.arange(STATES - 1), 0] += 0.05
    table[-1] *= random.random() < 3 / 4
    gains = random.integers(-1, 3, shape) * 1.0 if is_counted or random.random() < 1 / 2 else random.normal(size=shape)
    terms = random.normal(size=STATES) * (not is_counted and random.random() < 1 / 2)
    chances = random.dirichlet(np.full(STATES, 0.5)) if random.random() < 1 / 2 else np.eye(STATES)[0]
    changes = random.normal(size=(3, *shape)) * (random.random((3, 1, 1)) < 1 / 2)
    return Protocol(Hops(table, gains, terms, chances), changes, duration * np.array([1, *random.uniform(0.1, 1, 2)]))


def log_z(model: Protocol, fields: np.ndarray) -> np.ndarray:
    """For complex fields."""
    hops, ends = model.hops, (np.arange(STATES)[:, None] + np.arange(1, STATES)) % STATES
    factors = np.exp(-hops.gains[..., None] * fields)

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        (table, terms), x = model.parts(t, np), flat.reshape(STATES, -1)
        return np.ravel(
            terms[:, None] * fields * x - np.sum(table[..., None] * (factors * x[ends] - x[:, None]), axis=1)
        )

    x, switch = np.ones(STATES * len(fields), complex), model.times[2]
    for span in ((model.times[0], switch * (1 + 1e-14)), (switch, 0)):
        x = solve_ivp(slope, span, x, "DOP853", rtol=1e-12, atol=1e-30).y[:, -1]
    return np.log(hops.chances @ x.reshape(STATES, -1))


def moments(model: Protocol, s: float) -> np.ndarray:
    middle, beside = log_z(model, s + np.array([0, 1e-3j]))
    return np.array([middle.real, -beside.imag / 1e-3, 2 * (middle - beside).real / 1e-6])


def log_probabilities(model: Protocol, s: float, amounts: np.ndarray) -> np.ndarray:
    """By a Fourier transform at the field s. It is NaN for an amount that is too unlikely there."""
    angles = 2 * np.pi * np.arange(512) / 512
    logs = log_z(model, s + 1j * angles)
    chances = np.fft.ifft(np.exp(logs - logs[0])).real[amounts % 512]
    return np.log(np.where(chances > 1e-8, chances, np.nan)) + logs[0].real + s * amounts


def trial(args: argparse.Namespace, number: int) -> dict[str, Any]:
    random, began = np.random.default_rng([args.seed, number]), time.perf_counter()
    model, s = draw(random, is_counted := number % 8 == 0), random.choice([-1, 1]) * 10 ** random.uniform(-1.5, 0.3)
    duration, options = model.times[0], {"key": jax.random.key(number), "backend": args.backend, "progress": False}
    found = jaxfa.finite_time(model, s, [duration], **options).finite_time[0]
    values, errors = found.table * duration
    with np.errstate(all="ignore"):
        row = {"number": number, "misses": ((values - moments(model, s)) / errors).tolist(), "law": []}
    codes = [each.code for each in found.warnings]
    if is_counted:
        # The range is that of the means between two fields. A value that A cannot take has no truth, and is skipped.
        ends = [round(moments(model, field)[1]) for field in (1, -1)]
        law = jaxfa.distribution(model, duration, (ends[0], min(ends[1], ends[0] + 30)), **options)
        truths = np.array([log_probabilities(model, field, law.amount) for field in (0, -1 / 2, 1 / 2, -1, 1)])
        misses = (law.log_probability - (truth := np.fmax.reduce(truths))) / law.log_probability_error
        row["law"], codes = misses[np.isfinite(truth)].tolist(), codes + [each.code for each in law.warnings]
    return row | {"warnings": codes, "seconds": round(time.perf_counter() - began, 1)}


def summarise(rows: list[dict[str, Any]]) -> None:
    columns = dict(zip(("G", "mean", "variance"), np.transpose([row["misses"] for row in rows]), strict=True))
    for name, misses in (columns | {"log P": np.concatenate([row["law"] for row in rows])}).items():
        share: Callable = lambda bars, misses=misses: np.mean(np.abs(misses[~np.isnan(misses)]) <= bars)  # noqa: E731
        worst = np.nanmax(np.abs(misses), initial=0)
        print(
            f"{name}: {len(misses)} values, {share(1):.0%} within one bar, {share(2):.0%} within two, worst {worst:.1f}"
        )
    withheld = sum(np.isnan(row["misses"] + row["law"]).any() for row in rows)
    print(f"{withheld} of {len(rows)} systems have something withheld")


def main(args: argparse.Namespace) -> None:
    rows = []
    for number in args.only or range(args.systems):
        rows.append(trial(args, number))
        print(json.dumps(rows[-1]), flush=True)
    summarise(rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--systems", type=int, default=200, metavar="N", help="default: 200")
    options.add_argument("--only", type=int, nargs="+", metavar="N", help="only the systems with these numbers")
    options.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
    run(main, options)
