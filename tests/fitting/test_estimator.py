import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import check_is_fitted

import jaxcp

X = np.arange(200)[:, None]


def quick():
    return jaxcp.Detector("steps", draws=200)


def test_it_is_fitted_only_once_it_has_been(step):
    detector = quick()
    for ask in (check_is_fitted, jaxcp.Detector.predict):
        with pytest.raises(NotFittedError):
            ask(detector)
    with pytest.raises(jaxcp.InputError, match="call fit before predict") as raised:
        detector.predict()
    assert isinstance(pickle.loads(pickle.dumps(raised.value)), NotFittedError)
    check_is_fitted(detector.fit(X=X, y=step))
    assert pickle.loads(pickle.dumps(detector)).predict() == [120, 200]
    assert not hasattr(clone(detector), "result_")


def test_a_pipeline_gives_the_changes_of_a_signal_and_the_curve_of_x_and_y(step):
    pipeline = make_pipeline(StandardScaler(), quick())
    signal = step[:, None]
    assert pipeline.fit_predict(signal) == pipeline.fit(signal).predict(signal) == [120, 200]
    curve = pipeline.fit(X, step).predict(X)
    np.testing.assert_allclose(curve, 6 * (X[:, 0] >= 120), atol=0.4)
    np.testing.assert_array_equal(pipeline.fit_predict(X, step), curve)
    assert pipeline.score(X, step) == pytest.approx(1 - np.mean((step - curve) ** 2) / step.var())


@pytest.mark.filterwarnings("ignore:the model spends")  # As steps must, on a line.
def test_cross_validation_and_a_search(step):
    folds = KFold(3, shuffle=True, random_state=0)
    assert cross_val_score(quick(), X, step, cv=folds).mean() > 0.8
    # With no y, the score is the log density of a value in unit noise, less what the level costs.
    assert cross_val_score(quick(), step[:100, None], cv=2) == pytest.approx([-1.5, -1.5], abs=0.25)
    search = GridSearchCV(quick(), {"model": ["steps", "lines"]}, cv=folds).fit(X, step + X[:, 0] / 3)
    assert search.best_params_ == {"model": "lines"}


def test_further_columns_are_covariates_and_must_keep_their_order(step):
    table = pd.DataFrame({"t": X[:, 0], "u": np.cos(X[:, 0])})
    y = step + 5 * table["u"]
    detector = quick().fit(table, y)
    assert detector.score(table, y) > 0.9
    with pytest.raises(jaxcp.InputError, match="has the columns"):
        detector.predict(table[["u", "t"]])
    with pytest.raises(jaxcp.InputError, match="X has 1 features, but Detector is expecting 2"):
        detector.predict(X)
    with pytest.raises(jaxcp.InputError, match="predict needs covariates"):
        detector.result_.predict(X[:, 0])


#: The checks that do not apply, and why. docs/comparison.md has the same list.
EXCEPTIONS = {
    "check_dtype_object": "a cell that is no number is an InputError, which is a ValueError and no TypeError",
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxcp.FitWarning", "ignore::UserWarning")
def test_it_passes_scikit_learns_checks_but_for_those_declared():
    results = check_estimator(jaxcp.Detector(), expected_failed_checks=EXCEPTIONS)
    assert {result["check_name"] for result in results if result["status"] == "xfail"} == set(EXCEPTIONS)
    assert sum(result["status"] == "passed" for result in results) > 40
