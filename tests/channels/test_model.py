"""`Channels` against enumeration, the single series, finite differences and its own simulations."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from tests.helpers import KEY, PROPER, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")

HAZARD = 0.2
STEP = 3.0
LENGTHS = jaxcp.Geometric(HAZARD)


def stepping(noise=PROPER, level=0.0, lengths=LENGTHS, **fields):
    kinds = [jaxcp.Kind("jump", step=STEP)]
    return jaxcp.PiecewisePolynomial((2.0,), lengths, kinds, level, noise, **fields)


@functools.partial(jax.jit, static_argnames="draws")
def engine(model, x, y, draws=20_000):
    """The log evidence, P(each channel takes part at each point), and the mean."""
    filtered = jaxcp.filter(KEY, model, x, y, 32)
    drawn = jaxcp.smooth(KEY, model, filtered, draws, 6)
    marks = (drawn.starts[:, 1:, None] == np.arange(len(x))[None, None])[..., None]
    marks = (marks & drawn.took_part[:, 1:, None]).any(axis=1)
    return filtered.log_evidence, marks.mean(axis=0), drawn.curves(x).mean(axis=0)


def enumerated(n, rows, chance, given):
    """Sum over who takes part at each point. `given(marks)` gives a log likelihood, and the mean."""
    log_joint, all_marks, means = [], [], []
    for flags in itertools.product([0, 1], repeat=(n - 1) * rows):
        marks = np.vstack([np.zeros(rows, int), np.reshape(flags, (n - 1, rows))])
        counts = marks[1:].sum(axis=1)
        priors = HAZARD * chance**counts * (1 - chance) ** (rows - counts) + (1 - HAZARD) * (counts == 0)
        log_likelihood, mean = given(marks)
        log_joint.append(np.log(priors).sum() + log_likelihood)
        all_marks.append(marks)
        means.append(mean)
    weights = special.softmax(log_joint)
    return special.logsumexp(log_joint), np.tensordot(weights, all_marks, 1), np.tensordot(weights, means, 1)


@pytest.mark.parametrize("seed", range(3))
def test_two_channels_with_their_own_units_and_a_missing_value_match_enumeration(seed):
    x = uneven(6)
    random = np.random.default_rng(seed)
    y = (random.normal(size=(6, 2)) + np.outer(x > x[2], [4, seed])) * [1, 50] + [0, 1000]
    y[seed + 1, 1] = np.nan
    dense = [
        Dense(x, (2.0,), carries=(1,), chances=(1,), steps={0: STEP}, level=level, gamma=4.0 * unit**2)
        for level, unit in ((0, 1), (1000, 50))
    ]

    def given(marks):
        each = [
            own.given([0 if mark else None for mark in marks[:, channel]], y[None, :, channel])
            for channel, own in enumerate(dense)
        ]
        return sum(own[0][0] for own in each), np.stack([own[1][0] for own in each], axis=1)

    evidence, marks, mean = enumerated(6, 2, 0.4, given)
    model = jaxcp.Channels([stepping(), stepping(jaxcp.NoisePrior(4, 4 * 50**2), 1000)], 0.4)
    found = engine(model, x, y)
    # What is left is the collapse's error, which is at its largest in so short and busy a series.
    assert abs(found[0] - evidence) < 0.1
    np.testing.assert_allclose(found[1], marks, atol=0.08)
    assert np.all(abs(found[2] - mean) < 0.2 * np.array([1, 50]))


@pytest.mark.parametrize("shift", [(0, 0, 0, 0), (1.5, 0, 0, 0), (2, 2, 2, 2)])
def test_a_common_factor_is_near_enumeration(shift):
    """With σ known and one place for a change, the values are jointly normal given who takes part."""
    x = np.arange(60.0)
    after = x >= 30
    sds = np.array([0.5, 0.5, 0.5, 0.5, 1.0])
    mixing = np.column_stack([np.eye(4), [0.9, 0.9, -0.9, 0.5]])
    y = np.random.default_rng(0).normal(size=(60, 5)) * sds @ mixing.T + np.outer(after, shift)
    y[10:20, 2] = y[40] = np.nan
    seen = ~np.isnan(y.ravel())
    choices = np.array(list(itertools.product([0, 1], repeat=5)))
    log_joint = []
    for flags in choices:
        rows = [4 + flag * STEP**2 * np.outer(after, after) + np.eye(60) for flag in flags]
        total = sum(map(np.kron, rows, [np.outer(each, each) for each in (mixing * sds).T]))
        prior = HAZARD * np.where(flags, 0.3, 0.7).prod() + (1 - HAZARD) * (not flags.any())
        law = stats.Covariance.from_cholesky(np.linalg.cholesky(total[np.ix_(seen, seen)]))
        log_joint.append(np.log(prior) + stats.multivariate_normal.logpdf(y.ravel()[seen], cov=law))

    once = jaxcp.Constrained(jaxcp.Geometric(HAZARD), forbidden=[(0, 29), (31, 59)])
    rows = [stepping(jaxcp.NoisePrior(1e6, 1e6 * sd**2), lengths=once) for sd in sds]
    evidence, marks, _ = engine(jaxcp.Channels(rows, 0.3, loadings=mixing[:, 4:]), x, y, 500)
    # The beliefs of the rows are held apart, which costs a nat or two while the first levels are unknown.
    assert -3 < evidence - special.logsumexp(log_joint) < 0
    exact = special.softmax(log_joint) @ (choices[:, :4] | choices[:, 4:])
    # Nor do they know that when one channel has moved, another that is like it need not have.
    np.testing.assert_allclose(marks[30, 0], exact[0], atol=0.05)
    assert np.mean(abs(marks[30] - exact)) < 0.2


def test_one_channel_that_always_takes_part_is_the_single_series():
    kinds = [jaxcp.Kind("jump", step=3.0), jaxcp.Kind("kink", pace=2.0), jaxcp.Kind("noise")]
    parts = {
        "drift": (0.5,),
        "outliers": jaxcp.Outliers(heavy=True),
        "seasons": jaxcp.Season(0.2, 1, [[1, 0]]),
    }
    one = jaxcp.PiecewisePolynomial((2.0, 9.0), jaxcp.Geometric(0.03), kinds, noise=PROPER, **parts)
    x = uneven(150)
    y = np.random.default_rng(0).normal(size=150) + 4 * (x > 0.6)
    y[[0, 70]] = np.nan
    joint = jaxcp.filter(KEY, jaxcp.Channels([one], 1.0), x, y[:, None], 24)
    single = jaxcp.filter(KEY, one, x, y, 24)
    np.testing.assert_allclose(joint.log_predictive, single.log_predictive, atol=1e-8)
    np.testing.assert_array_equal(joint.particles.starts, single.particles.starts)


@pytest.mark.thorough
def test_the_gradient_matches_finite_differences_in_a_batch_and_a_stream_equals_the_filter():
    rows = [stepping(outliers=jaxcp.Outliers(heavy=True))] * 3
    model = jaxcp.Channels(rows, 0.4, loadings=[[1.0], [-2.0]], step_factors=1.5)
    x = np.arange(20.0)
    ys = np.random.default_rng(0).normal(size=(2, 20, 2)) + 3 * (x > 9)[:, None]
    ys[0, 3, 0] = ys[0, 5] = np.nan
    each = jax.jit(
        jax.vmap(jax.value_and_grad(lambda model, y: jaxcp.log_evidence(KEY, model, x, y)), (None, 0))
    )
    values, slopes = each(model, ys)
    random = np.random.default_rng(1)
    way = jax.tree.map(lambda leaf: leaf * random.normal(size=np.shape(leaf)), model)
    up, down = (each(jax.tree.map(lambda a, b, h=h: a + h * b, model, way), ys)[0] for h in (1e-6, -1e-6))
    along = jax.tree.map(lambda slope, b: (np.asarray(slope) * b).reshape(2, -1).sum(axis=1), slopes, way)
    np.testing.assert_allclose(sum(jax.tree.leaves(along)), (up - down) / 2e-6, rtol=1e-5)

    state = jaxcp.init(KEY, model, 32)
    state, _ = jax.lax.scan(lambda state, point: jaxcp.step(model, state, *point), state, (x, ys[0]))
    assert float(state.log_evidence) == pytest.approx(float(values[0]), abs=1e-9)


def test_simulations_have_the_models_correlation_and_participation():
    model = jaxcp.Channels([stepping()] * 4, 0.3, loadings=[[2.0], [2.0], [0.0]])
    data = jaxcp.simulate(KEY, model, np.arange(20_000.0))
    np.testing.assert_allclose(np.cov((data.y - data.curve).T), [[5, 4, 0], [4, 5, 0], [0, 0, 1]], atol=0.2)
    np.testing.assert_allclose(data.noise_sd[0] ** 2, [5, 5, 1])
    moved = np.diff(data.curve, axis=0) != 0
    assert not moved[~data.changes[1:]].any()
    np.testing.assert_allclose(moved[data.changes[1:]].mean(axis=0), [0.51, 0.51, 0.3], atol=0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxcp.Channels(stepping()), "a list"),
        (lambda: jaxcp.Channels([stepping(), stepping(drift=(1,))]), "differ only in their numbers"),
        (lambda: jaxcp.Channels([stepping(jaxcp.NoisePrior())]), "proper noise prior"),
        (lambda: jaxcp.Channels([stepping(effects=(1,))]), "cannot have effects"),
        (lambda: jaxcp.Channels([stepping()], 0.0), "above 0"),
        (lambda: jaxcp.Channels([stepping()], (0.5, 0.5)), "each of the 1 kinds"),
        (lambda: jaxcp.Channels([stepping()] * 2, loadings=[[1], [1]]), "there are 2 models"),
        (lambda: jaxcp.Channels([stepping()] * 2, names=["a", "a"]), "2 different names"),
        (lambda: jaxcp.filter(KEY, jaxcp.Channels([stepping()] * 2), [0, 1], [0, 1]), "model's 2 channels"),
    ],
)
def test_what_cannot_be_used_is_named(build, message):
    with pytest.raises(jaxcp.InputError, match=message):
        build()
