"""Jump processes: their models, controls, kernels and exact solver."""
