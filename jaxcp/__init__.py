"""Bayesian changepoint analysis in JAX: where a curve jumps, where it kinks, and how surely.

Names load on first use, so importing the package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcp.errors import FitWarning, InputError, NumericalError

__version__ = "0.1.0"

_HOMES = {
    "analysis.changes": ("Changepoint",),
    "analysis.estimator": ("Detector",),
    "analysis.fitting": ("fit", "fit_many"),
    "analysis.forecast": ("Prediction",),
    "analysis.diagnostics": ("Diagnostics",),
    "analysis.result": ("FailedFit", "Fit"),
    "analysis.saving": ("load", "save"),
    "analysis.stream": ("Alarm", "Readings", "Stream"),
    "core.cache": ("enable_cache",),
    "inference.online": ("OnlineState", "init", "step"),
    "learning.curvature": ("Uncertainty", "uncertainty"),
    "learning.empirical": ("empirical_bayes",),
    "models.counts": ("PiecewiseRate",),
    "plot.batch": ("plot_many",),
    "core.pytree": ("hyperparameter", "pytree", "static"),
    "inference.filtering": ("Filtered", "filter", "log_evidence"),
    "inference.resampling": ("SOR", "SRC"),
    "inference.sharding": ("sharded",),
    "inference.smoothing": ("Draws", "smooth"),
    "learning.gradient": ("Learnt", "learn"),
    "models.kinds": ("Kind",),
    "models.lengths": ("Constrained", "Geometric", "NegativeBinomial", "PerUnit", "Tabulated"),
    "models.noise": ("NoisePrior",),
    "models.parts": ("Autoregression", "Outliers", "Season"),
    "models.polynomial": ("PiecewisePolynomial",),
    "models.protocols": ("Curves", "Family", "LengthLaw", "Point", "Segments"),
    "models.simulation": ("Simulated", "simulate"),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}

__all__ = ["FitWarning", "InputError", "NumericalError", *_MODULES]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxcp' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxcp.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
