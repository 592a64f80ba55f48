"""One clone: the uniformised step, and the kernels that make its jumps. All tuning for XLA lives here."""
