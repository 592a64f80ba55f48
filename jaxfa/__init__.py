"""Dynamical large deviations of Markov processes, by cloning with feedback control."""

import lazy_loader

# JAX takes a second or more to import, so each name of `__init__.pyi` waits for its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # pyright: ignore[reportUnsupportedDunderAll]
