"""Kernels for 0/1 spins on a ring, which work by table look-up."""
