"""Blocks, laws and channels together, against enumeration that shares no code with the engine.

Given the changes, the state at every point is a linear map of independent normal shocks. What is not normal
is integrated out by importance sampling: the predictor under a count law, and each σ where that changes.
"""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp import Autoregression, Geometric, Kind
from tests.helpers import KEY, uneven

pytestmark = [pytest.mark.usefixtures("x64", "optimised"), pytest.mark.thorough]

N, HAZARD, PHI, DRAWS = 5, 0.2, 0.7, 40_000
X = 4 * uneven(N, seed=3)
COVARIATE = np.array([1.0, -1.5, 0.5, 1.2, -0.8])
WAVES = np.column_stack([np.cos(2 * np.pi * X / 1.3), np.sin(2 * np.pi * X / 1.3)])


def configurations(kinds, n=N):
    for labels in itertools.product([None, *range(kinds)], repeat=n - 1):
        changes = n - 1 - labels.count(None)
        yield (None, *labels), changes * np.log(HAZARD / kinds) + (n - 1 - changes) * np.log(1 - HAZARD)


def shock_maps(labels, design, first, steps, drift, share):
    """The curve's predictor and the AR noise at each point, by the point and the entry of each shock.

    The state is the coefficients of the design's columns, of which the level's is the first, and the noise.
    """
    n, size = design.shape
    maps = np.zeros((n, size + 1, n, size + 2))
    maps[0, :, 0, :-1] = np.diag([*first, share**0.5])
    for t in range(1, n):
        maps[t] = maps[t - 1] * np.append(np.ones(size), PHI)[:, None, None]
        maps[t, :, t, :-1] = np.diag([*steps.get(labels[t], [0] * size), (share * (1 - PHI**2)) ** 0.5])
        maps[t, 0, t, -1] = drift * (X[t] - X[t - 1]) ** 0.5
    return np.einsum("ts,tsue->tue", design, maps[:, :-1]), maps[:, -1]


def covariance(maps, variances=None):
    """For each row of σ² at the points, if those are given."""
    by_point = np.einsum("aue,bue->uab", maps, maps)
    return by_point.sum(axis=0) if variances is None else np.tensordot(variances, by_point, 1)


def mixed(logs, marks, means, squares):
    weights = special.softmax(logs)
    mean = np.tensordot(weights, means, 1)
    sd = np.sqrt(np.tensordot(weights, squares, 1) - mean**2)
    return special.logsumexp(logs), np.tensordot(weights, marks, 1), mean, sd


def fitted(model, y, **extras):
    return jaxcp.fit(y, x=X[: len(y)], model=model, learn=False, draws=DRAWS, **extras)


def assert_agrees(evidence, probabilities, predictors, exact):
    """The tolerances of the plain count models against a grid; see `test_count_grid.py`."""
    assert evidence == pytest.approx(exact[0], abs=0.05)
    np.testing.assert_allclose(probabilities, exact[1], atol=0.02)
    assert (abs(predictors.mean(axis=0) - exact[2]) < 0.1 * exact[3]).all()
    np.testing.assert_allclose(predictors.std(axis=0), exact[3], rtol=0.06)


def under_counts(log_likelihood, guess, errors, level, signal, noise):
    """The log marginal likelihood, and two moments of the signal, for normal priors on both parts."""
    total = signal + noise
    spread = np.linalg.inv(np.linalg.inv(total) + np.diag(errors**-2.0))
    proposal = stats.multivariate_t(spread @ ((guess - level) / errors**2), spread, df=8, seed=0)
    drawn = proposal.rvs(40_000)
    logs = log_likelihood(level + drawn).sum(axis=1) - proposal.logpdf(drawn)
    logs += stats.multivariate_normal.logpdf(drawn, cov=total)
    gain = signal @ np.linalg.inv(total)
    means, weights = level + drawn @ gain.T, special.softmax(logs)
    square = weights @ means**2 + np.diag(signal - gain @ signal)
    return special.logsumexp(logs) - np.log(len(logs)), weights @ means, square


def counts_of(y, exposure, share):
    """The noise is a factor with mean 1."""

    def log_likelihood(predictor):
        return stats.nbinom.logpmf(y, 50, 50 / (50 + exposure * np.exp(predictor - share / 2)))

    return log_likelihood, np.log(y / exposure), np.sqrt(1 / y + 0.02)


def successes_of(y, trials, share):
    def log_likelihood(predictor):
        p = special.expit(predictor)
        return stats.betabinom.logpmf(y, trials, 199 * p, 199 * (1 - p))

    return log_likelihood, special.logit(y / trials), np.sqrt(1.5 / y + 1.5 / (trials - y))


