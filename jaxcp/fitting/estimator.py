"""A thin estimator for people who come from ruptures or scikit-learn."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxcp.errors import InputError
from jaxcp.fitting.interface import fit


@dataclasses.dataclass(eq=False)
class Detector:
    """`Detector().fit(signal).predict()`, as in ruptures. It survives `sklearn.base.clone`.

    The parameters are those of `jaxcp.fit` and `Fit.changepoints`. After `fit`, `result_` is the
    whole `Fit`.
    """

    model: Any = "auto"
    threshold: float = 0.5
    prominence: float | None = None
    draws: int = 1000
    seed: int = 0

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **parameters: Any) -> Self:
        if unknown := parameters.keys() - self.get_params().keys():
            raise InputError(f"unknown parameter {min(unknown)!r}: use {', '.join(self.get_params())}")
        vars(self).update(parameters)
        return self

    def fit(self, signal: Any, y: Any = None) -> Self:
        """Fit a signal; or, as scikit-learn would call it, `fit(X, y)` with x in one column."""
        if y is not None and np.ndim(signal) != 2:
            raise InputError("fit(X, y) takes x first, as a table with one column: pass x[:, None]")
        values, x = (signal, None) if y is None else (y, signal)
        self.result_ = fit(values, x=x, model=self.model, draws=self.draws, seed=self.seed)
        return self

    def predict(self, X: Any = None) -> Any:
        """The end of each segment, the last being n, as in ruptures; given X, the curve there."""
        if not hasattr(self, "result_"):
            raise InputError("call fit before predict")
        if X is not None:
            if np.ndim(X) == 0:
                raise InputError("predict takes no number of changes, since that is learnt: call predict()")
            return np.asarray(self.result_.predict(X).mean)
        changes = self.result_.changepoints(None, self.threshold, prominence=self.prominence)
        return [*(change.index for change in changes), len(self.result_.y)]

    def fit_predict(self, signal: Any) -> list[int]:
        return self.fit(signal).predict()
