"""Ground states against the VarBench energies. Each is a whole command on one core with nothing cached."""

import argparse

from common import command, parser, reference_rows, run

from jaxfa.result import with_error

RELATIVE_ERROR = 2e-5


def main(args: argparse.Namespace) -> None:
    rows = reference_rows("ground_states")
    for number, options in enumerate(dict.fromkeys(row["options"] for row in rows)):
        if args.rows and number not in args.rows:
            continue
        own = [row for row in rows if row["options"] == options]
        goal = args.more or f"--error {RELATIVE_ERROR * abs(float(own[0]['energy']))}"
        seconds, _, (found,) = command(args, f"{options} {goal} --seed {args.seed}", verb="ground-state")
        energy, error, settings = found["energy"], found["energy_error"], found["settings"]
        print(f"{options}: {with_error(energy, error)}, relative {error / abs(energy):.1e}, {seconds:.0f} s", end=", ")
        print(f"{settings['clones']} clones, time {settings['time']:g}", *(x["code"] for x in found["warnings"]))
        for row in own:
            miss = (energy - float(row["energy"])) / (error**2 + float(row["energy_error"]) ** 2) ** 0.5
            print(f"    {miss:+.1f} error bars from {row['energy']} ({row['kind']})", flush=True)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--rows", type=int, nargs="+", metavar="N", help="only these systems, counted from 0")
    options.add_argument("--more", metavar="OPTIONS", help="for the command, in place of --error")
    options.add_argument("--seed", type=int, default=0, metavar="N")
    run(main, options)