@pytest.mark.parametrize(
    ("family", "law", "dispersion", "per", "sizes", "link"),
    [
        (jaxcp.PiecewiseCounts, counts_of, 0.02, "exposure", [60, 80, 50, 70, 60], np.log),
        (jaxcp.PiecewiseProportions, successes_of, 0.005, "trials", [130, 150, 120, 160, 140], special.logit),
    ],
)
def test_counts_and_proportions_with_ar_noise_drift_and_a_changing_effect(
    family, law, dispersion, per, sizes, link
):
    y, sizes, share, drift = np.array([52.0, 41, 70, 115, 66]), np.array(sizes, float), 0.05, 0.15
    design = np.column_stack([np.ones(N), COVARIATE])
    rows = []
    for labels, log_prior in configurations(2):
        maps = shock_maps(labels, design, [1, 0.3], {0: [0.8, 0], 1: [0, 0.5]}, drift, share)
        log_likelihood, *moments = under_counts(*law(y, sizes, share), 0.0, *map(covariance, maps))
        rows.append((log_prior + log_likelihood, [np.equal(labels, kind) for kind in (0, 1)], *moments))
    model = family(
        (1.0,),
        Geometric(HAZARD),
        [Kind("jump", step=0.8), Kind("effect", effect_step=0.5)],
        effects=(0.0,),
        effect_scale=0.3,
        drift=[drift],
        autoregression=Autoregression(PHI, share),
        dispersion=dispersion,
    )
    fit = fitted(model, y, covariates=COVARIATE, **{per: sizes})
    probabilities = [fit.probability(kind) for kind in ("jump", "effect")]
    assert_agrees(fit.log_evidence, probabilities, link(fit.curves()), mixed(*zip(*rows, strict=True)))


