"""Bayesian changepoint analysis in JAX: where a curve jumps, where it kinks, and how surely.

The public names are those in `__init__.pyi`. Each loads on first use, so importing the package
does not import JAX.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
