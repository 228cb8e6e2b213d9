"""A block is described once. The filter, the redraw and the simulator must all follow new ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.models.blocks.base import Block
from tests.helpers import KEY, PROPER, assert_matches, engine, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")
X = uneven(6, seed=2)
Y = np.array([0.3, -0.8, 2.5, 4.0, 3.2, 1.1])
DOSE = np.array([1.0, -2, 0.5, 2, 0, -1])


class Effect(Block):
    """A coefficient that each change draws afresh. Its observation row differs from point to point."""

    size = 1

    def observation(self, point):
        return {0: point.extras["dose"]}

    def carried(self, kind):
        return [False]

    def fresh_variances(self, kinds):
        return jnp.full((len(kinds), 1), 1.5)


class Cycle(Block):
    """A wave of unknown phase and size. Its transition is a rotation, and so not its own transpose."""

    size = 2

    def transition(self, z, gap):
        cos, sin = jnp.cos(9 * gap), jnp.sin(9 * gap)
        return [cos * z[0] + sin * z[1], cos * z[1] - sin * z[0]]

    def observation(self, point):
        return {0: 1}

    def fresh_variances(self, kinds):
        return jnp.full((len(kinds), 2), 2.0)


@jaxcp.pytree
class Extended(jaxcp.PiecewisePolynomial):
    def blocks(self):
        return *super().blocks(), Effect(), Cycle()


def covariance_of_the_blocks(kinds):
    segment = np.cumsum([kind is not None for kind in kinds])
    return 1.5 * np.outer(DOSE, DOSE) * (segment[:, None] == segment) + 2 * np.cos(9 * (X[:, None] - X))


@dataclasses.dataclass
class DenseExtended(Dense):
    def given(self, kinds, ys):
        self.blocks = covariance_of_the_blocks(kinds)
        return super().given(kinds, ys)

    def noise_covariance(self):
        return super().noise_covariance() + self.blocks


MODEL = Extended((2.0,), jaxcp.Geometric(0.2), level=1.0, noise=PROPER)
DENSE = DenseExtended(X, (2.0,), carries=(0,), chances=(1,), level=1.0)


def test_the_filter_and_the_redraw_agree_with_enumeration():
    assert_matches(engine(MODEL, X, Y, extras={"dose": DOSE})[1], DENSE.posterior(Y))


def test_the_simulator_gives_the_dense_covariance():
    keys = jax.random.split(KEY, 100_000)
    ys = jax.vmap(lambda key: jaxcp.simulate(key, MODEL, X, extras={"dose": DOSE}).y)(keys)
    expected = np.eye(6) + sum(
        prior * (DENSE.curve_covariance(kinds) + covariance_of_the_blocks(kinds))
        for kinds, prior in DENSE.configurations()
    )
    # The largest variance is 13, whose estimate has a standard error of 0.06.
    np.testing.assert_allclose(np.cov(ys.T), expected, atol=0.2)


LAGS = abs(X[:, None] - X)


class DenseCycle(Dense):
    def noise_covariance(self):
        return 0.3 * np.eye(6) + 0.7 * np.exp(-LAGS / (0.4 * 1.5)) * np.cos(2 * np.pi * LAGS / 0.4)


class DenseSeason(Dense):
    """Its size and its timing are Brownian. Either is part of the curve."""

    def curve_covariance(self, kinds):
        phase = 2 * np.pi * X / 0.4
        elapsed = np.minimum(X[:, None], X) - X[0]
        size, timing = (2**0.5 * wave(phase - np.arctan2(4, 3)) for wave in (np.cos, np.sin))
        own = np.outer(size, size) * (0.25 + 4 * elapsed) + np.outer(timing, timing) * (0.25 + elapsed)
        return super().curve_covariance(kinds) + own


class DenseShape(Dense):
    """The amplitude of each wave of two harmonics is Brownian."""

    def curve_covariance(self, kinds):
        waves = sum(np.cos(2 * np.pi * harmonic * LAGS / 0.4) for harmonic in (1, 2))
        return super().curve_covariance(kinds) + waves * (0.25 + 4 * (np.minimum(X[:, None], X) - X[0]))


@pytest.mark.thorough
def test_a_cycle_agrees_with_enumeration():
    cycle = jaxcp.Cycle(0.4, coherence=1.5, share=0.7)
    model = jaxcp.PiecewisePolynomial((2.0,), jaxcp.Geometric(0.2), noise=PROPER, cycle=cycle)
    assert_matches(engine(model, X, Y)[1], DenseCycle(X, (2.0,), carries=(0,), chances=(1,)).posterior(Y))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("amplitudes", "drift", "dense"), [([[3, 4]], (2, 1), DenseSeason), ([[3, 4], [0, 0]], (2,), DenseShape)]
)
def test_a_season_that_drifts_agrees_with_enumeration(amplitudes, drift, dense):
    season = jaxcp.Season(0.4, len(amplitudes), amplitudes, drift=drift, spread=0.5)
    model = jaxcp.PiecewisePolynomial((2.0,), jaxcp.Geometric(0.2), noise=PROPER, seasons=season)
    pattern = 3 * np.cos(2 * np.pi * X / 0.4) + 4 * np.sin(2 * np.pi * X / 0.4)
    exact = dense(X, (2.0,), carries=(0,), chances=(1,)).posterior(Y)
    found = engine(model, X, Y + pattern)[1]
    assert found.log_evidence == pytest.approx(exact.log_evidence[0], abs=0.01)
    np.testing.assert_allclose(found.probabilities, exact.probabilities[0], atol=0.01)

    fit = jaxcp.fit(Y + pattern, x=X, model=model, learn=False, reweight=True, draws=20_000)
    assert (abs(fit.mean - pattern - exact.mean[0]) < 0.05 * exact.sd[0]).all()
    np.testing.assert_allclose(fit.curves().std(axis=0), exact.sd[0], rtol=0.05)