def under_normal_noise(y, signal, noise, white, variances):
    """As `under_counts`, averaged over draws from the prior of σ² at each point."""
    curve = covariance(signal, variances)
    total = curve + covariance(noise, variances) + white * variances[:, None] * np.eye(len(y))
    inverse = np.linalg.inv(total)
    logs = -(y @ inverse @ y + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    gain, weights = curve @ inverse, special.softmax(logs)
    means = gain @ y
    square = weights @ (means**2 + np.einsum("daa->da", curve - gain @ curve))
    return special.logsumexp(logs) - np.log(len(logs)), weights @ means, square


def prior_variances(is_fresh, nu=12):
    """A Latin hypercube of σ² ~ IG(ν/2, ν/2) for each stretch, laid out by point."""
    uniforms = stats.qmc.LatinHypercube(len(is_fresh), seed=0).random(2000)
    return stats.invgamma.ppf(uniforms, nu / 2, scale=nu / 2)[:, np.cumsum(is_fresh)]


# With four coefficients on five points the weights are heavy-tailed. Here the error itself is measured.
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_coefficients_and_seasons_that_change_with_ar_noise_drift_and_a_changing_noise(scale):
    y, share, drift = np.array([0.8, -1.9, 0.2, -2.6, 2.4]), 0.5, 0.4
    design = np.column_stack([np.ones(N), COVARIATE, WAVES])
    steps = {0: [0, 1.5, 0, 0], 1: [0, 0, 1, 1]}
    rows = []
    for labels, log_prior in configurations(3):
        maps = shock_maps(labels, design, [2, 1, 0.5, 0.5], steps, drift, share)
        log_likelihood, *moments = under_normal_noise(
            y, *maps, 1 - share, prior_variances(np.equal(labels, 2))
        )
        rows.append((log_prior + log_likelihood, [np.equal(labels, kind) for kind in range(3)], *moments))
    model = jaxcp.PiecewiseRegression(
        (2.0,),
        Geometric(HAZARD),
        [Kind("effect", effect_step=1.5), Kind("season"), Kind("noise")],
        effects=(0.0,),
        effect_scale=1.0,
        seasons=jaxcp.Season(1.3, 1),
        season_scale=0.5,
        drift=[drift],
        autoregression=Autoregression(PHI, share),
        noise=jaxcp.NoisePrior(12, 12),
        scale=scale,
    )
    in_logs = scale == "log"
    fit = fitted(model, np.exp(y) if in_logs else y, covariates=COVARIATE)
    probabilities = [fit.probability(kind) for kind in ("effect", "season", "noise")]
    predictors = np.log(fit.curves()) if in_logs else fit.curves()
    exact = mixed(*zip(*rows, strict=True))
    assert_agrees(fit.log_evidence + in_logs * y.sum(), probabilities, predictors, exact)


def with_channels(each_channel, chance, n):
    """Sum over who takes part in each change. `each_channel` has a function of the labels for each."""
    alone = [{labels: given(labels) for labels, _ in configurations(1, n)} for given in each_channel]
    rows = []
    for labels in itertools.product(*alone):
        marks = np.equal(labels, 0).T
        counts = marks[1:].sum(axis=1)
        priors = HAZARD * chance**counts * (1 - chance) ** (len(alone) - counts) + (1 - HAZARD) * (
            counts == 0
        )
        logs, means, squares = zip(*(own[each] for own, each in zip(alone, labels, strict=True)), strict=True)
        rows.append(
            (np.log(priors).sum() + sum(logs), marks.any(axis=1), np.transpose(means), np.transpose(squares))
        )
    return mixed(*zip(*rows, strict=True))


def test_channels_of_counts_with_their_own_exposures():
    y = np.array([[52.0, 30], [61, 41], [130, 37], [115, 52], [121, 44]])
    exposure, share = np.outer([1, 1.2, 1.1, 0.9, 1], [60, 40]), 0.02

    def channel(number):
        def given(labels):
            maps = shock_maps(labels, np.ones((N, 1)), [1], {0: [0.8]}, 0.1, share)
            return under_counts(
                *counts_of(y[:, number], exposure[:, number], share), 0.0, *map(covariance, maps)
            )

        return given

    fields = {"drift": [0.1], "autoregression": Autoregression(PHI, share), "dispersion": 0.02}
    one = jaxcp.PiecewiseCounts((1.0,), Geometric(HAZARD), [Kind("jump", step=0.8)], **fields)
    fit = fitted(jaxcp.Channels([one] * 2, 0.6), y, exposure=exposure)
    exact = with_channels([channel(0), channel(1)], 0.6, N)
    assert_agrees(fit.log_evidence, fit.probability(), np.log(fit.curves()), exact)


def test_channels_whose_coefficients_change():
    y = np.array([[0.8, 0.1], [-1.9, -0.6], [0.2, 1.3], [-2.6, 0.9], [2.4, -0.7]])
    design = np.column_stack([np.ones(N), COVARIATE])

    def channel(number):
        def given(labels):
            maps = shock_maps(labels, design, [2, 1], {0: [0, 1.5]}, 0.0, 0.0)
            return under_normal_noise(y[:, number], *maps, 1.0, prior_variances(np.zeros(N, bool)))

        return given

    one = jaxcp.PiecewiseRegression(
        (2.0,),
        Geometric(HAZARD),
        [Kind("effect", effect_step=1.5)],
        effects=(0.0,),
        effect_scale=1.0,
        noise=jaxcp.NoisePrior(12, 12),
    )
    fit = fitted(jaxcp.Channels([one] * 2, 0.6), y, covariates=COVARIATE)
    exact = with_channels([channel(0), channel(1)], 0.6, N)
    assert_agrees(fit.log_evidence, fit.probability(), fit.curves(), exact)


def test_constant_effects_in_channels_are_taken_out_of_each():
    y, effects = np.random.default_rng(0).normal(size=(N, 2)), np.array([2.0, -1, 0.5])
    fields = {"kinds": [Kind("jump", step=2.0)], "noise": jaxcp.NoisePrior(4, 4)}
    plain, having = (
        jaxcp.Channels(
            [jaxcp.PiecewisePolynomial((2.0,), Geometric(HAZARD), effects=own, **fields) for own in each],
            loadings=[[1.0], [0.5]],
        )
        for each in ([None] * 3, effects[:, None])
    )
    added = np.outer(COVARIATE, effects[:2] + effects[2] * np.array([1, 0.5]))
    extras = {"covariates": COVARIATE[:, None]}
    expected = jaxcp.log_evidence(KEY, plain, X, y)
    assert jaxcp.log_evidence(KEY, having, X, y + added, extras=extras) == pytest.approx(float(expected))
    simulated = jaxcp.simulate(KEY, having, X, extras=extras).y - jaxcp.simulate(KEY, plain, X).y
    np.testing.assert_allclose(simulated, added, atol=1e-12)


def test_the_gradient_in_the_ar_noise_and_the_drift_of_counts_matches_finite_differences():
    y = np.array([52.0, 41, 70, 115, 66])

    def evidence(numbers):
        correlation, share, drift = numbers
        noise = Autoregression(correlation, share)
        model = jaxcp.PiecewiseCounts(
            (1.0,), Geometric(HAZARD), level=4.0, drift=drift[None], autoregression=noise
        )
        return jaxcp.log_evidence(KEY, model, X, y)

    at, both = np.array([0.7, 0.05, 0.15]), jax.jit(jax.value_and_grad(evidence))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-5)
