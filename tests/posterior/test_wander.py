"""Paths that are drawn by window, and drawn again from a seed."""

import pickle

import numpy as np
import pytest

import jaxcp
from jaxcp.backend import xla
from jaxcp.posterior import draws, wander
from tests.fitting.test_many import assert_equal_fits
from tests.helpers import PROPER, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("cpu")
X = 100 * uneven(150)
Y = np.random.default_rng(0).normal(size=150).cumsum() / 3 + 9 * (np.arange(150) >= 64)
Y[[31, 32, 127, 149]] = np.nan


def model(probability, **fields):
    """One structure for all the tests, so that it is compiled once."""
    parts = {"drift": (0.3, 0.02), "autoregression": jaxcp.Autoregression(0.6, 0.5)}
    outliers = jaxcp.Outliers(probability, 10.0)
    fields = {"lengths": jaxcp.Constrained(jaxcp.Geometric(0.01))} | parts | fields
    return jaxcp.PiecewisePolynomial((9.0, 0.2), noise=PROPER, outliers=outliers, **fields)


@pytest.fixture
def short_windows(monkeypatch):
    for module in (wander, draws):
        monkeypatch.setattr(module, "WINDOW", 32)


@pytest.mark.usefixtures("short_windows")
def test_windows_join_into_the_dense_posterior():
    """A jump lies on the first point of a window, and missing values on either side of an edge."""
    lengths = jaxcp.Constrained(jaxcp.Geometric(1e-12), required=X[[64, 100]])
    fit = jaxcp.fit(
        Y, x=X, model=model(0.0, lengths=lengths, kinds={"jump": 1, "kink": 0}), learn=False, draws=4000
    )
    dense = Dense(X, (9.0, 0.2), drift=(0.3, 0.02), correlation=0.6, share=0.5)
    _, (mean,), (variance,) = dense.given([0 if i in (64, 100) else None for i in range(150)], Y[None])
    curves = fit.curves()
    assert (abs(fit.mean - mean) < 4 * np.sqrt(variance / 4000)).all()
    np.testing.assert_allclose(curves.std(axis=0), np.sqrt(variance), rtol=0.06)
    # A path goes on across an edge as it does anywhere else.
    steps = np.diff(curves).std(axis=0) / np.sqrt(np.diff(X))
    assert steps[[31, 95, 127]].max() < 1.1 * np.delete(steps, [31, 63, 95, 99, 127]).max()
    jump = fit.changepoints()[0]
    slopes = fit._posterior.derivative(X[63:64], 1)[:, 0]
    sizes = curves[:, 64] - curves[:, 63] - slopes * (X[64] - X[63])
    assert (jump.index, jump.size) == (64, pytest.approx(sizes.mean(), abs=1e-9))


@pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")
def test_outliers_at_the_edges_of_windows_are_found_as_in_one_window(request):
    y = Y + 8 * np.isin(np.arange(150), [30, 33, 95, 96, 128])
    whole = jaxcp.fit(y, x=X, model=model(0.03), learn=False, draws=2000)
    request.getfixturevalue("short_windows")
    parts = jaxcp.fit(y, x=X, model=model(0.03), learn=False, draws=2000)
    assert parts.outliers[[30, 33, 95, 96, 128]].min() > 0.5
    np.testing.assert_allclose(parts.outliers, whole.outliers, atol=0.04)
    assert (abs(parts.mean - whole.mean) < 5 * parts.curves().std(axis=0) * np.sqrt(2 / 2000)).all()


@pytest.mark.usefixtures("short_windows")
def test_the_paths_are_the_same_in_any_order_and_after_saving(tmp_path):
    fit = jaxcp.fit(Y, x=X, model=model(0.03), learn=False, draws=70)
    curves = fit.curves()
    np.testing.assert_allclose(curves.mean(axis=0), fit.mean, atol=1e-10)
    np.testing.assert_allclose(fit.band(0.5), np.quantile(curves, [0.25, 0.75], axis=0), atol=1e-10)
    np.testing.assert_allclose(fit._posterior.at_end()[:, 0], curves[:, -1], atol=1e-10)
    fit.save(tmp_path / "fit")
    for copy in (jaxcp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(copy.predict(X[[140, 3, 70]]).curves(), curves[:, [140, 3, 70]])
        np.testing.assert_array_equal(copy.curves(), curves)


def test_what_is_kept_does_not_grow_as_draws_times_points(tmp_path):
    y = np.random.default_rng(0).normal(size=2000).cumsum()
    fit = jaxcp.fit(y, model=model(0.0, drift=(5.0, 0.001)), learn=False)
    fit.band()
    fit.save(tmp_path / "fit")
    assert max((tmp_path / "fit").stat().st_size, len(pickle.dumps(fit))) < 1000 * 2000 * 8 / 10


def test_a_recipe_gives_the_paths_that_it_always_gave():
    """A saved fit holds a recipe in place of its paths. If these numbers change, so do users' files."""
    key = np.array([1, 2], np.uint32)
    recipe = wander.Recipe(model(0.05), X[:40], Y[:40], {}, np.array([1.0, 1.0, 0.5]), key)
    changes = wander.Changes(np.array([0, 2, 3]), np.array([0, 20, 0]), np.array([-1, 1, -1]))
    ((_, paths),) = wander.Windows(recipe, changes).paths(0)
    np.testing.assert_allclose(paths[[0, 39], 0], [[0.464167, 0.078308], [-2.092231, -1.517124]], atol=1e-5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:(?s).*the residuals are correlated")
def test_xla_draws_a_batch_as_our_code_draws_each_series(monkeypatch):
    """That is the way of an accelerator, with padded lengths and tables."""
    simple = jaxcp.PiecewisePolynomial((9.0,), jaxcp.Geometric(0.01), noise=PROPER, drift=[0.5])
    options = {"model": simple, "learn": False, "draws": 40, "particles": 16}
    monkeypatch.setattr(xla, "_CPU_OPTIONS", {})
    with monkeypatch.context() as patch:
        patch.setenv("JAXCP_SINGLE_KERNEL", "0")
        fits = jaxcp.fit_many([Y, Y[40:90]], batch_size=2, **options)
    assert_equal_fits(fits, [Y, Y[40:90]], **options)
    np.testing.assert_allclose(fits[0].curves().mean(axis=0), fits[0].mean, atol=1e-5)
