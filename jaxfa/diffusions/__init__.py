"""Diffusions: models, their integrator, their control and their exact solution."""
