"""Trajectories of a given duration, under a control that depends on the time."""
