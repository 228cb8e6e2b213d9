"""An estimator for people who come from ruptures or scikit-learn."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.data.axis import Values, is_single
from jaxcp.data.channels import columns_of
from jaxcp.errors import InputError
from jaxcp.fitting.interface import fit
from jaxcp.models.protocols import Family
from jaxcp.results.fit import Fit


@dataclasses.dataclass(eq=False)
class Detector:
    """`Detector().fit(signal).predict()`, as in ruptures. It is also a scikit-learn estimator.

    Attributes:
        model: As for `jaxcp.fit`.
        threshold: As for `Fit.changepoints`.
        prominence: As for `Fit.changepoints`.
        draws: As for `jaxcp.fit`.
        seed: As for `jaxcp.fit`.
        result_: After `fit`, the whole `Fit`.
        n_features_in_: After `fit`, the number of columns in its first argument.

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

    def fit(self, signal: Values | None = None, y: Values | None = None, *, X: Values | None = None) -> Self:
        """Fit a series.

        Args:
            signal: The values, as in ruptures: of shape (n,), or (n, channels). Or, if y is given, X.
            y: The values, as in scikit-learn.
            X: scikit-learn's name for the first argument. With y, its first column is x, and any others are
                covariates.

        Returns:
            This detector.
        """
        if (signal is None) == (X is None):
            raise InputError("fit takes one signal, or X and y")
        given = _array(X if signal is None else signal)
        values, beside = (given, {}) if y is None else (_array(y), _features(given))
        self.result_ = fit(values, model=self.model, draws=self.draws, seed=self.seed, **beside)
        self.n_features_in_ = int(np.prod(np.shape(given)[1:]))
        self._signal = np.array(given) if y is None else None
        self._columns = list(given.columns) if isinstance(given, pd.DataFrame) else None
        return self

    def predict(self, X: Any = None) -> list[int] | Float[np.ndarray, "places *channels"]:
        """The changes, as in ruptures; or the curve, as in scikit-learn.

        Args:
            X: Places at which the curve is wanted, with any covariates. After a fit without y it may also be
                the signal again, as a pipeline passes it; or, if that had several channels, another like it.

        Returns:
            For a signal or for no X, the end of each segment, the last being n. For places, the posterior
            mean there.
        """
        result = self._fitted()
        X = _array(X)
        if X is None or self._is_the_signal(X):
            return self._ends(result)
        if is_single(X):
            raise InputError("predict takes no number of changes, since that is learnt: call predict()")
        if self._signal is not None and result.channels and np.shape(X)[1:] == (len(result.channels),):
            return self._ends(self._on_another(X))
        return self._mean_at(X)

    def fit_predict(
        self, signal: Values | None = None, y: Values | None = None, *, X: Values | None = None
    ) -> list[int] | Float[np.ndarray, "n *channels"]:
        """`fit`, and then `predict`.

        Args:
            signal: As for `fit`.
            y: Likewise.
            X: Likewise.

        Returns:
            Without y, the end of each segment, the last being n. With y, the posterior mean at each row of X.
        """
        return self.fit(signal, y, X=X).predict(None if y is None else X if signal is None else signal)

    def score(self, X: Any, y: Values | None = None) -> float:
        """How well the fit does on other data. Higher is better.

        Args:
            X: Places, with any covariates; or without y, another signal.
            y: The values at those places.

        Returns:
            With y, the R² of the posterior mean, averaged over any channels. Without, the signal's log
            evidence for each point under the model that was learnt.
        """
        X, y = _array(X), _array(y)
        if y is None and self._fitted()._series.covariates:
            raise InputError("the detector was fitted with covariates, so score needs y")
        if y is None:
            return self._on_another(X).log_evidence / np.shape(X)[0]
        mean = self._mean_at(X)
        if np.size(y) != mean.size:
            raise InputError(f"y has shape {np.shape(y)}, and the mean at X has shape {mean.shape}")
        values = np.asarray(y, float).reshape(mean.shape)
        errors = np.nanmean((values - mean) ** 2, axis=0)
        spreads = np.nanvar(values, axis=0)
        # scikit-learn's rule for constant values.
        return float(
            np.mean(np.where(spreads > 0, 1 - errors / np.where(spreads > 0, spreads, 1), errors == 0))
        )

    def _fitted(self) -> Fit:
        if not hasattr(self, "result_"):
            raise _not_fitted()("call fit before predict")
        return self.result_

    def _mean_at(self, X: Any) -> Float[np.ndarray, "places *channels"]:
        result = self._fitted()
        has_covariates = bool(result._series.covariates)
        count = np.shape(X)[1] if np.ndim(X) == 2 else 1
        if self._signal is None and count != self.n_features_in_:
            raise InputError(
                f"X has {count} features, but Detector is expecting {self.n_features_in_} features as input. "
                "Reshape your data to have a row for each place, with the columns that it had in fit"
            )
        if has_covariates and isinstance(X, pd.DataFrame) and self._columns not in (None, list(X.columns)):
            raise InputError(f"X has the columns {list(X.columns)}, and had {self._columns} in fit")
        return np.asarray(result.predict(**(_features(X) if np.ndim(X) == 2 else {"x": X})).mean)

    def _is_the_signal(self, X: Any) -> bool:
        if self._signal is None or np.shape(X) != self._signal.shape:
            return False
        return pd.DataFrame(np.array(X)).equals(pd.DataFrame(self._signal))

    def _on_another(self, signal: Values) -> Fit:
        return fit(signal, model=self._fitted().model, learn=False, draws=self.draws, seed=self.seed)

    def _ends(self, result: Fit) -> list[int]:
        changes = result.changepoints(None, self.threshold, prominence=self.prominence)
        return [*(change.index for change in changes), len(result.y)]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn calls this, so it is installed."""
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=False, multi_output=True),
            regressor_tags=RegressorTags(),
        )


def _array(values: Any) -> Any:
    """An argument in a form that `fit` reads. The errors have the words that scikit-learn looks for."""
    from scipy.sparse import issparse

    if issparse(values):
        raise InputError("sparse input is not supported: pass X.toarray()")
    if hasattr(values, "__array__") and not hasattr(values, "shape"):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype.kind == "c":
        raise InputError("Complex data not supported: pass real numbers")
    return values


def _features(X: Any) -> dict[str, Any]:
    """The keywords that scikit-learn's table stands for."""
    if np.ndim(X) != 2:
        raise InputError("fit(X, y) takes x first, as a table with one column: pass x[:, None]")
    if not np.shape(X)[1]:
        raise InputError(
            f"X has 0 feature(s) (shape={np.shape(X)}) while a minimum of 1 is required: x itself"
        )
    columns = columns_of(X)
    others = X.iloc[:, 1:] if isinstance(X, pd.DataFrame) else np.ma.asarray(X)[:, 1:]
    return {"x": columns[0], "covariates": others if len(columns) > 1 else None}


@functools.cache
def _not_fitted() -> type[InputError]:
    """Our error, which is scikit-learn's `NotFittedError` too if that is installed."""
    try:
        from sklearn.exceptions import NotFittedError
    except ImportError:
        return InputError
    # It has no name to be pickled by, as when a worker of a parallel search raises it.
    methods = {"__reduce__": lambda error: (_unpickled_not_fitted, error.args)}
    return type("NotFittedError", (InputError, NotFittedError), methods)


def _unpickled_not_fitted(message: str) -> InputError:
    return _not_fitted()(message)
