import jax
import numpy as np
import pytest
from scipy import stats

import jaxcp
from tests.helpers import KEY, PROPER, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")


def many(model, x, count, **options):
    return jax.device_get(
        jax.vmap(lambda key: jaxcp.simulate(key, model, x, **options))(jax.random.split(KEY, count))
    )


def test_covariance_matches_the_dense_model():
    x, parts = (
        uneven(5),
        {
            "drift": (1.5, 6.0),
            "autoregression": jaxcp.Autoregression(0.6, 0.7),
            "outliers": jaxcp.Outliers(0.1, 3.0),
        },
    )
    data = many(
        jaxcp.PiecewisePolynomial((2.0, 5.0), jaxcp.Geometric(0.2), level=1.0, **parts),
        x,
        100_000,
        noise_sd=2.0,
    )
    dense = Dense(x, (2.0, 5.0), drift=(1.5, 6.0), correlation=0.6, share=0.7)
    curve = sum(prior * dense.curve_covariance(kinds) for kinds, prior in dense.configurations())
    np.testing.assert_allclose(data.y.mean(axis=0), 1, atol=0.1)
    np.testing.assert_allclose(np.cov(data.curve.T) / 4, curve, rtol=0.03, atol=0.08)
    np.testing.assert_allclose(
        np.cov((data.y - data.curve).T) / 4, dense.noise_covariance() + 0.9 * np.eye(5), atol=0.05
    )


def test_lengths_transitions_and_fresh_noise_follow_their_laws():
    transitions = [[0.9, 0.1], [0.4, 0.6]]
    model = jaxcp.PiecewisePolynomial(
        (1.0,), jaxcp.NegativeBinomial(0.4, 3), {"jump": 1, "noise": 1}, 0, PROPER, transitions
    )
    data = jax.device_get(jaxcp.simulate(KEY, model, np.arange(60_000.0), None))
    lengths, kinds = np.diff(np.flatnonzero(data.changes)), data.kinds[data.changes]
    np.testing.assert_allclose(
        np.bincount(lengths)[:9] / len(lengths), stats.nbinom(3, 0.4, loc=1).pmf(range(9)), atol=0.012
    )
    assert [kinds[1:][kinds[:-1] == kind].mean() for kind in (0, 1)] == pytest.approx([0.1, 0.6], abs=0.04)
    np.testing.assert_array_equal(np.diff(data.noise_sd) != 0, data.kinds[1:] == 1)
    np.testing.assert_array_equal(np.diff(data.curve) != 0, data.kinds[1:] == 0)
    assert stats.kstest(data.noise_sd[data.kinds == 1] ** 2, stats.invgamma(2, scale=2).cdf).pvalue > 0.001


def test_counts_follow_their_rate_and_exposure():
    model = jaxcp.PiecewiseRate(5.0, jaxcp.Geometric(0.5), shape=2.0, stiffness=4.0)
    data = many(model, np.arange(2.0), 20_000, extras={"exposure": np.array([1.0, 3.0])})
    assert data.y.mean(axis=0) == pytest.approx([5, 15], rel=0.03)
    factors = (data.curve[:, 1] / data.curve[:, 0])[data.kinds[:, 1] == 1]
    assert stats.kstest(factors, stats.gamma(4, scale=0.25).cdf).pvalue > 0.001
