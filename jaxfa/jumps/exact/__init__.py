"""The exact solver for jump processes, in SciPy."""
