"""Each part of the model class against enumeration."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp import Geometric, Kind, PiecewisePolynomial
from tests.helpers import KEY, PROPER, assert_matches, engine, uneven
from tests.oracle import Dense, mix

pytestmark = pytest.mark.usefixtures("x64")
X = uneven(6, seed=2)
Y = np.array([0.3, -0.8, 2.5, 4.0, 3.2, 1.1])
TABLE = np.array([0.1, 0, 0.5, 0.4])


def negative_binomial(age, i):
    law = stats.nbinom(3, 0.6, loc=1)
    return law.pmf(age) / law.sf(age - 1)


@pytest.mark.parametrize(
    ("law", "hazard"),
    [
        (jaxcp.NegativeBinomial(0.6, 3), negative_binomial),
        (jaxcp.Tabulated(TABLE), lambda age, i: TABLE[age - 1] / TABLE[age - 1 :].sum() if age < 4 else 1),
        (jaxcp.PerUnit(2.0), lambda age, i: 1 - np.exp(-2 * (X[i] - X[i - 1]))),
        (
            jaxcp.Constrained(Geometric(0.3), 2, required=[X[4] - 1e-3], forbidden=[(X[3], X[3])]),
            lambda age, i: 1 if i == 4 else 0.3 * (age >= 2 and i != 3),
        ),
    ],
)
def test_length_laws_give_the_exact_evidence(law, hazard):
    model = PiecewisePolynomial((2.0,), law, noise=jaxcp.NoisePrior(1e7, 1e7))
    exact = Dense(X, (2.0,), hazard, carries=(0,), chances=(1,), nu=1e7, gamma=1e7).posterior(Y)
    assert jaxcp.log_evidence(KEY, model, X, Y) == pytest.approx(exact.log_evidence[0], abs=1e-6)


def test_a_tables_far_tail_has_a_gradient_in_float32():
    def hazards(probabilities):
        ages = np.arange(1, 81, dtype="i4")
        return jax.tree.map(lambda _: probabilities, jaxcp.Tabulated(table)).hazard(ages, None)

    table = 0.5 ** np.arange(1.0, 81)
    single, double = (jax.jacrev(hazards)(table.astype(dtype)) * table for dtype in ("f4", "f8"))
    np.testing.assert_allclose(single, double, atol=1e-5, equal_nan=False)
    assert hazards(table.astype("f4"))[-1] == 1


def test_cubic_with_bends_own_scales_paces_transitions_lengths_and_error_bars():
    scales, steep, yerr = (2.0, 5.0, 10.0, 20.0), (1.0, 9.0, 30.0, 50.0), np.array([1, 2, 0.5, 1, 1.5, 1])
    transitions = np.array([[0.2, 0.5, 0.3], [0.6, 0.3, 0.1], [0.1, 0.1, 0.8]])
    kinds = [Kind("jump", 0.2), Kind("bend", 0.5, scales=steep, pace=3.0), Kind("twist", 0.3, carries=3)]
    law = jaxcp.Constrained(jaxcp.NegativeBinomial(0.6, 3), forbidden=[(X[5], 9)])
    model = PiecewisePolynomial(scales, law, kinds, 1.0, PROPER, transitions)
    exact = Dense(
        X,
        scales,
        lambda age, i: negative_binomial(age, i) * (i < 5),
        (0, 2, 3),
        (0.2, 0.5, 0.3),
        1.0,
        kind_scales={1: steep},
        transitions=transitions,
        paces={1: 3.0},
        yerr=yerr,
    )
    assert_matches(engine(model, X, Y, extras={"yerr": yerr})[1], exact.posterior(Y))


def test_drift_and_correlated_noise():
    x, y = X.copy(), Y.copy()
    x[4], y[1] = x[3], np.nan
    parts = {"drift": (1.5, 6.0), "autoregression": jaxcp.Autoregression(0.6, 0.7)}
    model = PiecewisePolynomial((2.0, 5.0), Geometric(0.2), level=1.0, noise=PROPER, **parts)
    exact = Dense(x, (2.0, 5.0), level=1.0, drift=(1.5, 6.0), correlation=0.6, share=0.7)
    assert_matches(engine(model, x, y)[1], exact.posterior(y))


def test_outliers_follow_the_enumeration_of_which_points_are_outliers():
    """The two-part noise is collapsed at every point, so this is close rather than exact."""
    x, y = np.arange(7.0), np.array([0.3, -0.8, 0.4, 14.0, 0.2, np.nan, -0.5])
    outliers, noise = jaxcp.Outliers(0.05, 10.0, 0.2), jaxcp.NoisePrior(200, 200)
    dense = Dense(x, (2.0,), 0.02, carries=(0,), chances=(1,), nu=200, gamma=200)
    rows = []
    for (kinds, prior), flags in itertools.product(
        dense.configurations(), itertools.product((0, 1), repeat=6)
    ):
        chances = 0.05 + 0.2 * (np.array([0.05, *flags[:-1]]) - 0.05)
        marks = np.insert(flags, 5, 0)
        likelihood, mean, _ = dense.given(kinds, y[None], 100.0 * marks)
        rows.append(
            (kinds, np.log(prior * np.where(flags, chances, 1 - chances).prod()) + likelihood, mean, marks)
        )
    kinds, log_joint, means, marks = zip(*rows, strict=True)
    exact = mix(kinds, np.array(log_joint), np.array(means), 1)
    found, _, flagged = engine(
        PiecewisePolynomial((2.0,), Geometric(0.02), noise=noise, outliers=outliers), x, y
    )
    assert found.log_evidence == pytest.approx(exact.log_evidence[0], abs=0.1)
    np.testing.assert_allclose(flagged[:7], special.softmax(np.ravel(log_joint)) @ np.array(marks), atol=0.03)
    np.testing.assert_allclose(found.mean, exact.mean[0], atol=0.1)


def test_a_change_in_the_noise_alone():
    """Given each segment's σ the model is normal, so the oracle integrates over those on a grid."""
    x, y = np.arange(4.0), np.array([0.3, -0.2, 3.5, -4.0])
    variances = np.exp(np.linspace(-3.5, 6, 21))
    masses = stats.invgamma(2, scale=2).pdf(variances) * variances
    masses /= masses.sum()
    configurations, log_joint = [], []
    for kinds, prior in Dense(x, (1.0,), 0.3, carries=(1,), chances=(1,)).configurations():
        segment = np.cumsum([kind is not None for kind in kinds])
        grid = np.array(list(itertools.product(range(21), repeat=segment[-1] + 1)))
        noise = variances[grid][:, segment]
        covariance = noise[:, :1, None] + noise[:, :, None] * np.eye(4)
        squares = np.linalg.solve(covariance, np.broadcast_to(y[:, None], (len(grid), 4, 1)))[..., 0] @ y
        density = np.exp(-0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariance)[1]))
        configurations.append(kinds)
        log_joint.append([np.log(prior * masses[grid].prod(axis=1) @ density)])
    exact = mix(configurations, np.array(log_joint), np.zeros((8, 1, 4)), 1)
    model = PiecewisePolynomial((1.0,), Geometric(0.3), {"noise": 1.0}, noise=PROPER)
    assert_matches(engine(model, x, y)[1], exact)


