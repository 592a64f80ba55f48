"""Rates, moves and observables: physics and nothing else."""
