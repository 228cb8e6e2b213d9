"""Draws that came from several models each keep their own."""

import numpy as np
import pytest

import jaxcp
from jaxcp.posterior import forecast
from jaxcp.posterior.draws import Posterior, Source

X = np.arange(10.0)
NEVER = jaxcp.Geometric(1e-12)


def one_segment(model, draws, coefficients, hidden=()):
    return Posterior(
        x=X,
        offsets=np.arange(draws + 1),
        starts=np.zeros(draws, int),
        kinds=np.full(draws, -1),
        coefficients=np.tile(coefficients, (draws, 1)),
        noise_sd=np.full(draws, 1e-6),
        names=tuple(kind.name for kind in model.kinds),
        orders=tuple(range(len(model.kinds))),
        sources=(Source(model, 0, np.tile(hidden, (draws, 1))),),
        paths=None,
    )


@pytest.fixture(scope="module")
def pooled():
    """300 draws of a level 5 with an effect of 1, and 100 of a slope 2 with an effect of 3 and AR noise."""
    steps = jaxcp.PiecewisePolynomial((1.0,), NEVER, effects=[1.0])
    lines = jaxcp.PiecewisePolynomial(
        (1.0, 1.0), NEVER, effects=[3.0], autoregression=jaxcp.Autoregression(0.5)
    )
    return Posterior.pooled([one_segment(steps, 300, [5.0]), one_segment(lines, 100, [0.0, 2.0], [8.0])])


def test_each_draw_has_its_own_effects(pooled):
    extras = {"covariates": np.full((10, 1), 10.0)}
    np.testing.assert_allclose(pooled.curves(X, extras)[[0, 299, 300], 4], [15, 15, 38])
    np.testing.assert_allclose(np.quantile(pooled.curves(X, extras)[:, 4], [0.7, 0.8]), [15, 38])
    np.testing.assert_allclose(pooled.mean_regression(X, extras), 15)


def test_each_draw_goes_on_with_its_own_slope_effects_and_noise(pooled):
    x = np.array([11.0, 4.0])
    query = forecast.Query(x, x, {"covariates": np.full((2, 1), 10.0)})
    prediction = forecast.predict(forecast.bases_of(pooled, query), query, last=9.0, spacing=1.0, seed=0)
    np.testing.assert_allclose(prediction.curves(), np.repeat([[15, 15], [52, 38]], [300, 100], axis=0))
    # The correlated noise of 8 has halved twice by x = 11.
    expected = np.repeat([[15, 15], [54, 38]], [300, 100], axis=0)
    np.testing.assert_allclose(prediction.observations(), expected, atol=1e-4)
    assert len(np.unique(prediction.observations()[:, 0])) == 400


def test_forecasts_under_auto_keep_their_slopes_when_steps_wins(mixed_fit):
    assert mixed_fit.model.terms == 1
    before, last, ahead = mixed_fit.predict([98.99, 99, 99.01]).curves().T
    shares = mixed_fit.diagnostics.candidates
    # A level draw moves too if it changes at once, as a few in a thousand do.
    sloping = ahead != last
    # Any setting but those that are named for their slopes may have one besides.
    assert shares.get("lines", 0) <= sloping.mean() <= 1.01 - shares["steps"]
    # A few draws change at the last point, and a few are curved.
    assert np.median(((ahead - last) / (last - before + 1e-300))[sloping]) == pytest.approx(1, abs=1e-3)
