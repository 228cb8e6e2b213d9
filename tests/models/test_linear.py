"""The linear families against enumeration, dense algebra, SciPy's laws and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp import Geometric, Kind
from jaxcp.core.pytree import replace
from jaxcp.models.laws import probabilities
from tests.helpers import KEY, PROPER, uneven

pytestmark = pytest.mark.usefixtures("x64")

HAZARD = 0.2
PER = {jaxcp.PiecewiseCounts: "exposure", jaxcp.PiecewiseProportions: "trials"}


def configurations(n, kinds):
    """Each way to give the points a kind or None, with its log prior."""
    for labels in itertools.product([None, *range(kinds)], repeat=n - 1):
        changes = n - 1 - labels.count(None)
        yield (None, *labels), changes * np.log(HAZARD / kinds) + (n - 1 - changes) * np.log(1 - HAZARD)


@jax.jit
def engine(model, x, y, extras):
    """The log evidence, P(kind, point) and the mean state at each point: as drawn, and reweighted."""
    filtered = jaxcp.filter(KEY, model, x, y, 32, extras=extras)
    drawn = jaxcp.smooth(KEY, model, filtered, 40_000, len(x))
    segment = (drawn.starts[:, None] <= jnp.arange(len(x))[None, :, None]).sum(axis=-1) - 1
    effects = jnp.take_along_axis(drawn.effects, segment[..., None], axis=1)
    states = jnp.concatenate([drawn.curves(x)[..., None], effects], axis=-1)

    def summary(log_weights):
        weights = jax.nn.softmax(log_weights)
        table = (
            jnp.zeros((len(model.kinds) + 1, len(x) + 1)).at[drawn.kinds, drawn.starts].add(weights[:, None])
        )
        mean = jnp.tensordot(weights, states, 1)
        sd = jnp.sqrt(jnp.tensordot(weights, (states - mean) ** 2, 1))
        return filtered.log_evidence + jnp.log(jnp.exp(log_weights).mean()), table[:-1, :-1], mean, sd

    return summary(jnp.zeros(40_000)), summary(drawn.log_weights)


@pytest.mark.thorough
def test_a_regression_with_a_slope_and_a_season_matches_enumeration(optimised):
    n, x = 6, uneven(6)
    random = np.random.default_rng(0)
    covariates, bars = random.normal(3, 2, (n, 2)), random.uniform(0.5, 1.5, n)
    y = 1 + covariates[:, 0] * np.where(np.arange(n) < 3, 0.5, -0.5) + random.normal(size=n)
    y[4] = np.nan
    kinds = [
        Kind("jump"),
        Kind("kink"),
        Kind("effect", effect_step=1.5, covariates=[0], step=0.7),
        Kind("season", season_step=0.8),
    ]
    season = jaxcp.Season(0.4, 1, [[0.3, -0.2]])
    fields = {
        "effects": (0.2, 0),
        "effect_scale": 1.2,
        "centres": (3, 2),
        "spreads": (2, 1),
        "season_scale": 0.5,
    }
    model = jaxcp.PiecewiseRegression(
        (2, 3), Geometric(HAZARD), kinds, level=1, seasons=season, noise=PROPER, **fields
    )

    phase = 2 * np.pi * x / 0.4
    rows = np.column_stack([x**0, 0 * x, (covariates - [3, 2]) / [2, 1], np.cos(phase), np.sin(phase)])
    centre = np.array([1, 0, 0.4, 0, 0.3, -0.2])
    kept = {None: [1] * 6, 0: [0, 0, 1, 1, 1, 1], 1: [1, 0, 1, 1, 1, 1], 2: [1] * 6, 3: [1] * 6}
    sds = {
        None: [0] * 6,
        0: [2, 3, 0, 0, 0, 0],
        1: [0, 3, 0, 0, 0, 0],
        2: [0.7, 0, 1.5, 0, 0, 0],
        3: [0] * 4 + [0.8] * 2,
    }
    seen = ~np.isnan(y)
    labels, logs, means, squares = [], [], [], []
    for each, log_prior in configurations(n, 4):
        # Each state, less the prior mean, is a linear map of independent standard normals.
        maps = np.zeros((n, 6, n, 6))
        maps[0, :, 0] = np.diag([2, 3, 1.2, 1.2, 0.5, 0.5])
        for t in range(1, n):
            move = np.eye(6)
            move[0, 1] = x[t] - x[t - 1]
            maps[t] = np.tensordot(np.diag(kept[each[t]]) @ move, maps[t - 1], 1)
            maps[t, :, t] = np.diag(sds[each[t]])
        maps = maps.reshape(n, 6, -1)
        to_y = np.einsum("ts,tse->te", rows, maps)[seen]
        total = to_y @ to_y.T + np.diag(bars[seen] ** 2)
        errors = (y - rows @ centre)[seen]
        cross = maps @ to_y.T
        solved = np.linalg.solve(total, errors)
        left = (maps**2).sum(axis=-1) - np.einsum("tsa,ab,tsb->ts", cross, np.linalg.inv(total), cross)
        labels.append(each)
        logs.append(log_prior + stats.multivariate_t.logpdf(errors, shape=total, df=4))
        means.append(centre + cross @ solved)
        squares.append(means[-1] ** 2 + left * (4 + errors @ solved) / (4 + seen.sum() - 2))
    weights = special.softmax(logs)
    chances = [weights @ (np.array(labels) == kind) for kind in range(4)]
    mean, square = (np.tensordot(weights, each, 1)[:, [0, 2, 3, 4, 5]] for each in (means, squares))
    sd = np.sqrt(square - mean**2)

    plain, reweighted = engine(model, x, y, {"covariates": covariates, "yerr": bars})
    for found, tolerance in ((plain, 0.03), (reweighted, 0.01)):
        assert found[0] == pytest.approx(special.logsumexp(logs), abs=tolerance)
        np.testing.assert_allclose(found[1], chances, atol=tolerance)
        assert (abs(found[2] - mean) < 4 * tolerance * sd).all()
        np.testing.assert_allclose(found[3], sd, rtol=5 * tolerance)


def _counts(y, level, size, dispersion):
    return stats.nbinom.pmf(y, 1 / dispersion, 1 / (1 + dispersion * size * np.exp(level)))


def _successes(y, level, size, dispersion):
    p, concentration = special.expit(level), 1 / dispersion - 1
    return stats.betabinom.pmf(y, size, concentration * p, concentration * (1 - p))


DISCRETE = {
    "few counts": (jaxcp.PiecewiseCounts, _counts, [0, 1, 0, 0, 4, 7, 3, 5], 1.0, 0.1),
    "many counts": (jaxcp.PiecewiseCounts, _counts, [90, 115, 104, 160, 150, 171, 140, 166], 100.0, 0.002),
    "successes": (jaxcp.PiecewiseProportions, _successes, [3, 8, 5, 20, 14, 25, 19, 30], 40, 0.05),
    "0/1": (jaxcp.PiecewiseProportions, _successes, [0, 0, 0, 1, 0, 1, 1, 1], 1, 0.05),
}


def _tilt(family, y, size, dispersion):
    """Half the excess of failures over successes, out of one more than the trials that the value is worth."""
    if family is jaxcp.PiecewiseCounts:
        return (1 / dispersion - y) / (1 / dispersion + y + 1) / 2
    return (size - 2 * y) / (size + 1 + (size - 1) * dispersion) / 2


@pytest.mark.parametrize("name", DISCRETE)
def test_each_count_gives_the_normal_that_matches_its_tilted_posterior(name, optimised):
    """How far that is from the exact posterior is measured by `experiments/count_grid.py`."""
    family, law, y, size, dispersion = DISCRETE[name]
    n, grid = len(y), np.linspace(-7, 7, 1401)
    mean, variance, evidence = 0.0, 1.0, 0.0
    for value in y:
        tilt = _tilt(family, value, size, dispersion)
        masses = stats.norm.pdf(grid, mean, variance**0.5) * 0.01 * law(value, grid, size, dispersion)
        masses *= np.exp(tilt * grid)
        centre = masses @ grid / masses.sum()
        variance = masses @ (grid - centre) ** 2 / masses.sum()
        mean = centre - tilt * variance
        evidence += np.log(masses.sum()) - tilt * (mean + centre) / 2

    model = family((1.0,), Geometric(1e-12), [Kind("jump", step=0.8)], dispersion=dispersion)
    extras = {PER[family]: np.full(n, float(size))}
    found, _, means, sds = engine(model, np.arange(n) * 1.0, np.array(y, float), extras)[0]
    assert found == pytest.approx(evidence, abs=0.005)
    assert (means[0, 0], sds[0, 0]) == pytest.approx((mean, variance**0.5), abs=0.015 * variance**0.5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-6), ("f4", 3e-3)])
def test_the_laws_are_scipys_from_no_events_to_millions_and_down_to_no_dispersion(dtype, tolerance):
    y, factor, shape = np.meshgrid([0, 1, 7, 300, 1e6], [1e-6, 0.7, 1, 1.001, 40], [0.1, 5, 1e4, 1e14])
    mean = (np.maximum(y, 0.5) * factor).astype(dtype).astype(float)
    expected = np.where(
        shape > 1e10, stats.poisson.logpmf(y, mean), stats.nbinom.logpmf(y, shape, shape / (shape + mean))
    )
    # SciPy loses the digits of 1 - p.
    sound = (shape > 1e10) | (mean / shape > 1e-8)
    found = probabilities.negative_binomial(*(jnp.asarray(each, dtype) for each in (y, mean, shape)))
    np.testing.assert_allclose(found[sound], expected[sound], tolerance, tolerance)

    share, trials, p, size = np.meshgrid([0, 0.25, 1], [4, 1000, 1e6], [2.0**-20, 0.25, 0.75], [1, 50, 1e24])
    y = share * trials
    expected = np.where(
        size > 1e10,
        stats.binom.logpmf(y, trials, p),
        stats.betabinom.logpmf(y, trials, size * p, size * (1 - p)),
    )
    found = probabilities.beta_binomial(
        *(jnp.asarray(each, dtype) for each in (y, trials - y, p, 1 - p, size))
    )
    np.testing.assert_allclose(found, expected, tolerance, tolerance)
    assert np.exp(probabilities.heavy_tailed(jnp.arange(1e6), 3.0)).sum() == pytest.approx(1, abs=1e-5)


FAMILIES = {
    jaxcp.PiecewiseRegression: ({}, {}),
    jaxcp.PiecewiseCounts: ({"dispersion": 0.2}, {"exposure": np.linspace(5, 20, 30)}),
    jaxcp.PiecewiseProportions: ({"dispersion": 0.1}, {"trials": np.arange(30.0) + 1}),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_matches_finite_differences(family):
    fields, extras = FAMILIES[family]
    extras = extras | {"covariates": np.random.default_rng(0).normal(size=(30, 1))}
    x = uneven(30)
    model = family((1, 0.5), Geometric(0.1), effects=(0.3,), effect_scale=0.5, outliers=0.02, **fields)
    y = jaxcp.simulate(KEY, model, x, extras=extras).y
    evidence = jax.jit(
        jax.value_and_grad(lambda model: jaxcp.log_evidence(KEY, model, x, y, 96, extras=extras))
    )
    model = jax.tree.map(np.float64, model)
    leaves, structure = jax.tree.flatten(model)
    gradients = jax.tree.leaves(evidence(model)[1])
    for place, leaf in enumerate(leaves):
        ends = [structure.unflatten([*leaves[:place], leaf + h, *leaves[place + 1 :]]) for h in (-1e-6, 1e-6)]
        low, high = (evidence(end)[0] for end in ends)
        assert gradients[place].sum() == pytest.approx(float(high - low) / 2e-6, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("family", [jaxcp.PiecewiseCounts, jaxcp.PiecewiseProportions])
def test_simulated_values_follow_their_law(family):
    model = family((0.0,), Geometric(0.1), level=-1.0, dispersion=0.2)
    n, law = 20_000, _counts if family is jaxcp.PiecewiseCounts else _successes
    data = jaxcp.simulate(KEY, model, np.arange(n) * 1.0, extras={PER[family]: np.full(n, 12.0)})
    shares = np.bincount(np.asarray(data.y, int))[:12] / n
    np.testing.assert_allclose(shares, law(np.arange(12), -1.0, 12, 0.2), atol=0.01)
    assert np.std(data.y / 12) == pytest.approx(float(data.noise_sd[0]), rel=0.03)
    assert np.mean(data.y / 12) == pytest.approx(float(data.curve[0]), rel=0.02)
    wide = jaxcp.simulate(
        KEY, replace(model, outliers=0.5), np.arange(n) * 1.0, extras={PER[family]: np.full(n, 12.0)}
    )
    assert np.std(wide.y) > 1.2 * np.std(data.y)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"drift": (1, 1)}, "drift must hold from 1 to 1"),
        ({"kinds": {"effect": 1}}, "would change nothing"),
        ({"kinds": {"noise": 1}}, "fresh_noise"),
        ({"effects": (0,), "kinds": [Kind("effect", covariates=[1])]}, "beyond the 1"),
        ({"effects": (0,), "spreads": (1, 2)}, "spreads must hold 1"),
        ({"autoregression": 0.5}, "must be a jaxcp.Autoregression"),
        ({"dispersion": -1}, "dispersion must be"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(fields, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.PiecewiseCounts(**{"scales": (1,), "lengths": Geometric(0.1)} | fields)
