"""Steps from the old level, a σ that drifts, heavy outliers and a resolution, against plain algebra."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcp
from jaxcp import Geometric, Kind, PiecewisePolynomial
from tests.helpers import KEY, PROPER, assert_matches, engine, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")
X = uneven(6, seed=2)
Y = np.array([0.3, -0.8, 2.5, 4.0, 3.2, 1.1])
NEVER = Geometric(1e-18)

STEPS = [Kind("jump", 0.6, step=2.0, mean_step=1.5), Kind("jump", 0.4, carries=1, step=0.7)]
STEPPED = PiecewisePolynomial((2.0, 5.0), Geometric(0.2), STEPS, 1.0, PROPER)
DENSE = Dense(X, (2.0, 5.0), 0.2, (2, 1), (0.6, 0.4), 1.0, steps={0: 2.0, 1: 0.7}, mean_steps={0: 1.5})


def test_steps_with_a_mean_agree_with_enumeration():
    assert_matches(engine(STEPPED, X, Y)[1], DENSE.posterior(Y))


def test_steps_are_redrawn_point_by_point_as_they_are_by_segment():
    """A σ that drifts by nothing takes the other redraw, and the other collapse."""
    model = PiecewisePolynomial(
        (2.0, 5.0), Geometric(0.2), STEPS, 1.0, jaxcp.NoisePrior(1e5, 1e5), noise_drift=0.0
    )
    dense = Dense(**vars(DENSE) | {"nu": 1e5, "gamma": 1e5})
    assert_matches(engine(model, X, Y)[1], dense.posterior(Y))


TURN, STEEP = (9.0, 3.0), (9.0, 12.0)
RAMPING = [
    Kind("jump", 0.3, carries=1, scales=TURN, step=1.5, relative=True),
    Kind("kink", 0.5, scales=STEEP, pace=6.0, relative=True),
    Kind("kink", 0.2, closing=0.7),
]
DENSE_RAMPING = Dense(
    X,
    (2.0, 5.0),
    0.2,
    (1, 1, 1),
    (0.3, 0.5, 0.2),
    1.0,
    nu=1e5,
    gamma=1e5,
    kind_scales={0: TURN, 1: STEEP},
    transitions=[[0.3, 0.5, 0.2], [0, 0.3, 0.7], [0.3, 0.5, 0.2]],
    paces={1: 6.0},
    steps={0: 1.5},
    relative=(0, 1),
)


def ramping(**fields):
    return PiecewisePolynomial((2.0, 5.0), Geometric(0.2), RAMPING, 1.0, jaxcp.NoisePrior(1e5, 1e5), **fields)


@pytest.mark.parametrize("noise_drift", [None, 0.0])
def test_relative_and_closing_kinds_agree_with_enumeration_in_either_redraw(noise_drift):
    assert_matches(engine(ramping(noise_drift=noise_drift), X, Y)[1], DENSE_RAMPING.posterior(Y))


def test_simulated_relative_and_closing_kinds_have_the_dense_covariance():
    ys = jax.vmap(lambda key: jaxcp.simulate(key, ramping(), X).y)(jax.random.split(KEY, 100_000))
    covariances = (
        prior * DENSE_RAMPING.curve_covariance(kinds) for kinds, prior in DENSE_RAMPING.configurations()
    )
    np.testing.assert_allclose((ys - 1).T @ (ys - 1) / len(ys), np.eye(6) + sum(covariances), rtol=0.03)


def test_simulated_steps_have_the_dense_mean_and_covariance():
    ys = jax.vmap(lambda key: jaxcp.simulate(key, STEPPED, X).y)(jax.random.split(KEY, 100_000))
    means = {kinds: 1.5 * np.cumsum([kind == 0 for kind in kinds]) for kinds, _ in DENSE.configurations()}
    second = np.eye(6) + sum(
        prior * (DENSE.curve_covariance(kinds) + np.outer(means[kinds], means[kinds]))
        for kinds, prior in DENSE.configurations()
    )
    np.testing.assert_allclose(ys.mean(axis=0), 1 + 1.5 * 0.2 * 0.6 * np.arange(6), atol=0.05)
    np.testing.assert_allclose((ys - 1).T @ (ys - 1) / len(ys), second, rtol=0.03)


def test_drifting_noise_with_a_resolution_is_west_and_harrisons_discount():
    x, y = np.array([0.0, 1, 1, 2, 3, 4]), np.array([0.5, 0.5, -1, 3, 3, -6])
    repeated = np.append(0, np.diff(y) == 0)
    mean, cov, nu, gamma, total = 0.0, 4.0, 4.0, 4.0, 0.0
    for gap, value, repeat in zip(np.diff(x, prepend=0), y, repeated, strict=True):
        share = 1 / (1 + 2 * 0.3**2 * nu * (gap > 0))
        nu, gamma = nu * share, gamma * share
        square = (value - mean) ** 2 + 0.5**2 / 12 + repeat * 0.8**2
        total += stats.t(nu, scale=np.sqrt((cov + 1) * gamma / nu)).logpdf(np.sqrt(square))
        nu, gamma = nu + 1, gamma + square / (cov + 1)
        mean, cov = mean + cov / (cov + 1) * (value - mean), cov / (cov + 1)
    model = PiecewisePolynomial(
        (2.0,), NEVER, noise=PROPER, noise_drift=0.3, resolution=jaxcp.Resolution(0.5, 0.8)
    )
    assert jaxcp.log_evidence(KEY, model, x, y, extras={"repeated": repeated}) == pytest.approx(
        total, abs=1e-9
    )
    fit = jaxcp.fit(y, x=x, model=model, learn=False, draws=20)
    assert fit.log_evidence == pytest.approx(total, abs=1e-9)
    stream = jaxcp.Stream(model)
    for place, value in zip(x, y, strict=True):
        stream.update(value, x=place)
    assert stream.log_evidence == pytest.approx(total, abs=1e-9)


def test_a_drifting_noise_is_recovered_as_closely_as_its_posterior_says():
    """In the middle of a series, log σ is known to a variance of drift / √8."""
    model = PiecewisePolynomial((2.0,), NEVER, noise=PROPER, noise_drift=0.03)
    x = np.arange(3000.0)
    truth = jaxcp.simulate(KEY, model, x)
    assert np.diff(np.log(truth.noise_sd)).std() == pytest.approx(0.03, rel=0.05)
    fit = jaxcp.fit(np.asarray(truth.y), model=model, learn=False, draws=200)
    errors = np.log(fit.noise / truth.noise_sd)
    assert abs(errors.mean()) < 0.04
    assert errors.std() == pytest.approx(np.sqrt(0.03 / 8**0.5), rel=0.25)
    assert np.log(fit.noise_sd).std() == pytest.approx(np.sqrt(0.03 / 2**0.5), rel=0.25)


def test_a_noise_that_grows_has_the_evidence_and_the_sd_of_values_that_are_scaled_back():
    """With a curve of 0, y / exp(growth x) is a sample with one σ."""
    x = 7 + 50 * uneven(60, seed=1)
    factors = np.exp(0.04 * (x - x[0]))
    plain = np.random.default_rng(0).normal(size=60)
    noise = jaxcp.NoisePrior(4, 4, growth=0.04)
    model = PiecewisePolynomial((0.0,), NEVER, level=0.0, noise=noise, noise_drift=0.0)
    fit = jaxcp.fit(plain * factors, x=x, model=model, learn=False, draws=4000)
    exact = stats.multivariate_t(shape=np.eye(60), df=4).logpdf(plain) - np.log(factors).sum()
    assert fit.log_evidence == pytest.approx(exact, abs=1e-8)
    sd = stats.invgamma(32, scale=(4 + plain @ plain) / 2).expect(np.sqrt)
    np.testing.assert_allclose(fit.noise, sd * factors, rtol=0.01)
    simulated = jaxcp.simulate(KEY, model, x).noise_sd
    np.testing.assert_allclose(simulated / simulated[0], factors)


@pytest.mark.parametrize("size", [40.0, 1e6, 1e30])
def test_a_heavy_outlier_costs_its_cauchy_density_and_is_otherwise_missing(size):
    y = np.array([0.3, -0.8, 0.4, size, 0.2, -0.5])
    outliers = jaxcp.Outliers(1e-9, 10.0, 0.0, heavy=True)
    model = PiecewisePolynomial((2.0,), NEVER, noise=jaxcp.NoisePrior(1e7, 1e7), outliers=outliers)
    dense = Dense(X, (2.0,), 0.0, nu=1e7, gamma=1e7)
    rest, (curve,), _ = dense.given([None] * 6, np.where(y == size, np.nan, y)[None])
    variance = 1 / (3 + 1 / 4)
    cauchy = stats.cauchy(variance * y[:3].sum(), np.sqrt(variance + 1 + 100)).logpdf(size)
    found, _, flags = engine(model, X, y, draws=5000)
    assert found.log_evidence == pytest.approx(rest[0] + np.log(1e-9) + cauchy, abs=1e-4)
    np.testing.assert_allclose(found.mean, curve, atol=0.03)
    assert flags[:6].tolist() == [0, 0, 0, 1, 0, 0]


def test_simulated_heavy_outliers_are_cauchy():
    model = PiecewisePolynomial((0.0,), NEVER, outliers=jaxcp.Outliers(0.3, 10.0, 0.0, heavy=True))
    y = jaxcp.simulate(KEY, model, np.arange(5000.0)).y
    wide = stats.cauchy(0, np.sqrt(101))
    assert stats.kstest(y, lambda value: 0.7 * stats.norm.cdf(value) + 0.3 * wide.cdf(value)).pvalue > 0.001


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Kind("jump", mean_step=1.0), "give step= too"),
        (lambda: Kind("jump", carries=0, step=1.0), "carries must be 1 or more"),
        (lambda: Kind("kink", pace=2.0, closing=0.5), "cannot have a pace"),
        (lambda: Kind("kink", relative=True), "give scales= too"),
        (lambda: PiecewisePolynomial((1.0, 1.0), NEVER, [RAMPING[2]] * 2), "only one can be closing"),
        (
            lambda: PiecewisePolynomial((1.0,), NEVER, noise=jaxcp.NoisePrior(1, 1, 0.1)),
            "needs a noise_drift",
        ),
        (lambda: jaxcp.Resolution(-1.0), "at least 0"),
        (lambda: PiecewisePolynomial((1.0,), NEVER, noise_drift=0.1), "proper noise prior"),
        (lambda: PiecewisePolynomial((1.0,), NEVER, resolution=0.1), "must be a jaxcp.Resolution"),
    ],
)
def test_parts_that_make_no_sense_are_refused(build, message):
    with pytest.raises(jaxcp.InputError, match=message):
        build()
