"""Every figure of Nemoto, Jack and Lecomte (arXiv:1611.08239). Each also has a script of its own."""

import argparse
import importlib
from pathlib import Path

from common import figure_parser, make_figure, run


def main(args: argparse.Namespace) -> None:
    for script in sorted(Path(__file__).parent.glob("fig*_*.py")):
        make_figure(importlib.import_module(script.stem), args)


if __name__ == "__main__":
    run(main, figure_parser(__doc__))
