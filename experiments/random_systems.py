"""How often is a printed number wrong? Draws small systems at random, and compares each with the exact solver.

They are every built-in model, and random local rules, chains and diffusions. Rates span four decades, and s both signs.
Some have ordered phases, a metastable state or a third phase. Only a run's length is set, or with `--open` nothing.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import parser, run
from jax import Array

import jaxfa
from jaxfa import Lattice

QUANTITIES = ("scgf", "mean", "variance", "profile")
DIFFUSING = 10.0  # what counts as the rate of jumps in a diffusion, for the length of its run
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


class Magnet(jaxfa.LatticeModel):
    """Ordered at low temperature. It starts with all spins up, and does not declare its symmetry."""

    beta: Array

    def initial(self, key: Array) -> Array:
        return jnp.ones(self.lattice.shape, int)

    def moves(self, site: jaxfa.Site) -> list[jaxfa.Move]:
        aligned = (2 * site.state - 1) * (2 * site.neighbours - 1).sum()
        return [jaxfa.Move(jax.nn.sigmoid(-2 * self.beta * aligned), 1 - site.state)]


class Landscape(jaxfa.Diffusion):
    """On a circle. Its drift, the log of its noise, its increments and its integrand are short Fourier series."""

    table: Array  # [function, term]
    box = (2 * np.pi,)

    def _series(self, number: int, x: Array) -> Array:
        return self.table[number] @ jnp.concatenate([jnp.ones(1), jnp.cos(x), jnp.sin(x), jnp.cos(2 * x)])

    def initial(self, key: Array) -> Array:
        return jnp.zeros(1)

    def drift(self, x: Array) -> Array:
        return self._series(0, x)

    def noise(self, x: Array) -> Array:
        return jnp.exp(self._series(1, x) / 4)

    def increments(self, x: Array) -> Array | float:
        return self._series(2, x)

    def integrand(self, x: Array) -> Array | float:
        return self._series(3, x)


class Tilted(Landscape):
    """With even noise, and biased on its current."""

    def noise(self, x: Array) -> Array:
        return jnp.exp(self.table[1, 0] / 2)

    def increments(self, x: Array) -> float:
        return 1.0

    def integrand(self, x: Array) -> float:
        return 0.0


def families(rng: np.random.Generator, pool: np.random.Generator) -> dict[str, Callable[[], Any]]:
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

    def contact() -> Array:
        """A contact process with a faint source, which stays empty or full for long."""
        left, spin, right = np.indices((2, 2, 2))
        rates = np.where(spin, 1, rng.uniform(1, 4) * (left + right) + 10 ** rng.uniform(-4, -2))
        return jnp.array([rates, np.ones_like(rates)])

    # This rule settles into alternating spins. All up is stiller yet, but a single down spin spreads fast.
    third = np.array([[[71, 5.9], [0.3, 93]], [[0.1, 1.9], [0.16, 0.89]]])
    counted = np.array([[[1, 0], [1, 1]], [[0, 0], [1, -1]]])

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
        "magnet": lambda: Magnet(Lattice((3, 3)), between(0.3, 1)),
        "metastable": lambda: RingRule(table=contact()),
        "third phase": lambda: RingRule(table=jnp.array([third * 10 ** rng.uniform(-0.3, 0.3, third.shape), counted])),
        "chain": lambda: Chain(table(12, 3), targets()),
        "landscape": lambda: Landscape(jnp.asarray(rng.uniform(-1, 1, (4, 4)), "float32")),
        "tilted": lambda: Tilted(jnp.asarray(rng.uniform(-1, 1, (2, 4)), "float32")),
    }


def draw(seed: int, number: int) -> tuple[str, Any, float, np.random.Generator]:
    rng = np.random.default_rng([seed, number])
    names = list(families(rng, rng))
    turn, family = divmod(number, len(names))
    model = families(rng, np.random.default_rng([seed, family, turn % VARIANTS]))[names[family]]()
    return names[family], model, float(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0)), rng


@eqx.filter_jit
def escape_rates(model: jaxfa.Model, configs: Array) -> Array:
    return jax.vmap(model.rates)(configs).sum(axis=1)


def trial(args: argparse.Namespace, number: int) -> dict[str, Any]:
    """The misses in error bars. A profile's is that of one site, drawn at random, and `worst` that of any site."""
    family, model, s, rng = draw(args.seed, number)
    began, truth = time.process_time(), jaxfa.exact.solve(model, s)
    rate = DIFFUSING if isinstance(model, jaxfa.Diffusion) else truth.p_ave @ escape_rates(model, truth.configs)
    options = {} if args.open else {"time": float(10 ** rng.uniform(2.7, 4.3) / rate)}
    row = {"number": number, "family": family, "s": s, **options}
    key = jax.random.key(number + args.offset)
    try:
        found = jaxfa.estimate(model, s, key=key, measure="profile", backend=args.backend, progress=False, **options)
    except jaxfa.JaxfaError as error:
        return row | {
            "misses": [np.nan] * len(QUANTITIES),
            "worst": np.nan,
            "withheld": ["all"],
            "warnings": [str(error)],
        }
    misses = [(getattr(found, x) - getattr(truth, x)) / getattr(found, f"{x}_error") for x in QUANTITIES[:3]]
    value, error = found.averages["profile"]
    sites = np.ravel((value - truth.averages("profile")["profile"]) / error)
    row |= {"misses": np.round([*misses, rng.choice(sites)], 2).tolist(), "worst": np.abs(sites).max().round(2)}
    row |= {"warnings": [warning.code for warning in found.warnings], "clones": found.settings["clones"]}
    return row | {"withheld": found.withheld, "cpu": round(time.process_time() - began, 1)}


def summarise(rows: list[dict[str, Any]]) -> None:
    misses = np.abs([row["misses"] for row in rows])
    worst = np.fmax(np.fmax.reduce(misses, axis=1), [row["worst"] for row in rows])
    withheld, warned = (sum(bool(row[name]) for row in rows) for name in ("withheld", "warnings"))
    print(f"{len(rows)} systems, of which {warned} warn and {withheld} have something withheld")
    for bars in (4, 5):
        print(f"over {bars} error bars off:", [row["number"] for row, x in zip(rows, worst, strict=True) if x > bars])
    for name, column in zip(QUANTITIES, misses.T, strict=True):
        one, two = (np.mean(column[np.isfinite(column)] < bars) for bars in (1, 2))
        print(f"{name} within one error bar: {one:.1%}, and within two: {two:.1%}")


def main(args: argparse.Namespace) -> None:
    rows, kinds = [], len(families(*[np.random.default_rng()] * 2))
    # Those that share their code run together, before JAX forgets its trace.
    for number in args.only or sorted(range(args.systems), key=lambda n: (n % kinds, n // kinds % VARIANTS)):
        rows.append(trial(args, number))
        print(json.dumps(rows[-1]), flush=True)
    summarise(rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--systems", type=int, default=1000, metavar="N", help="default: 1000")
    options.add_argument("--only", type=int, nargs="+", metavar="N", help="only the systems with these numbers")
    options.add_argument("--open", action="store_true", help="leave every setting open")
    options.add_argument("--seed", type=int, default=41, metavar="N", help="lower ones set the thresholds")
    options.add_argument("--offset", type=int, default=0, metavar="N", help="added to each run's seed")
    run(main, options)
