"""Transitions by cloning, with default settings, against the reference values.

rows   whole commands from a cold start. fig2_large.py draws on their checkpoints
seeds  one row over many seeds. Two error bars should cover the reference
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import cloning_options, columns, command, parser, reference_rows, run

import jaxfa
from jaxfa.result import with_error

C = 0.3


class OwnFA(jaxfa.LatticeModel):
    """FA as a user would write it, with only its start and its rates."""

    def initial(self, key: jax.Array) -> jax.Array:
        return jax.random.bernoulli(key, C, self.lattice.shape).astype(int).at[0, 0].set(1)

    def moves(self, site: jaxfa.Site) -> list[jaxfa.Move]:
        return [jaxfa.Move(jnp.where(site.state == 1, 1 - C, C) * site.neighbours.sum(), 1 - site.state)]


class BalancedFA(OwnFA):
    def log_equilibrium(self, config: jax.Array) -> jax.Array:
        return config.sum() * np.log(C / (1 - C))


ROWS = {f"{L}-{C}": f"--L {L}" for L in (36, 48, 72, 100, 200)}
ROWS |= {f"{n}x{n}": f"--shape {n} {n}" for n in (6, 8, 12, 16, 24)}
ROWS |= {"cube": "--shape 6 6 6", "east": "--model east --shape 12 12"}
ROWS["balanced"] = f"--model {__file__}:BalancedFA --shape 12 12"
ROWS["own"] = f"--model {__file__}:OwnFA --shape 8 8 --error 0.1"
ROWS["both-ways"] = "--shape 8 8 --control pair"


def sides_of(name: str) -> list[int]:
    return [int(word) for word in ROWS[name].split() if word.isdigit()]


def references(name: str) -> list[dict[str, str]]:
    shape = " ".join(map(str, sides_of(name)))
    return [row for row in reference_rows("transition") if row["shape"] == shape and name != "east"]


def rows(args: argparse.Namespace) -> None:
    for name in args.rows or ROWS:
        line = f"--method cloning {ROWS[name]} --checkpoint {cloning_options(args, f'transition-{name}')['checkpoint']}"
        (seconds, _, (found,)), sites = command(args, line, args.cores, "transition"), np.prod(sides_of(name))
        values = {"kappa": np.array([found["kappa"], found["kappa_error"]])}
        values["s_c_times_sites"] = sites * np.array([found["s_c"], found["s_c_error"]])
        print(name, end=" | ")
        for quantity, (value, error) in values.items():
            known = [(float(row[quantity]), float(row[f"{quantity}_error"])) for row in references(name)]
            misses = (f"({(value - truth) / np.hypot(error, doubt):+.1f} bars)" for truth, doubt in known)
            print(quantity, with_error(value, error), *misses, end=" | ")
        codes = (warning["code"] for warning in found["warnings"])
        print(f"jump {found['jump']:.4g} | t {found['coupling']:.3g} | {seconds:.0f} s", *codes, flush=True)


def seeds(args: argparse.Namespace) -> None:
    for name in args.rows or ["8x8"]:
        sides, truth, found = sides_of(name), float(references(name)[-1]["kappa"]), []
        model = jaxfa.FredricksonAndersen(sides[0], C) if len(sides) == 1 else jaxfa.LatticeFA(jaxfa.Lattice(sides), C)
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            found.append(
                last := jaxfa.transition(model, key=jax.random.key(seed), backend=args.backend, progress=False)
            )
            print(f"seed {seed}: {with_error(last.kappa, last.kappa_error)}", *last.warnings, flush=True)
        values, errors = columns(found, "kappa", "kappa_error")
        print(f"{np.sum(np.abs(values - truth) < 2 * errors)} of {len(found)} lie within two error bars of {truth}")
        print(f"they scatter {values.std(ddof=1) / np.sqrt(np.mean(errors**2)):.2f} times their errors; merged:")
        print(jaxfa.merge(*found), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rows, seeds)}
    made = parser(__doc__)
    made.add_argument("what", choices=parts)
    made.add_argument("--rows", nargs="+", choices=ROWS, metavar="NAME", help=", ".join(ROWS))
    made.add_argument("--cores", type=int, default=1, help="for rows (1)")
    made.add_argument("--seeds", type=int, default=20)
    made.add_argument("--first-seed", type=int, default=100)
    made.add_argument("--out", type=Path, default=Path("results"), help="folder for the checkpoints (results)")
    made.set_defaults(quick=False)
    run(lambda args: parts[args.what](args), made)