def test_counts_whose_rate_depends_on_the_one_before():
    """The oracle is a hidden Markov chain on a fine grid of rates."""
    x, y, exposure = np.arange(5.0), np.array([3.0, 9, 14, 2, 0]), np.array([1, 2, 1.5, 1, 0.5])
    rates = np.exp(np.linspace(-8, 5, 500))
    widths = rates * 13 / 499
    fresh = stats.gamma(2, scale=2.5).pdf(rates) * widths
    moves = {
        None: np.eye(500),
        0: np.tile(fresh, (500, 1)),
        1: stats.gamma(4, scale=rates[:, None] / 4).pdf(rates) * widths,
    }
    configurations, log_joint = [], []
    for kinds, prior in Dense(x, (1.0,), 0.3).configurations():
        mass = fresh
        for kind, count, time in zip(kinds, y, exposure, strict=True):
            mass = mass @ moves[kind] * stats.poisson.pmf(count, rates * time)
        configurations.append(kinds)
        log_joint.append([np.log(prior * mass.sum())])
    exact = mix(configurations, np.array(log_joint), np.zeros((81, 1, 5)), 2)
    model = jaxcp.PiecewiseRate(5.0, Geometric(0.3), shape=2.0, stiffness=4.0)
    assert_matches(engine(model, x, y, extras={"exposure": exposure})[1], exact)


def test_seasons_and_covariates_are_added_to_the_curve():
    season, covariates = (
        jaxcp.Season(0.3, 2, [[1.0, 2.0], [0.5, 0.0]], origin=0.1),
        np.stack([X**2, np.cos(9 * X)], axis=1),
    )
    phase = 2 * np.pi * (X - 0.1) / 0.3
    added = np.cos(phase) + 2 * np.sin(phase) + 0.5 * np.cos(2 * phase) + covariates @ [3.0, -1.0]
    model = PiecewisePolynomial((2.0,), Geometric(1e-18), noise=PROPER, seasons=[season], effects=[3.0, -1.0])
    exact = Dense(X, (2.0,), 0.0).posterior(Y - added).log_evidence[0]
    assert jaxcp.log_evidence(KEY, model, X, Y, extras={"covariates": covariates}) == pytest.approx(
        exact, abs=1e-9
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Geometric(1.0), "between 0 and 1"),
        (lambda: Geometric("often"), "must be numeric"),
        (lambda: jaxcp.NoisePrior(0, 1), "both be positive"),
        (lambda: PiecewisePolynomial((), Geometric(0.1)), "at least one"),
        (lambda: PiecewisePolynomial((1, -1), Geometric(0.1)), "at least 0"),
        (lambda: PiecewisePolynomial((1,), 0.1), "length law"),
        (lambda: PiecewisePolynomial((1,), Geometric(0.1), {"kink": 1}), "redraw nothing"),
        (lambda: PiecewisePolynomial((1,), Geometric(0.1), {"leap": 1}), "jump, kink, bend"),
        (lambda: PiecewisePolynomial((1,), Geometric(0.1), {"noise": 1}), "proper noise prior"),
        (lambda: PiecewisePolynomial((1, 1), Geometric(0.1), transitions=[[1]]), "each of the 2 kinds"),
        (lambda: jaxcp.Constrained(Geometric(0.1), required=[2], forbidden=[(1, 3)]), "no required change"),
        (
            lambda: jaxcp.simulate(KEY, PiecewisePolynomial((1,), Geometric(0.1)), X, None),
            "proper noise prior",
        ),
    ],
)
def test_bad_models_name_the_cause(build, message):
    with pytest.raises(jaxcp.InputError, match=message):
        build()
