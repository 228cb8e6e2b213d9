"""The paper's model against all 3^(n-1) configurations."""

import jax
import numpy as np
import pytest

import jaxcp
from tests.helpers import KEY, PROPER, assert_matches, engine, paper_model, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")
X, SCALES = uneven(8), (1.0, 10.0, 40.0)
Y = np.array([0.3, -0.8, 0.5, 4.0, 5.2, 4.1, 6.5, 5.0])


@pytest.fixture(scope="module")
def study():
    """100 data sets from the model, with their exact posteriors."""
    model = paper_model(0.2, noise=PROPER)
    with jax.enable_x64(True):
        ys = np.array(jax.vmap(lambda key: jaxcp.simulate(key, model, X, None).y)(jax.random.split(KEY, 100)))
    return model, ys, Dense(X, SCALES).posterior(ys)


@pytest.mark.parametrize("y", [Y, np.where(np.arange(8) % 3, Y, np.nan)])
def test_evidence_is_exact_when_no_change_is_possible(y):
    exact = Dense(X, SCALES, hazard=0.0, level=2.0).posterior(y)
    value = jaxcp.log_evidence(KEY, paper_model(1e-18, level=2.0, noise=PROPER), X, y)
    assert value == pytest.approx(exact.log_evidence[0], abs=1e-10)


def test_evidence_is_exact_for_jumps_with_pinned_noise():
    exact = Dense(X, SCALES, chances=(1, 0), nu=1e7, gamma=1e7).posterior(Y)
    model = paper_model(0.2, kinds={"jump": 1, "kink": 0}, noise=jaxcp.NoisePrior(1e7, 1e7))
    assert jaxcp.log_evidence(KEY, model, X, Y) == pytest.approx(exact.log_evidence[0], abs=1e-6)


@pytest.mark.parametrize("leading", [0, 2])
def test_improper_prior_conditions_on_the_data_through_the_first_that_differs(leading):
    y = np.where(np.arange(8) < leading, 0.0, Y)
    exact = Dense(X, SCALES, hazard=0.0, nu=0, gamma=0).posterior(y).log_evidence[0]
    start = (
        Dense(X[: leading + 1], SCALES, hazard=0.0, nu=0, gamma=0).posterior(y[: leading + 1]).log_evidence[0]
    )
    assert jaxcp.log_evidence(KEY, paper_model(1e-18), X, y) == pytest.approx(exact - start, abs=1e-10)


def test_collapse_error_is_small_on_data_from_the_model(study):
    model, ys, exact = study
    answers = [engine(model, X, y, 5000)[0] for y in ys]
    evidence = abs(np.array([answer.log_evidence for answer in answers]) - exact.log_evidence)
    probability = abs(np.array([answer.probabilities for answer in answers]) - exact.probabilities).max(
        axis=(1, 2)
    )
    print(f"median and worst error: log evidence {np.median(evidence):.4f}, {evidence.max():.3f}; ", end="")
    print(f"probabilities {np.median(probability):.4f}, {probability.max():.3f}")
    assert np.median(evidence) < 0.02
    assert np.median(probability) < 0.02


@pytest.mark.thorough
def test_reweighting_removes_the_error_where_it_is_worst(study):
    model, ys, exact = study
    errors = abs(np.array([jaxcp.log_evidence(KEY, model, X, y) for y in ys]) - exact.log_evidence)
    for y in ys[np.argsort(errors)[-3:]]:
        plain, reweighted, _ = engine(model, X, y)
        truth = Dense(X, SCALES).posterior(y)
        assert abs(plain.log_evidence - truth.log_evidence[0]) > 0.05
        assert_matches(reweighted, truth)


def test_ties_and_missing_values():
    x, y = X.copy(), Y.copy()
    x[3], y[[0, 5]] = x[2], np.nan
    _, reweighted, _ = engine(paper_model(0.2, noise=PROPER), x, y)
    assert not reweighted.probabilities[:, 3].any()
    assert_matches(reweighted, Dense(x, SCALES).posterior(y))


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_flat_segment_does_not_lead_into_a_slope_that_a_change_carries(unit):
    """Only a kink can start a slope, and the odds of one do not depend on the unit of x."""
    x, y, slope = np.arange(8.0) * unit, np.array([0.3, -0.4, 0.2, 0.9, -0.8, 3.5, 4.2, 3.0]), 2 / unit
    kinds = [jaxcp.Kind("kink", 0.2, scales=(0, slope)), jaxcp.Kind("shift", 0.8, step=1.5)]
    model = paper_model(0.2, (1.0, 0.0), kinds=kinds, noise=jaxcp.NoisePrior(100, 100))
    exact = Dense(
        x,
        (1.0, 0.0),
        carries=(1, 2),
        chances=(0.2, 0.8),
        kind_scales={0: (0, slope)},
        steps={1: 1.5},
        nu=100,
        gamma=100,
    ).posterior(y)
    plain, reweighted, _ = engine(model, x, y)
    np.testing.assert_allclose(plain.probabilities[0], exact.probabilities[0, 0], atol=0.03)
    np.testing.assert_allclose(reweighted.probabilities[0], exact.probabilities[0, 0], atol=0.02)
    assert reweighted.log_evidence == pytest.approx(exact.log_evidence[0], abs=0.1)
