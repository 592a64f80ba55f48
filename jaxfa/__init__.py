"""Dynamical large deviations of lattice jump processes."""
