"""What several test files do with the engine."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from tests.oracle import Exact

KEY = np.array([0, 0], np.uint32)
PROPER = jaxcp.NoisePrior(4.0, 4.0)


def uneven(n, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(size=n))


def paper_model(p, scales=(1.0, 10.0, 40.0), **fields):
    return jaxcp.PiecewisePolynomial(scales, jaxcp.Geometric(p), **fields)


@functools.partial(jax.jit, static_argnames=("draws", "particles", "max_segments"))
def _summaries(key, model, x, y, extras, draws, particles, max_segments):
    filtered = jaxcp.filter(key, model, x, y, particles or len(x) * len(model.kinds), extras=extras)
    drawn = jaxcp.smooth(key, model, filtered, draws, max_segments or len(x))
    curves = drawn.curves(x)

    def summary(log_weights):
        weights = jax.nn.softmax(log_weights)
        table = jnp.zeros((len(model.kinds) + 1, len(x) + 1))
        probabilities = table.at[drawn.kinds, drawn.starts].add(weights[:, None])[:-1, :-1]
        mean = weights @ curves
        evidence = filtered.log_evidence + jax.nn.logsumexp(log_weights) - jnp.log(draws)
        return evidence, probabilities, mean, jnp.sqrt(weights @ (curves - mean) ** 2)

    return summary(jnp.zeros(draws)), summary(drawn.log_weights), drawn.outliers


def engine(model, x, y, draws=50_000, extras=None, particles=None, max_segments=None):
    """The engine's answer as it is, its answer when reweighted, and the outlier probabilities."""
    summaries = _summaries(KEY, model, x, y, extras, draws, particles, max_segments)
    plain, reweighted, outliers = jax.device_get(summaries)
    return Exact(*plain), Exact(*reweighted), outliers


def assert_matches(found, exact, tolerance=0.01):
    """Against the oracle's first data set. At 50,000 draws the sampling error is about 0.003."""
    assert abs(found.log_evidence - exact.log_evidence[0]) < tolerance
    np.testing.assert_allclose(found.probabilities, exact.probabilities[0], atol=tolerance)
    if exact.sd.any():
        assert np.all(abs(found.mean - exact.mean[0]) < 4 * tolerance * exact.sd[0])
        np.testing.assert_allclose(found.sd, exact.sd[0], rtol=5 * tolerance)


def found(fit, **options):
    return [(change.index, change.kind) for change in fit.changepoints(**options)]


def with_thorough(names, slow):
    """Parameters for a test, of which the `slow` ones run only in a thorough run."""
    return [pytest.param(name, marks=[pytest.mark.thorough] * (name in slow)) for name in names]
