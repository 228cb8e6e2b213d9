"""A thin estimator for people who come from ruptures or scikit-learn."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxcp.data.axis import Positions, Values, is_single
from jaxcp.errors import InputError
from jaxcp.fitting.interface import fit
from jaxcp.models.protocols import Family


@dataclasses.dataclass(eq=False)
class Detector:
    """`Detector().fit(signal).predict()`, as in ruptures. It survives `sklearn.base.clone`.

    Attributes:
        model: As for `jaxcp.fit`.
        threshold: As for `Fit.changepoints`.
        prominence: As for `Fit.changepoints`.
        draws: As for `jaxcp.fit`.
        seed: As for `jaxcp.fit`.
        result_: After `fit`, the whole `Fit`.

    Examples:
        >>> import jaxcp, numpy as np
        >>> signal = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
        >>> jaxcp.Detector().fit(signal).predict()
        [120, 200]
    """

    model: str | Family = "auto"
    threshold: float = 0.5
    prominence: float | None = None
    draws: int = 1000
    seed: int = 0

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Read the parameters, as scikit-learn does.

        Args:
            deep: Has no effect, since no parameter is an estimator.

        Returns:
            Each parameter, by name.
        """
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **parameters: object) -> Self:
        """Change some parameters, as scikit-learn does.

        Args:
            **parameters: Their new values, by name.

        Returns:
            This detector.
        """
        if unknown := parameters.keys() - self.get_params().keys():
            raise InputError(f"unknown parameter {min(unknown)!r}: use {', '.join(self.get_params())}")
        vars(self).update(parameters)
        return self

    def fit(self, signal: Values, y: Values | None = None) -> Self:
        """Fit a series.

        Args:
            signal: The values, as in ruptures; or, if y is given, x as a table with one column.
            y: The values, as in scikit-learn.

        Returns:
            This detector.
        """
        if y is not None and np.ndim(signal) != 2:
            raise InputError("fit(X, y) takes x first, as a table with one column: pass x[:, None]")
        values, x = (signal, None) if y is None else (y, signal)
        self.result_ = fit(values, x=x, model=self.model, draws=self.draws, seed=self.seed)
        return self

    def predict(self, X: Positions | None = None) -> list[int] | Float[np.ndarray, "places"]:
        """The changes, as in ruptures; or the curve, as in scikit-learn.

        Args:
            X: Places at which the curve is wanted.

        Returns:
            Without X, the end of each segment, the last being n. With X, the posterior mean there.
        """
        if not hasattr(self, "result_"):
            raise InputError("call fit before predict")
        if X is not None:
            if is_single(X):
                raise InputError("predict takes no number of changes, since that is learnt: call predict()")
            return np.asarray(self.result_.predict(X).mean)
        return self._ends()

    def _ends(self) -> list[int]:
        changes = self.result_.changepoints(None, self.threshold, prominence=self.prominence)
        return [*(change.index for change in changes), len(self.result_.y)]

    def fit_predict(self, signal: Values) -> list[int]:
        """`fit`, and then `predict`.

        Args:
            signal: The values.

        Returns:
            The end of each segment, the last being n.
        """
        return self.fit(signal)._ends()
