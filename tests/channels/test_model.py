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
def engine(model, x, y, draws=100_000):
    """The log evidence, P(each channel takes part at each point) and the mean: as drawn, and reweighted.

    A collapsed belief has lighter tails than its mixture, so the weights have a long tail, and one draw can
    outweigh thousands. Cut at √draws times their mean, they give a consistent estimate of finite variance
    (Ionides's truncated importance sampling).
    """
    filtered = jaxcp.filter(KEY, model, x, y, 32)
    drawn = jaxcp.smooth(KEY, model, filtered, draws, 6)
    marks = (drawn.starts[:, 1:, None] == np.arange(len(x))[None, None])[..., None]
    marks = (marks & drawn.took_part[:, 1:, None]).any(axis=1)
    ceiling = jax.nn.logsumexp(drawn.log_weights) - np.log(draws) / 2
    curves, found = drawn.curves(x), []
    for log_weights in (0 * drawn.log_weights, drawn.log_weights.clip(max=ceiling)):
        weights = jax.nn.softmax(log_weights)[:, None, None]
        evidence = filtered.log_evidence + jax.nn.logsumexp(log_weights) - np.log(draws)
        found.append((evidence, (weights * marks).sum(axis=0), (weights * curves).sum(axis=0)))
    return found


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


@pytest.mark.usefixtures("optimised")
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
    plain, reweighted = engine(model, x, y)
    # The collapse's error is at its largest in so short and busy a series. Reweighting removes it.
    for found, in_marks, in_mean in ((plain, 0.08, 0.2), (reweighted, 0.02, 0.06)):
        assert abs(found[0] - evidence) < 0.1
        np.testing.assert_allclose(found[1], marks, atol=in_marks)
        assert np.all(abs(found[2] - mean) < in_mean * np.array([1, 50]))


def with_independent_rows(y, mixing, sds, chance):
    """P(each channel moves at point 30), if the beliefs of the rows are kept independent.

    A row is a channel's own part or, last, the factor. Its belief is a mixture of two normal laws, for
    staying and for moving. It is updated on what the others say of its value, each of them as one normal law
    with its parts' mean precision.
    """

    def run(log_shares, means, variances, points):
        total = 0.0
        for point in points[~np.isnan(points).all(axis=1)]:
            values, design = point[~np.isnan(point)], mixing[~np.isnan(point)]
            weights = np.exp(log_shares) / (variances + sds**2)
            spreads = 1 / weights.sum(axis=0)
            centres = (weights * means).sum(axis=0) * spreads
            joint, errors = design * spreads @ design.T, values - design @ centres
            solved = np.linalg.solve(joint, design)
            # What a row would be estimated at under a flat prior, and that estimate's variance about it.
            information = np.maximum((design * solved).sum(axis=0), 1e-12)
            estimates, added = centres + errors @ solved / information, 1 / information - spreads
            predictive = variances + sds**2 + added
            logs = log_shares + stats.norm.logpdf(estimates, means, np.sqrt(predictive))
            own = special.logsumexp(logs, axis=0)
            total += stats.multivariate_normal.logpdf(errors, cov=joint)
            total += (own - stats.norm.logpdf(estimates, centres, information**-0.5)).sum()
            gains = variances / predictive
            log_shares, means, variances = (
                logs - own,
                means + gains * (estimates - means),
                (1 - gains) * variances,
            )
        return total, log_shares, means, variances

    _, sure, means, variances = run(*np.zeros((2, 1, len(sds))), 4 * sds[None] ** 2, y[:30])
    unchanged, *_ = run(sure, means, variances, y[30:])
    prior = np.log([[1 - chance], [chance]]), means, variances + np.outer([0, STEP**2], sds**2)
    changed, log_shares, *_ = run(*prior, y[30:])
    stays = np.exp(log_shares[0])
    return special.expit(changed - unchanged + special.logit(HAZARD)) * (1 - stays[:-1] * stays[-1])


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
    (evidence, marks, _), _ = engine(jaxcp.Channels(rows, 0.3, loadings=mixing[:, 4:]), x, y, 2000)
    # The beliefs of the rows are held apart, which costs a nat or two while the first levels are unknown.
    assert -3 < evidence - special.logsumexp(log_joint) < 0
    exact = special.softmax(log_joint) @ (choices[:, :4] | choices[:, 4:])
    np.testing.assert_allclose(marks[30, 0], exact[0], atol=0.05)
    target = exact
    if np.count_nonzero(shift) == 1:
        # Nor do they know that when one channel has moved, another that is like it need not have. Anything
        # from what independent beliefs give to the exact answer is right.
        target = np.clip(marks[30], *np.sort([exact, with_independent_rows(y, mixing, sds, 0.3)], axis=0))
    np.testing.assert_allclose(marks[30], target, atol=0.1)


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
        (lambda: jaxcp.Channels([stepping(transitions=[[1]])]), "cannot have transitions"),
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
