"""Interacting particles in a periodic box."""
