"""The command line. docs/commands.md is its reference, and outside scripts rely on every name there."""

from jaxfa.cli.program import main

__all__ = ["main"]
