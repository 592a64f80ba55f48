"""How often is a run wrong with no warning? Draws small systems at random, and compares each with the exact solver.

They are every built-in model, random local rules and random chains, with rates over four decades and both signs of s.
Some runs have the default settings, and the others are starved of clones and time. Half of each have no control.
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

import jaxfa
from jaxfa import Lattice

STARVED, STARVED_CLONES = 0.6, 50
VARIANTS = 2  # sets of rates for each model that is compiled anew when they change


class RingRule(jaxfa.RingModel):
    table: Array  # the rate and the increment for each window
    L: int = 8

    def initial(self, key: Array) -> Array:
        return jax.random.randint(key, (self.L,), 0, 2)

    def local_rates(self, window: Array) -> Array:
        return self.table[0][*window]

    def local_increments(self, window: Array) -> Array:
        return self.table[1][*window]


class ThreeStates(jaxfa.LatticeModel):
    table: Array  # the rate and the increment for each kind of move, state and number of neighbours in state 0
    states = 3
    ordered = False

    def initial(self, key: Array) -> Array:
        return jax.random.randint(key, self.lattice.shape, 0, 3)

    def moves(self, site: jaxfa.Site) -> list[jaxfa.Move]:
        rates, increments = self.table[:, :, site.state, jnp.sum(site.present & (site.neighbours == 0))]
        return [jaxfa.Move(rates[k], (site.state + 1 + k) % 3, increment=increments[k]) for k in range(2)]


class Chain(jaxfa.Model):
    """A random graph of states, with no lattice."""

    table: Array
    targets: Array

    def initial(self, key: Array) -> Array:
        return jnp.zeros(1, int)

    def rates(self, config: Array) -> Array:
        return self.table[0, config[0]]

    def increments(self, config: Array) -> Array:
        return self.table[1, config[0]]

    def apply(self, config: Array, move: Array) -> Array:
        return self.targets[config, move].astype(config.dtype)

    @property
    def max_rate(self) -> Array:
        return self.table[0].max()


def families(rng: np.random.Generator, pool: np.random.Generator) -> dict[str, Callable[[], jaxfa.Model]]:
    """Parameters that are arrays share their compiled code. The others come from the `pool`."""

    def table(*shape: int) -> Array:
        return jnp.array([10 ** rng.uniform(-2, 2, shape), rng.choice([-1, 0, 1, 1], shape)])

    def between(low: float, high: float) -> Any:
        return jnp.asarray(rng.uniform(low, high), "float32")

    def c() -> Any:
        return 10 ** between(-2, -0.15)

    def rates(count: int) -> list[float]:
        return (10 ** pool.uniform(-2, 2, count)).tolist()

    def observable() -> Any:
        return str(pool.choice(["activity", "current"]))

    def targets() -> Array:
        return jnp.asarray((np.arange(12)[:, None] + np.c_[np.ones(12, int), rng.integers(1, 12, (12, 2))]) % 12)

    def reservoirs() -> jaxfa.Model:
        left, *ends = rates(5)
        return jaxfa.LatticeExclusion(Lattice(7, True), None, 1.0, left, observable(), tuple(ends))  # pyright: ignore

    return {
        "fa ring": lambda: jaxfa.FredricksonAndersen(10, c()),
        "east ring": lambda: jaxfa.East(9, c()),
        "asep ring": lambda: jaxfa.Exclusion(9, 4, 1.0, *rates(1), observable=observable()),
        "fa": lambda: jaxfa.LatticeFA(Lattice((3, 3)), c()),
        "east": lambda: jaxfa.LatticeEast(Lattice((2, 4), open=True), c()),
        "asep": reservoirs,
        "zero-range": lambda: jaxfa.ZeroRange(
            Lattice(5), particles=7, b=pool.uniform(0, 5), left=rates(1)[0], observable=observable()
        ),
        "ising": lambda: jaxfa.Ising(Lattice((3, 3)), between(-0.3, 1), between(-1, 1), "energy"),
        "ring rule": lambda: RingRule(table=table(2, 2, 2)),
        "three states": lambda: ThreeStates(Lattice(5, open=True), table(2, 3, 3)),
        "chain": lambda: Chain(table(12, 3), targets()),
    }


def draw(seed: int, number: int) -> tuple[str, jaxfa.Model, float, np.random.Generator]:
    rng = np.random.default_rng([seed, number])
    names = list(families(rng, rng))
    turn, family = divmod(number, len(names))
    model = families(rng, np.random.default_rng([seed, family, turn % VARIANTS]))[names[family]]()
    return names[family], model, float(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0)), rng


def trial(args: argparse.Namespace, number: int) -> dict[str, Any]:
    family, model, s, rng = draw(args.seed, number)
    began, truth = time.process_time(), jaxfa.exact.solve(model, s)
    options: dict[str, Any] = {"control": "off"} if rng.random() < 0.5 else {}
    if rng.random() < STARVED:
        rate = truth.p_ave @ np.asarray(jax.jit(jax.vmap(model.rates))(truth.configs)).sum(axis=1)
        options |= {"clones": STARVED_CLONES, "time": float(10 ** rng.uniform(2.7, 4.3) / rate)}
    row = {"number": number, "family": family, "s": s, **options}
    try:
        found = jaxfa.estimate(model, s, key=jax.random.key(number), backend=args.backend, progress=False, **options)
    except jaxfa.JaxfaError as error:
        return row | {"misses": None, "warnings": [str(error)]}
    misses = [(vars(found)[x] - vars(truth)[x]) / vars(found)[f"{x}_error"] for x in ("scgf", "mean", "variance")]
    seconds = round(time.process_time() - began)
    return row | {"misses": np.round(misses, 2).tolist(), "warnings": [w.code for w in found.warnings], "cpu": seconds}


def summarise(rows: list[dict[str, Any]]) -> None:
    silent = np.abs([row["misses"][:2] for row in rows if not row["warnings"]])
    print(f"{len(rows)} runs, of which {len(silent)} have no warning and {sum(not r['misses'] for r in rows)} failed")
    print(f"no warning: {np.sum(silent.max(axis=1) > 4)} miss G or the mean by more than four error bars")
    print("no warning: within two error bars lie {:.1%} of G and {:.1%} of the means".format(*np.mean(silent < 2, 0)))
    right = [row for row in rows if row["misses"] and np.abs(row["misses"][:2]).max() < 3 and "clones" not in row]
    for label, chosen in (("default settings", [r for r in right if "control" not in r]), ("or no control", right)):
        print(f"{label}: {sum(bool(row['warnings']) for row in chosen)} of {len(chosen)} right runs warn")


def main(args: argparse.Namespace) -> None:
    rows = []
    for number in args.only or range(args.systems):
        rows.append(trial(args, number))
        print(json.dumps(rows[-1]), flush=True)
    summarise(rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--systems", type=int, default=300, metavar="N", help="default: 300")
    options.add_argument("--only", type=int, nargs="+", metavar="N", help="only the systems with these numbers")
    options.add_argument("--seed", type=int, default=6, metavar="N", help="default: 6. Lower ones set the thresholds")
    run(main, options)
